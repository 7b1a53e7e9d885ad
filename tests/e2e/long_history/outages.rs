//! Deliveries never wait for the database.

use hookladder_testkit::proxy::{Mode, Proxy};
use hookladder_testkit::services::{self, SHARED_POSTGRES};

use super::*;

#[tokio::test]
async fn deliveries_go_on_while_the_database_is_down_and_history_catches_up() {
    let (mut postgres, receiver) = (services::postgres(), Receiver::answering(200));
    postgres.process.stop();
    let world = world().with("DATABASE_URL", &postgres.url);
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit_many("acme", 0..50).await;
    receiver.gets(50).await;
    node.get("/v1/apps/acme/events").await.refuses(503, "PostgreSQL");
    assert_eq!(check_of(&node, "postgresql").await["ok"], false);
    until("the lag to show", async || node.metric("history_lag_seconds").await >= 1.0).await;

    postgres.restart().unwrap();
    assert_eq!(usage_reaches(&node, "succeeded", 50).await["events"], 50);
    assert_eq!(node.list("/v1/audit?action=webhook.created", "entries").await.len(), 1);
    until("all to be well", async || {
        check_of(&node, "postgresql").await["ok"] == true && node.metric("history_lag_seconds").await == 0.0
    })
    .await;
    assert!(!node.log().contains(services::PASSWORD));
}

#[tokio::test]
async fn a_database_that_hangs_holds_up_no_delivery_and_no_retry() {
    let (world, proxy, receiver) =
        (world().with_database().await, Proxy::to(SHARED_POSTGRES.port), Receiver::answering(500));
    let direct_url = world.get("DATABASE_URL").to_owned();
    let world = world.with("DATABASE_URL", proxy.url(&direct_url));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1h"]})).await;
    node.emit("acme", "waits").await;
    let path =
        format!("/v1/apps/acme/deliveries/{}/retry", text(&node.delivery(&webhook, "pending").await["id"]));

    proxy.set(Mode::Stall);
    receiver.answer(200);
    node.emit_many("acme", 0..20).await;
    node.post(&path, json!({})).await.is(202);
    receiver.gets(22).await;
}

#[tokio::test]
async fn a_database_that_takes_no_writes_is_named_and_misses_nothing() {
    let (world, receiver) = (world().with_database().await, Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.rows("/v1/audit?action=webhook.created", "entries", 1).await;
    // This is how managed services deal with a full disk.
    let set_read_only = async |value: &str| {
        let name = world.namespace.to_lowercase();
        let reconnect = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}' AND usename = user"
        );
        for statement in
            [format!("ALTER DATABASE {name} SET default_transaction_read_only = {value}"), reconnect]
        {
            hookladder_testkit::database::sql(&SHARED_POSTGRES.url, &statement).await;
        }
    };
    set_read_only("on").await;
    node.emit_many("acme", 0..10).await;
    receiver.gets(10).await;
    until("doctor to say why", async || node.get("/v1/doctor").await.json.to_string().contains("read-only"))
        .await;
    set_read_only("off").await;
    usage_reaches(&node, "succeeded", 10).await;
}

#[tokio::test]
async fn a_full_queue_leaves_a_gap_that_is_counted_and_shown_and_a_new_limit_loses_nothing() {
    let (mut world, receiver) =
        (world().with("HISTORY_QUEUE_BYTES", 65_536).with_database().await, Receiver::answering(200));
    let (mut node, mut retrier) =
        (world.start_roles(&["api", "dispatcher"]).await, world.start_roles(&["retrier"]).await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    until("the database to be set up", async || {
        text(&check_of(&node, "postgresql").await["detail"]).contains("every record")
    })
    .await;
    retrier.stop().await;
    let mut count = 0;
    until("records to be dropped", async || {
        node.emit_many("acme", count..count + 100).await;
        count += 100;
        receiver.gets(count).await;
        node.metric("history_dropped_total").await > 0.0
    })
    .await;
    node.publish("acme", json!({"type": "a", "data": {"email": "only-in-redis"}})).await;
    receiver.gets(count + 1).await;
    world.quiet().await;
    let dropped = node.metric("history_dropped_total").await;
    node.get("/v1/usage").await.refuses(503, "behind");

    node.stop().await;
    world.set("HISTORY_QUEUE_BYTES", 1 << 20);
    let node = world.start().await;
    let report =
        eventually("the usage", async || Some(node.get("/v1/usage").await).filter(|it| it.status == 200))
            .await
            .json;
    let [events, succeeded] =
        ["events", "succeeded"].map(|field| report["usage"][0][field].as_f64().unwrap());
    assert!(events > 0.0 && events + succeeded + dropped == 2.0 * (count + 1) as f64, "{report}");
    assert_eq!(report["gaps"][0]["records"].as_f64(), Some(dropped));
    assert_eq!(check_of(&node, "history_gaps").await["ok"], false);
    let erasure = json!({"ref": "only-in-redis", "dry_run": true});
    assert_eq!(node.post("/v1/erasures", erasure).await.is(200)["count"], 1);
}

#[tokio::test]
async fn history_outlives_the_loss_of_redis_and_counts_a_repeat_once() {
    let (mut redis, receiver) = (services::redis(), Receiver::answering(200));
    let world = world().with_redis(&redis.url).with_database().await;
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "twice").await;
    usage_reaches(&node, "succeeded", 1).await;
    services::restart_empty(&mut redis);
    until("Redis to be restored", async || node.get(&webhook.path).await.status == 200).await;
    let new = node.webhook("acme", json!({"url": receiver.url})).await;
    let replay = json!({"only_failed": false, "dry_run": true});
    assert_eq!(node.post(&format!("{}/replay", new.path), replay).await.is(200)["count"], 1);
    node.delete(&new.path).await.is(204);
    node.emit("acme", "twice").await;
    let total = usage_reaches(&node, "attempts", 2).await;
    assert_eq!((&total["events"], &total["succeeded"], receiver.count()), (&json!(1), &json!(1), 2));
    assert_eq!(node.delivery(&webhook, "succeeded").await["attempt_count"], 2);
}

#[tokio::test]
async fn a_message_that_cannot_be_read_is_a_gap_and_stops_nothing() {
    let world = world().with_database().await;
    let node = world.start().await;
    node.app("acme").await;
    world.amqp().await.put(&world.history_queue(), "not JSON").await;
    node.emit("acme", "after").await;
    usage_reaches(&node, "events", 1).await;
    assert_eq!(node.get("/v1/usage").await.is(200)["gaps"][0]["records"], 1);
}
