//! Looking at dead letters, and sending them again.

use base64::prelude::*;
use hookladder_testkit::{Api, Receiver, until};
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::*;

async fn letters(api: &Api, query: &str, count: usize) -> Vec<Value> {
    api.rows(&format!("/v1/dead-letters?{query}"), "dead_letters", count).await
}

fn path(letter: &Value) -> String {
    format!("/v1/dead-letters/{}", text(&letter["id"]))
}

#[tokio::test]
async fn a_replay_keeps_the_ids_and_starts_the_schedule_afresh() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": [0]})).await;
    node.post_raw("/v1/apps/acme/events", awkward_event("one")).await.is(202);
    let first = letters(&node, "", 1).await.remove(0);
    assert!(node.get(&path(&first)).await.text.contains(AWKWARD_DATA));

    node.post(&format!("{}/replay", path(&first)), json!({})).await.is(202);
    node.get(&path(&first)).await.refuses(404, "no such dead letter");
    let second = letters(&node, "", 1).await.remove(0);
    assert_eq!((receiver.count(), &second["delivery_id"]), (4, &first["delivery_id"]));

    // Retrying the delivery deals with its dead letter too.
    receiver.answer(200);
    node.delivery(&webhook, "failed").await;
    node.post(&format!("/v1/apps/acme/deliveries/{}/retry", text(&second["delivery_id"])), json!({}))
        .await
        .is(202);
    assert_eq!(node.delivery(&webhook, "succeeded").await["attempt_count"], 5);
    letters(&node, "", 0).await;
    let replayed = receiver.nth(5).await;
    assert!(replayed.id() == "one" && standardwebhooks_accepts(&replayed, &webhook.secret).await);
    assert_carries_awkward_data(replayed.text());
}

#[tokio::test]
async fn events_that_had_no_app_or_broke_a_schema_are_replayed_once_that_is_mended() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.put("/v1/event-types/strict", json!({"schema": false})).await.is(201);
    let (amqp, invalid) = (world.amqp().await, r#"{"type":"strict","id":"invalid","data":1}"#);
    amqp.publish("acme", invalid).await;
    amqp.publish("late", awkward_event("early")).await;
    amqp.publish("no app", awkward_event("nowhere")).await;
    letters(&node, "", 3).await;

    let (tenant, letter) =
        (node.scoped("acme", &["write"]).await, letters(&node, "reason=invalid_event", 1).await.remove(0));
    assert_eq!(node.get(&path(&letter)).await.is(200)["original_base64"], BASE64_STANDARD.encode(invalid));
    tenant.get(&path(&letter)).await.is(404);
    letters(&tenant, "", 0).await;

    node.delete("/v1/event-types/strict").await.is(204);
    node.webhook("late", json!({"url": receiver.url})).await;
    let job = node.completed(&node.post_raw("/v1/dead-letters/replay", "").await.is(202)).await;
    assert_eq!(json!([job["replayed"], job["skipped"], job["progress"]]), json!([2, 1, 1.0]));
    receiver.gets(2).await;
    assert_eq!(receiver.ids(), ["early", "invalid"].map(String::from).into());
    let stranded = letters(&node, "app=_unknown", 1).await.remove(0);
    node.post(&format!("{}/replay", path(&stranded)), json!({})).await.refuses(409, "routing key");
    node.delete(&path(&stranded)).await.is(204);
    letters(&node, "", 0).await;
}

