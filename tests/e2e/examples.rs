//! The publishers in `examples/`, and the AsyncAPI document.

use std::process::Command;

use hookladder_testkit::{Receiver, project};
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
