//! No message can wedge a queue.

use base64::prelude::*;
use hookladder_testkit::{Receiver, until};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::*;

pub async fn publish_poison(world: &World, exchange: &str, key: &str, place: &str, body: &str) {
    let mut command = tools::python("tests/tools/publish_poison.py");
    command.args([exchange, key, place, body]).env("HOOKLADDER_AMQP_URL", &world.amqp_url);
    tools::run(command, "").await;
}

#[tokio::test]
async fn properties_that_break_the_client_stop_no_event_not_even_their_own() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let api = world.start_roles(&["api", "retrier"]).await;
    api.webhook("acme", json!({"url": receiver.url})).await;
    let events = format!("{}.events", world.namespace);
    api.emit_many("acme", 0..20).await;
    publish_poison(&world, &events, "acme", "message_id", r#"{"type":"a","data":"no id"}"#).await;
    publish_poison(&world, &events, "acme", "header", &awkward_event("header")).await;
    api.emit_many("acme", 20..40).await;
    publish_poison(&world, &events, "acme", "key", &awkward_event("key")).await;
    api.emit_many("acme", 40..60).await;

    let (started, _dispatcher) = (std::time::Instant::now(), world.start_roles(&["dispatcher"]).await);
    until("all to arrive", async || receiver.ids().len() == 62).await;
    println!("all arrived after {:?}", started.elapsed());
    let requests = receiver.requests();
    assert_carries_awkward_data(requests.iter().find(|request| request.id() == "header").unwrap().text());
    let letter = api.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    assert_eq!(json!([letter["reason"], letter["event_id"]]), json!(["unknown_app", "key"]));
    assert!(api.metric(r#"set_aside_total{reason="quarantined"}"#).await >= 3.0);
}

#[tokio::test]
async fn an_event_that_is_quarantined_twice_is_a_dead_letter_that_can_be_replayed() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp, mut headers) = (world.start().await, world.amqp().await, FieldTable::default());
    node.webhook("acme", json!({"url": receiver.url})).await;
    headers.insert("hookladder-salvaged".into(), AMQPValue::Boolean(true));
    let (properties, body) = (BasicProperties::default().with_headers(headers), awkward_event("twice"));
    amqp.send(amqp.name("quarantine"), "acme".into(), body.as_bytes(), properties).await;
    let letter = node.rows("/v1/dead-letters?reason=invalid_event", "dead_letters", 1).await.remove(0);
    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({})).await.is(202);
    assert_eq!(receiver.nth(1).await.id(), "twice");
}

#[tokio::test]
async fn strangers_messages_in_our_own_queues_are_dead_letters_and_retries_go_on() {
    let (world, receiver) =
        (world(), Receiver::with(|_, earlier| if earlier == 0 { 500 } else { 200 }.into()));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    for queue in ["retries", "due"] {
        publish_poison(&world, "", &format!("{}.{queue}", world.namespace), "header", "garbage").await;
    }
    node.emit("acme", "one").await;
    node.delivery(&webhook, "succeeded").await;
    for letter in node.rows("/v1/dead-letters", "dead_letters", 2).await {
        let letter = node.get(&format!("/v1/dead-letters/{}", text(&letter["id"]))).await.is(200);
        assert_eq!(letter["original_base64"], BASE64_STANDARD.encode("garbage"));
    }
}
