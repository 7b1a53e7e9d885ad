//! No answer says that something was done, or does not exist, unless that is so.

use hookladder_testkit::{Receiver, until};

use crate::*;

#[tokio::test]
async fn a_log_that_has_aged_out_says_how_far_back_it_could_look() {
    let world = world().with("LOG_AGE", "1s");
    let node = world.start().await;
    node.app("acme").await;
    node.emit("acme", "one").await;
    let search = async || node.get("/v1/apps/acme/events?q=one").await.is(200);
    until("it to age out", async || {
        search().await["last_sequence"] == 1 && search().await["events"] == json!([])
    })
    .await;
    assert!(search().await["log_begins_at"].is_i64());
    let output = tools::output(client(&world, &node, &["events", "list", "one", "--app", "acme"]), "").await;
    assert!(String::from_utf8_lossy(&output.stderr).contains("earlier events cannot be found"));
}

#[tokio::test]
async fn a_dead_letter_of_a_disabled_webhook_is_not_replayed() {
    let (world, receiver) = (world(), Receiver::answering(410));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "one").await;
    let id = node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["id"].clone();
    until("it to be disabled", async || node.get(&webhook.path).await.json["is_active"] == false).await;
    node.post(&format!("/v1/dead-letters/{}/replay", text(&id)), json!({})).await.refuses(409, "not active");
    let job = node.completed(&node.post("/v1/dead-letters/replay", json!({})).await.is(202)).await;
    assert_eq!(json!([job["replayed"], job["skipped"]]), json!([0, 1]));
    assert_eq!(node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["id"], id);
}

#[tokio::test]
async fn a_retry_for_a_paused_webhook_is_reported_as_held() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1h"]})).await;
    node.emit("acme", "one").await;
    let id = node.delivery(&webhook, "pending").await["id"].take();
    node.set_paused(&webhook, true).await;
    let said =
        tools::run(client(&world, &node, &["deliveries", "retry", text(&id), "--app", "acme"]), "").await;
    assert!(said.contains("is held, because its webhook is paused"), "{said}");
    let portal =
        node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201)["portal_url"].take();
    browse(&portal, json!([{"follow": receiver.url}, {"follow": "user.created"}, {"press": "Retry now"}, {"see": "It is held because"}])).await;
}

#[tokio::test]
async fn a_second_rotation_warns_and_the_portal_asks_first() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": "http://127.0.0.1:1/", "also_sign": ["v2a"]})).await;
    for what in ["secret", "key-pair"] {
        let rotate = async || {
            node.post(&format!("{}/{what}/rotate", webhook.path), json!({})).await.is(200)["warning"].take()
        };
        assert_eq!(rotate().await, Value::Null);
        assert!(text(&rotate().await).contains("has stopped now"));
    }
    let portal =
        node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201)["portal_url"].take();
    browse(&portal, json!([{"follow": "127.0.0.1"}, {"press": "Rotate secret"}, {"see": "The last rotation is not over"}])).await;
}