#[tokio::test]
async fn what_the_index_omits_is_still_listed_found_and_deleted_and_a_lost_index_comes_back() {
    let (world, receiver) = (world().with("DEAD_INDEX_BUDGET", "3KiB"), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit_many("acme", 0..300).await;
    let all = letters(&node, "", 600).await;
    assert!(world.redis::<usize>(&["HLEN", &format!("{}:{{_dead}}:letters", world.namespace)]).await <= 5);
    letters(&node, &format!("webhook={}", webhook.id), 300).await;

    let oldest = &all[599];
    assert_eq!(node.get(&path(oldest)).await.is(200)["event"]["id"], oldest["event_id"]);
    node.delete(&path(oldest)).await.is(204);
    node.delete(&path(&all[0])).await.is(204);
    node.get(&path(oldest)).await.is(404);
    world.forget("{_dead}:*").await;
    node.printed("rebuilding").await;
    until("the same list as before", async || {
        node.list("/v1/dead-letters", "dead_letters").await == all[1..599]
    })
    .await;
}

#[tokio::test]
async fn ten_thousand_dead_letters_are_replayed_by_one_call_though_the_retrier_is_killed() {
    let (world, receiver) = (world().with("DEAD_INDEX_BUDGET", "640KiB"), Receiver::answering(500));
    let (node, mut retrier) =
        (world.start_roles(&["api", "dispatcher"]).await, world.start_roles(&["retrier"]).await);
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    for end in (250..=10_000).step_by(250) {
        node.emit_many("acme", end - 250..end).await;
        until("all to fail", async || node.metric("dead_letters_total").await == end as f64).await;
    }
    world.quiet().await;
    let indexed: usize = world.redis(&["HLEN", &format!("{}:{{_dead}}:letters", world.namespace)]).await;
    assert!((900..=1100).contains(&indexed), "{indexed}");

    receiver.answer(200);
    let job = node.post("/v1/dead-letters/replay", json!({"app": "acme"})).await.is(202);
    let progress = async || node.get(&format!("/v1/replays/{}", text(&job["id"]))).await.is(200);
    until("the replay to be under way", async || progress().await["replayed"].as_u64() >= Some(2000)).await;
    retrier.kill();
    assert_eq!(progress().await["status"], "running");
    retrier.restart().await;

    // In steps, so that a slow machine fails only if it stops making progress.
    for count in (11_000..=20_000).step_by(1000) {
        until("more to arrive", async || receiver.count() >= count).await;
    }
    assert_eq!(node.completed(&job).await["replayed"], 10_000);
    world.quiet().await;
    let replayed: Vec<_> =
        receiver.requests()[10_000..].iter().map(|request| request.id().to_owned()).collect();
    assert_eq!(
        (replayed.len(), replayed.iter().collect::<std::collections::BTreeSet<_>>().len()),
        (10_000, 10_000)
    );
    letters(&node, "", 0).await;
}

#[tokio::test]
async fn a_webhooks_replay_sends_its_failures_and_on_request_what_it_missed() {
    let (world, receiver, bystander) =
        (world().with("LOG_ENTRIES", 4), Receiver::answering(500), Receiver::answering(500));
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "retry_schedule": [], "events": ["user.*"]})).await;
    node.webhook("acme", json!({"url": bystander.url, "retry_schedule": []})).await;
    node.emit("acme", "failed").await;
    letters(&node, "", 2).await;
    receiver.answer(200);
    node.emit("acme", "delivered").await;
    receiver.gets(2).await;
    node.patch(&webhook.path, json!({"is_active": false})).await.is(200);
    node.emit_many("acme", 0..2).await;
    node.publish("acme", json!({"type": "order.paid", "data": 1})).await;
    letters(&node, "", 6).await;
    let replay = async |body| node.post(&format!("{}/replay", webhook.path), body).await;
    replay(json!({})).await.refuses(409, "not active");
    node.patch(&webhook.path, json!({"is_active": true})).await.is(200);

    assert_eq!(
        node.completed(&replay(json!({"until": "2020-01-01T00:00:00Z"})).await.is(202)).await["replayed"],
        0
    );
    assert_eq!(node.completed(&replay(json!({"since": 1})).await.is(202)).await["replayed"], 1);
    assert_eq!(receiver.nth(3).await.id(), "failed");
    for _ in 0..2 {
        let job = node.completed(&replay(json!({"only_failed": false, "since": 1})).await.is(202)).await;
        assert!(job["missing"]["since"] == 1 && job["missing"]["until"].is_i64(), "{job}");
    }
    receiver.gets(5).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len(), bystander.count()), (5, 4, 5));
}

#[tokio::test]
async fn an_operators_full_queue_and_a_deleted_archive_lose_no_later_dead_letter() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    let (amqp, mut full) = (world.amqp().await, FieldTable::default());
    full.insert("x-max-length".into(), AMQPValue::LongInt(1));
    full.insert("x-overflow".into(), AMQPValue::LongString("reject-publish".into()));
    let queue = amqp.channel.queue_declare("".into(), QueueDeclareOptions::exclusive(), full).await.unwrap();
    let bind = amqp.channel.queue_bind(
        queue.name().clone(),
        amqp.name("dead"),
        "#".into(),
        Default::default(),
        FieldTable::default(),
    );
    bind.await.unwrap();
    node.emit_many("acme", 0..5).await;
    letters(&node, "", 5).await;
    world.quiet().await;

    amqp.channel.queue_delete(amqp.name("dead.archive"), Default::default()).await.unwrap();
    node.emit("acme", "later").await;
    assert_eq!(letters(&node, "", 1).await[0]["event_id"], "later");
}
