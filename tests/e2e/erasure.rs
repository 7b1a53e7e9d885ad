//! Erasing an event's payload.

use futures_util::future::join_all;
use hookladder_testkit::{Answer, Api, Receiver, Sse, services, until};
use serde_json::json;

use crate::journal::settled;
use crate::*;

const SECRET: &str = "payload-marker";

fn event(id: &str) -> Value {
    let data = if id.starts_with("erased") { SECRET } else { "kept" };
    json!({"type": "a", "id": id, "ordering_key": "k", "attributes": {"who": data}, "data": {"who": data}})
}

async fn erase(api: &Api, id: &str) {
    api.delete(&format!("/v1/apps/acme/events/{id}/payload")).await.is(204);
}

/// It looks at a snapshot, which also has what Redis keeps of a stream's deleted entries.
async fn redis_has_payload(world: &World, redis: &services::Redis) -> bool {
    world.redis::<()>(&["CONFIG", "SET", "rdbcompression", "no"]).await;
    world.redis::<()>(&["SAVE"]).await;
    String::from_utf8_lossy(&std::fs::read(redis.folder.join("dump.rdb")).unwrap()).contains(SECRET)
}

#[tokio::test]
async fn an_erased_payload_is_not_served_streamed_replayed_or_sent_and_leaves_redis() {
    let redis = services::redis();
    let world = world().with_redis(&redis.url);
    let node = world.start().await;
    let echo = |status| move |request: &Request, _| Answer::from(status).body(request.text().to_owned());
    let (good, bad, blocked) =
        (Receiver::with(echo(200)), Receiver::with(echo(500)), Receiver::with(echo(500)));
    let slow = Receiver::with(|request, _| Answer::held().body(request.text().to_owned()));
    let (paused, late) = (Receiver::answering(200), Receiver::answering(200));
    let mut webhooks = Vec::new();
    for fields in [
        json!({"url": good.url}),
        json!({"url": bad.url, "retry_schedule": []}),
        json!({"url": blocked.url, "retry_schedule": ["1h"], "ordered": true}),
        json!({"url": paused.url, "paused": true}),
        json!({"url": slow.url}),
    ] {
        webhooks.push(node.webhook("acme", fields).await);
    }
    for id in ["erased", "after"] {
        node.publish("acme", event(id)).await;
    }
    let letters = node.rows("/v1/dead-letters", "dead_letters", 2).await;
    let letter = letters.iter().find(|letter| letter["event_id"] == "erased").unwrap();
    node.deliveries(&webhooks[0], "succeeded", 2).await;
    node.rows(&format!("{}/blocked-keys", webhooks[2].path), "blocked_keys", 1).await;
    node.backlog(&webhooks[3], 2).await;
    slow.gets(2).await;
    assert!(redis_has_payload(&world, &redis).await);

    blocked.answer(200);
    erase(&node, "erased").await;
    assert!(!redis_has_payload(&world, &redis).await);
    let page = node.get("/v1/apps/acme/events/erased/deliveries").await.is(200);
    let statuses =
        Value::from_iter(page["deliveries"].as_array().unwrap().iter().map(|row| row["status"].clone()));
    assert_eq!(statuses, json!(["succeeded", "failed", "cancelled", "cancelled", "cancelled"]));
    assert_eq!(json!([page["event"]["data"], page["event"]["payload_erased"]]), json!([null, true]));

    // The key moves on at once, and the request that was open leaves no trace when it ends.
    assert_eq!(blocked.nth(2).await.id(), "after");
    slow.release();
    node.deliveries(&webhooks[4], "succeeded", 2).await;
    assert!(!redis_has_payload(&world, &redis).await);
    let letter_path = format!("/v1/dead-letters/{}", text(&letter["id"]));
    let deliveries = page["deliveries"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| format!("/v1/apps/acme/deliveries/{}", text(&row["id"])));
    for path in deliveries.chain([letter_path.clone()]) {
        let shown = node.get(&path).await;
        assert!(!shown.text.contains(SECRET) && shown.json["payload_erased"] == true, "{}", shown.text);
        let action = if path == letter_path { "replay" } else { "retry" };
        node.post(&format!("{path}/{action}"), json!({})).await.refuses(409, "erased");
    }
    let mut stream = Sse::open(node.request("GET", "/v1/apps/acme/events/sse?lastEventId=0")).await;
    let frame = stream.next().await;
    assert!(frame.id == Some(2) && frame.data.contains("kept"), "{}", frame.data);

    node.set_paused(&webhooks[3], false).await;
    bad.answer(200);
    let bulk = node.completed(&node.post("/v1/dead-letters/replay", json!({})).await.is(202)).await;
    assert_eq!(json!([bulk["replayed"], bulk["skipped"]]), json!([1, 1]));
    let added = node.webhook("acme", json!({"url": late.url})).await;
    node.completed(
        &node.post(&format!("{}/replay", added.path), json!({"only_failed": false})).await.is(202),
    )
    .await;
    tokio::join!(paused.gets(1), late.gets(1), bad.gets(3));
    until("the backlogs to be read", async || world.lent_backlogs().await == 0).await;
    assert!([&paused, &late].iter().all(|receiver| receiver.ids() == ["after".to_owned()].into()));
    assert_eq!(bad.nth(3).await.id(), "after");
    assert!(
        node.list("/v1/audit", "entries").await.iter().any(|entry| entry["action"] == "event.payload_erased")
    );
}

