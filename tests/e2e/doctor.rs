//! `hookladder doctor`, and the same warnings at start-up.

use hookladder_model::keyring::Keyring;
use hookladder_testkit::{Api, Receiver, services, until};
use serde_json::json;

use crate::*;

/// The checks that fail.
async fn failing(api: &Api) -> Vec<String> {
    let checks = api.get("/v1/doctor").await.is(200)["checks"].take();
    let failed =
        checks.as_array().unwrap().iter().filter(|check| check["ok"] == false && check["fix"].is_string());
    failed.map(|check| text(&check["name"]).to_owned()).collect()
}

#[tokio::test]
async fn a_careless_redis_and_a_wrong_key_are_named_with_their_fixes() {
    let redis = services::redis();
    let mut world = world().with_redis(&redis.url);
    let node = world.start().await;
    node.webhook("acme", json!({"url": "https://example.com/"})).await;
    let printed = tools::run(client(&world, &node, &["doctor"]), "").await;
    assert_eq!(printed.lines().filter(|line| line.starts_with("ok")).count(), 9, "{printed}");

    let careless =
        ["CONFIG", "SET", "appendonly", "no", "maxmemory", "1gb", "maxmemory-policy", "volatile-lru"];
    world.redis::<()>(&careless).await;
    world.set("ENCRYPTION_KEY", Keyring::generate_key());
    let node = world.start().await;
    assert_eq!(failing(&node).await, ["redis_eviction", "redis_persistence", "encryption_key"]);
    let output = tools::output(client(&world, &node, &["doctor"]), "").await;
    assert_eq!(output.status.code(), Some(1));
    for fix in ["maxmemory-policy noeviction", "appendonly yes", "HOOKLADDER_ENCRYPTION_KEY"] {
        assert!(String::from_utf8_lossy(&output.stdout).contains(fix), "{output:?}");
        node.printed(fix).await;
    }
}

#[tokio::test]
async fn dropped_retries_and_a_deleted_queue_show() {
    let (world, receiver) = (world().with("LADDER", "1h"), Receiver::answering(500));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit_many("acme", 0..5).await;
    until("five retries to wait", async || amqp.depth("delay.1h").await == 5).await;
    assert_eq!(failing(&node).await, [""; 0]);

    // What a `drop-head` policy does, whichever of it and the queue's arguments this version prefers.
    amqp.channel.queue_purge(amqp.name("delay.1h"), Default::default()).await.unwrap();
    node.deliveries(&webhook, "pending", 5).await;
    until("the loss to show", async || failing(&node).await == ["dropped_messages"]).await;

    until("the missing queue to show before it is declared again", async || {
        amqp.channel.queue_delete(amqp.name("delay.5s"), Default::default()).await.unwrap();
        failing(&node).await.contains(&"queues".into())
    })
    .await;
}
