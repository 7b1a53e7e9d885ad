//! Two events with one id, and one event with two.

use std::collections::BTreeSet;

use hookladder_testkit::{Receiver, until};

use crate::*;

fn types_and_ids(receiver: &Receiver) -> Vec<(String, String)> {
    receiver.requests().iter().map(|it| (text(&it.json()["type"]).into(), it.id().into())).collect()
}

#[tokio::test]
async fn another_event_with_a_used_id_is_a_dead_letter_that_replays_under_a_new_id() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.publish("acme", json!({"type": "order.created", "id": 41, "data": {"a": 1, "b": "é"}})).await;
    receiver.gets(1).await;
    amqp.publish("acme", r#"{"type": "order.created", "id": "41", "data": {"b": "\u00e9", "a": 1}}"#).await;
    for _ in 0..2 {
        node.publish("acme", json!({"type": "order.paid", "id": 41, "data": {"a": 1, "b": "é"}})).await;
    }
    until("the conflicts", async || node.metric("dead_letters_total{reason=\"id_conflict\"}").await == 2.0)
        .await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    assert_eq!(
        json!([letter["reason"], letter["event_type"], letter["event_id"]]),
        json!(["id_conflict", "order.paid", "41"])
    );

    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({})).await.is(202);
    receiver.gets(2).await;
    world.quiet().await;
    let arrived = types_and_ids(&receiver);
    assert!(
        arrived.len() == 2 && arrived[1].0 == "order.paid" && arrived[1].1.starts_with("evt_"),
        "{arrived:?}"
    );
}

#[tokio::test]
async fn an_id_that_is_stored_without_a_fingerprint_stops_repeats_and_one_with_it_takes_16_bytes_more() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "one").await;
    receiver.gets(1).await;
    let key = world.keys("{acme}:e:*").await.remove(0);
    let with_fingerprint: usize = world.redis(&["MEMORY", "USAGE", &key]).await;
    world.redis::<()>(&["SET", &key, "100000", "KEEPTTL"]).await;
    assert!(with_fingerprint <= world.redis::<usize>(&["MEMORY", "USAGE", &key]).await + 16);

    node.publish("acme", json!({"type": "other", "id": "one", "data": 2})).await;
    until("the repeat", async || node.metric("duplicates_suppressed_total").await == 1.0).await;
    assert_eq!(receiver.count(), 1);
}

#[tokio::test]
async fn replaying_a_dead_letter_leaves_a_later_event_with_its_id_alone() {
    let (world, receiver) = (world().with("LADDER", "1h"), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.publish("acme", json!({"type": "old", "id": "x", "data": 1})).await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    node.delivery(&webhook, "failed").await;
    world.forget("{acme}:e:*").await;
    node.patch(&webhook.path, json!({"retry_schedule": ["1h"]})).await.is(200);
    node.publish("acme", json!({"type": "new", "id": "x", "data": 2})).await;
    node.delivery(&webhook, "pending").await;

    receiver.answer(200);
    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({})).await.is(202);
    assert_eq!(node.delivery(&webhook, "succeeded").await["event_type"], "old");
    let waiting = node.list(&format!("{}/deliveries?status=pending", webhook.path), "deliveries").await;
    assert_eq!(
        Vec::from_iter(waiting.iter().map(|it| json!([it["event_type"], it["attempt_count"]]))),
        [json!(["new", 1])]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_sends_at_most_64_events_without_ids_under_a_second_id() {
    const EVENTS: usize = 3000;
    const CRASHES: usize = 3;
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    api.webhook("acme", json!({"url": receiver.url})).await;
    assert!(
        amqp.publish_all("acme", (0..EVENTS).map(|number| json!({"type": "a", "data": number}).to_string()))
            .await
            .unwrap()
    );
    let messages_published = async |node: &hookladder_testkit::Node| {
        let queued = amqp.depth("intake.0").await + amqp.depth("lane.0").await;
        (node.is_ready().await, queued)
    };
    for _ in 0..CRASHES {
        let mut dispatcher = hookladder_testkit::Node::spawn(world.command(&["serve", "dispatcher"]));
        // The queues shrink as the dispatcher takes its prefetch, and grow again with the first copies.
        let mut fewest = u32::MAX;
        until("copies to be queued", async || {
            let (is_ready, queued) = messages_published(&dispatcher).await;
            fewest = fewest.min(queued);
            is_ready && (queued > fewest || queued == 0 || receiver.count() > 0)
        })
        .await;
        dispatcher.kill();
    }
    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    let numbers = || BTreeSet::from_iter(receiver.requests().iter().map(|it| it.json()["data"].as_u64()));
    until("all to arrive", async || receiver.count() >= EVENTS && numbers().len() == EVENTS).await;
    world.quiet().await;
    let second_ids = receiver.ids().len() - EVENTS;
    assert!(second_ids <= 64 * CRASHES, "{second_ids} arrived under a second id");
}