#[tokio::test]
async fn an_erasure_holds_for_an_event_that_is_still_queued_and_when_redis_goes_back_in_time() {
    let (mut redis, receiver) = (services::redis(), Receiver::answering(500));
    let world = world().with_redis(&redis.url);
    let mut node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.publish("acme", event("erased-early")).await;
    assert_eq!(node.delete("/v1/apps/acme/events/erased-early/payload").await.is(202)["found"], false);
    // An export remembers it, for when both Redis and the journal are lost.
    let export = node.get("/v1/export").await.is(200);
    node.stop().await;
    world.delete_journal().await;
    world.forget("*").await;
    node.restart().await;
    node.post("/v1/import", export).await.is(200);
    let _workers = world.start_roles(&["dispatcher", "retrier"]).await;
    node.deliveries(&webhook, "cancelled", 1).await;
    assert!(receiver.count() == 0 && !redis_has_payload(&world, &redis).await);

    node.publish("acme", event("erased-late")).await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    node.deliveries(&webhook, "failed", 1).await;
    let before = services::copy_data(&redis);
    erase(&node, "erased-late").await;
    services::restart_from(&mut redis, &before);
    for path in ["/v1/apps/acme/events", &format!("/v1/dead-letters/{}", text(&letter["id"]))] {
        let shown = settled(&node, path).await.is(200).to_string();
        assert!(shown.contains("erased-late") && !shown.contains(SECRET), "{shown}");
    }
    assert_eq!(
        settled(&node, &format!("/v1/apps/acme/events?q={SECRET}")).await.is(200)["events"],
        json!([])
    );
}

#[tokio::test]
async fn erasures_at_once_leave_a_long_and_growing_log_whole() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    let ids = Vec::from_iter((0..4).map(|number| format!("erased{number}")));
    for (number, id) in ids.iter().enumerate() {
        node.publish("acme", event(id)).await;
        node.emit_many("acme", number * 300..(number + 1) * 300).await;
    }
    node.rows("/v1/apps/acme/events", "events", 1204).await;
    tokio::join!(join_all(ids.iter().map(|id| erase(&node, id))), async {
        for number in 0..40 {
            node.emit_many("acme", 1200 + number * 5..1205 + number * 5).await;
        }
    });
    let log = node.rows("/v1/apps/acme/events", "events", 1404).await;
    assert!(log.iter().rev().zip(1..).all(|(event, sequence)| event["sequence"] == sequence));
    assert_eq!(log.iter().filter(|event| event["data"].is_null()).count(), 4);
    let key = format!("{}:{{acme}}:log", world.namespace);
    assert!(
        !format!("{:?}", world.redis::<redis::Value>(&["XRANGE", &key, "-", "+"]).await).contains(SECRET)
    );
    assert_eq!((world.redis::<i64>(&["TTL", &key]).await, world.keys("{acme}:log*").await.len()), (-1, 1));
}
