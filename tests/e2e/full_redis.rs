//! A Redis that runs out of memory, or is backed up.

use hookladder_testkit::{Receiver, services, until};

use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn history_makes_room_in_a_full_redis_and_doctor_warns_beforehand() {
    const EVENTS: usize = 1200;
    let (redis, receiver) =
        (services::redis_with(&services::redis_options("maxmemory 8mb")), Receiver::answering(200));
    let world = world().with_redis(&redis.url);
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    let diagnosis = node.get("/v1/doctor").await.is(200);

    // As far as the nodes know, there is room for all of this.
    world.redis::<()>(&["HDEL", &format!("{}:{{_all}}:shared", world.namespace), "log_share"]).await;
    let event = |number| json!({"type": "a", "id": number, "data": "x".repeat(10_000)}).to_string();
    assert!(amqp.publish_all("acme", (0..EVENTS).map(event)).await.unwrap());
    until("all to arrive", async || receiver.ids().len() == EVENTS).await;
    until("a pause to be accepted", async || {
        node.patch(&webhook.path, json!({"paused": true})).await.status == 200
    })
    .await;
    let failed = diagnosis["checks"].as_array().unwrap().iter().filter(|check| check["ok"] == false);
    assert_eq!(Vec::from_iter(failed.map(|check| &check["name"])), ["redis_memory"]);
}

#[tokio::test]
async fn nobody_notices_a_backup() {
    let redis = services::redis_with(&services::redis_options("repl-diskless-sync-delay 0"));
    let world = world().with_redis(&redis.url);
    let node = world.start().await;
    node.app("acme").await;
    let history = async || {
        world
            .redis::<String>(&["INFO", "replication"])
            .await
            .lines()
            .find(|line| line.starts_with("master_replid:"))
            .map(String::from)
    };
    let before = history().await;
    // This is all that `redis-cli --rdb` asks for.
    let mut backup = redis::Client::open(redis.url.as_str()).unwrap().get_connection().unwrap();
    backup.send_packed_command(&redis::cmd("SYNC").get_packed_command()).unwrap();
    until("Redis to name a new history", async || history().await != before).await;

    node.emit("acme", "one").await;
    assert_eq!(node.rows("/v1/apps/acme/events", "events", 1).await[0]["sequence"], 1);
}
