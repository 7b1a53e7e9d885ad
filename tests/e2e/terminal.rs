//! What commands print of other people's text.

use hookladder_testkit::{Node, Receiver};

use crate::*;

const STEERING: [char; 3] = ['\u{9B}', '\u{202E}', '\r'];

#[tokio::test]
async fn no_text_steers_the_terminal() {
    let world = world();
    let node = world.start().await;
    let listen = Node::spawn(world.command(&["listen", "--port", "0"]));
    let log = listen.printed("Listening on").await;
    let url = log.split_whitespace().find(|word| word.starts_with("http"));
    let words = "a\u{9B}b\u{202E}c\rd";
    node.post("/v1/apps", json!({"id": "acme", "name": words})).await.is(201);
    node.webhook("acme", json!({"url": url, "description": words, "profile": "github"})).await;
    node.publish("acme", json!({"type": "a", "data": words, "data_content_type": "text/plain"})).await;
    let tail = Node::spawn(client(&world, &node, &["tail", "--app", "acme", "--after", "0"]));

    let mut outputs = vec![listen.printed("POST").await, tail.printed("  a  ").await, node.log()];
    for command in
        ["apps list", "apps list --json", "webhooks list --app acme --json", "events list --app acme"]
    {
        outputs.push(tools::run(client(&world, &node, &Vec::from_iter(command.split(' '))), "").await);
    }
    for output in outputs {
        assert!(!output.contains(STEERING) && output.contains("202e"), "{output:?}");
    }
}

#[tokio::test]
async fn curl_sends_the_same_bytes_however_long_or_odd() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "profile": "github"})).await;
    let body = format!("@-%s\u{0}001\\0'\"$x\r\n\u{202E}é{}\n", "x".repeat(132_000));
    node.publish("acme", json!({"type": "a", "data": body, "data_content_type": "text/plain"})).await;
    let id = node.delivery(&webhook, "succeeded").await["id"].take();
    let command =
        tools::run(client(&world, &node, &["deliveries", "curl", text(&id), "--app", "acme"]), "").await;
    run_in_shell(&format!("sh {}", world.write("again.sh", command))).await;
    assert!(receiver.nth(2).await.text() == body);
}
