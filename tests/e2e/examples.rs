//! The publishers in `examples/`, and the AsyncAPI document.

use std::process::Command;

use hookladder_testkit::{Answer, Receiver, project};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn each_example_publishes_and_fails_without_a_confirm() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let publishers = |namespace: &str, token: &str| {
        // `cargo test` builds the examples beside the binary.
        let rust = Command::new(std::path::Path::new(BINARY).with_file_name("examples").join("publish"));
        let curl = Command::new(project().join("examples/publish/publish.sh"));
        let script = |interpreter: &str, name: &str| {
            let mut command = Command::new(interpreter);
            command.arg(project().join("examples/publish").join(name));
            command
        };
        let mut all = [
            script("php", "publish.php"),
            script("ruby", "publish.rb"),
            tools::python("examples/publish/publish.py"),
            tools::node("examples/publish/publish.cjs"),
            tools::python("examples/publish/publish_http.py"),
            tools::node("examples/publish/publish_http.cjs"),
            rust,
            curl,
        ];
        for command in &mut all {
            command
                .arg("acme")
                .env("HOOKLADDER_AMQP_URL", &world.amqp_url)
                .env("HOOKLADDER_NAMESPACE", namespace);
            command.env("HOOKLADDER_URL", &node.url).env("HOOKLADDER_TOKEN", token).env("no_proxy", "*");
        }
        all
    };
    for (number, command) in (1..).zip(publishers(&world.namespace, node.token())) {
        tools::run(command, awkward_event(&format!("e{number}"))).await;
        assert_carries_awkward_data(receiver.nth(number).await.text());
    }
    for command in publishers("elsewhere", "wrong") {
        tools::failure(command, awkward_event("refused")).await;
    }
}

#[tokio::test]
async fn the_http_examples_try_again_with_the_same_idempotency_key() {
    let python = tools::python("examples/publish/publish_http.py");
    for mut command in [python, tools::node("examples/publish/publish_http.cjs")] {
        let api = Receiver::with(|_, earlier| {
            let status = if earlier == 0 { 503 } else { 202 };
            Answer::from(status).body(r#"{"id":"evt_1"}"#)
        });
        command.arg("acme").env("HOOKLADDER_URL", &api.url).env("HOOKLADDER_TOKEN", "any");
        command.env("no_proxy", "*");
        assert_eq!(tools::run(command, r#"{"type":"a","data":1}"#).await, "evt_1\n");
        let (first, second) = (api.nth(1).await, api.nth(2).await);
        assert!(!first.header("idempotency-key").is_empty());
        assert_eq!(first.header("idempotency-key"), second.header("idempotency-key"));
        assert_eq!(first.text(), second.text());
    }
}

#[tokio::test]
async fn real_dead_letters_match_the_asyncapi_document() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let (node, tap) = (world.start().await, world.amqp().await.tap_dead_letters().await);
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    for body in [awkward_event("failed"), "invalid".into()] {
        world.amqp().await.publish("acme", body).await;
        tools::run(tools::python("tests/tools/check_asyncapi.py"), tap.next().await.1.to_string()).await;
    }
    tools::failure(tools::python("tests/tools/check_asyncapi.py"), "{}").await;
}
