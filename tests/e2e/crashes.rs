//! Processes and services that go away.

use std::time::Duration;

use hookladder_testkit::{Answer, Node, Receiver, services, until};
use rustix::process::Signal;
use serde_json::json;

use crate::*;

#[tokio::test]
async fn killing_a_dispatcher_in_mid_request_loses_nothing() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::held()));
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = api.webhook("acme", json!({"url": receiver.url})).await;
    // These two have let go of their messages, and live on as guard copies alone.
    api.emit_many("acme", 0..2).await;
    api.deliveries(&webhook, "pending", 2).await;
    api.emit_many("acme", 2..40).await;
    receiver.gets(8).await;
    dispatcher.kill();

    receiver.release();
    dispatcher.restart().await;
    api.deliveries(&webhook, "succeeded", 40).await;
    assert_eq!(receiver.ids(), (0..40).map(|n| format!("e{n}")).collect());
    assert_eq!(receiver.count(), 48);
}

#[tokio::test]
async fn sigterm_finishes_the_requests_in_hand_and_repeats_none() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::held()));
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit_many("acme", 0..5).await;
    receiver.gets(5).await;

    node.signal(Signal::TERM);
    until("readiness to end", async || !node.is_ready().await).await;
    assert_eq!(node.probes.get("/healthz").await.status, 200);
    receiver.release();
    assert!(node.ended().await.success());

    node.restart().await;
    node.deliveries(&webhook, "succeeded", 5).await;
    world.quiet().await;
    assert_eq!(receiver.count(), 5);
}

#[tokio::test]
async fn a_node_waits_for_its_services_and_outlives_them() {
    let (mut rabbitmq, mut redis) = (services::rabbitmq(), services::redis());
    let world = World::on(BINARY, &rabbitmq.url, &redis.url).short_ladder();
    redis.process.stop();
    let mut node = Node::spawn(world.command(&["serve"]));
    node.printed("service is unavailable").await;
    assert_eq!(node.probes.get("/healthz").await.status, 200);
    assert!(node.probes.get("/readyz").await.text.contains("waiting for redis"));
    redis.restart().unwrap();
    node.ready().await;

    let receiver = Receiver::with(|request, earlier| {
        Answer::from(if request.id() == "dead" || earlier == 1 { 500 } else { 200 })
    });
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit("acme", "dead").await;
    node.delivery(&webhook, "failed").await;
    node.patch(&webhook.path, json!({"retry_schedule": ["5s"]})).await.is(200);
    node.emit("acme", "waiting").await;
    node.delivery(&webhook, "pending").await;
    // RabbitMQ 3.10 takes a moment to write down that a new queue exists.
    tokio::time::sleep(Duration::from_secs(2)).await;

    rabbitmq.process.kill();
    redis.process.kill();
    until("the outage to show", async || node.probes.get("/readyz").await.text.lines().count() == 2).await;
    let refused = node.post_raw("/v1/apps/acme/events", awkward_event("refused")).await;
    assert!(refused.headers.contains_key("retry-after"));
    refused.refuses(503, "unavailable");
    redis.restart().unwrap();
    rabbitmq.restart().unwrap();
    node.ready().await;

    // Until the restarted Redis has been checked against the journal, the answer is a 503.
    let is_accepted =
        async || node.post_raw("/v1/apps/acme/events", awkward_event("after")).await.status == 202;
    until("an event to be accepted", is_accepted).await;
    node.deliveries(&webhook, "succeeded", 2).await;
    let letter = format!(
        "/v1/dead-letters/{}",
        text(&node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["id"])
    );
    until("the dead letter to be read from disk", async || {
        node.get(&letter).await.json["event"]["id"] == "dead"
    })
    .await;
    assert!(node.log().lines().count() < 60, "{}", node.log());
}
