//! What the dashboard's overview, its queues and its audit filters get from the API.

use hookladder_testkit::{Receiver, services, until};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn webhooks_that_have_recovered_do_not_hide_those_that_are_down() {
    let (world, [mended, down, gone]) = (world(), [500, 500, 410].map(Receiver::answering));
    let node = world.start().await;
    let fields = |receiver: &Receiver| json!({"url": receiver.url, "retry_schedule": []});
    for _ in 0..20 {
        node.webhook("mended", fields(&mended)).await;
    }
    node.emit_many("mended", 0..2).await;
    node.rows("/v1/dead-letters", "dead_letters", 40).await;
    mended.answer(200);
    node.emit("mended", "fine").await;
    for (app, receiver) in [("down", &down), ("gone", &gone)] {
        node.webhook(app, fields(receiver)).await;
        node.emit(app, "one").await;
    }
    node.webhook("paused", json!({"url": down.url, "retry_schedule": [], "pause_on_failure": true})).await;
    node.emit("paused", "one").await;

    for (app, [webhooks, failing, disabled, paused]) in
        [("down", [1, 1, 0, 0]), ("gone", [1, 0, 1, 0]), ("paused", [1, 0, 0, 1]), ("mended", [20, 0, 0, 0])]
    {
        let (path, expected) = (
            format!("/v1/apps/{app}/health"),
            json!({"webhooks": webhooks, "failing": failing, "disabled": disabled, "paused": paused}),
        );
        until(app, async || node.get(&path).await.is(200) == expected).await;
    }
    let found = node.get("/v1/failing-webhooks").await.is(200);
    let mut first = Vec::from_iter((0..4).map(|index| text(&found["webhooks"][index]["app_id"])));
    first[1..3].sort_unstable();
    assert_eq!((first, &found["total"]), (vec!["down", "gone", "paused", "mended"], &json!(23)));
}

#[tokio::test]
async fn the_queues_include_backlogs_and_are_marked_as_stale_while_the_broker_is_down() {
    let (mut rabbitmq, redis) = (services::rabbitmq(), services::redis());
    let world = World::on(BINARY, &rabbitmq.url, &redis.url);
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": "http://127.0.0.1:1/", "paused": true})).await;
    node.emit_many("acme", 0..3).await;
    node.backlog(&webhook, 3).await;
    let queues = async || node.get("/v1/queues").await.is(200);
    until("a count", async || queues().await["stale"] == false).await;
    assert_eq!(queues().await["backlogs"], json!({"queues": 1, "deliveries": 3}));
    rabbitmq.process.kill();
    until("the count to be stale", async || queues().await["stale"] == true).await;
}

#[tokio::test]
async fn the_audit_trail_is_filtered_across_pages() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": "https://example.com/"})).await;
    let key = node.key("Support", &["manage"]).await;
    for number in 0..5 {
        key.patch(&webhook.path, json!({"description": number.to_string()})).await.is(200);
        node.patch("/v1/apps/acme", json!({"name": number.to_string()})).await.is(200);
    }
    let of_webhook = format!("target={}", webhook.id);
    for (query, count) in [
        ("action=webhook.*", 6),
        ("action=app.updated&app=acme&since=1", 5),
        ("actor=support", 5),
        ("actor=admin&action=webhook.*", 1),
        (&of_webhook, 6),
        ("until=1", 0),
        ("since=2100-01-01T00:00:00Z", 0),
    ] {
        assert_eq!(
            node.list_in_pages_of(2, &format!("/v1/audit?{query}"), "entries").await.len(),
            count,
            "{query}"
        );
    }
    node.get("/v1/audit?since=yesterday").await.refuses(422, "since");
}
