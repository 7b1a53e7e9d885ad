//! A change counts at once, on every node.

use hookladder_testkit::Receiver;
use serde_json::json;

use crate::*;

#[tokio::test]
async fn a_new_webhook_gets_the_next_event_through_another_node() {
    let (world, first, second) = (world(), Receiver::answering(200), Receiver::answering(200));
    let (api, other) = (world.start_roles(&["api"]).await, world.start().await);
    api.webhook("acme", json!({"url": first.url})).await;
    other.emit("acme", "before").await;
    first.gets(1).await;
    api.webhook("acme", json!({"url": second.url})).await;
    other.emit("acme", "after").await;
    assert_eq!(second.nth(1).await.id(), "after");
}

#[tokio::test]
async fn a_waiting_retry_meets_the_webhook_as_it_is_by_then() {
    let (world, old, new) = (world(), Receiver::answering(500), Receiver::answering(200));
    // Without a retrier the retries wait for as long as the test needs.
    let node = world.start_roles(&["api", "dispatcher"]).await;
    let mut webhooks = Vec::new();
    for _ in 0..3 {
        webhooks.push(node.webhook("acme", json!({"url": old.url})).await);
    }
    let [moved, deleted, paused] = &webhooks[..] else { unreachable!() };
    let dead = world.amqp().await.tap_dead_letters().await;
    node.emit("acme", "one").await;
    let cancelled =
        format!("/v1/apps/acme/deliveries/{}", text(&node.delivery(deleted, "pending").await["id"]));
    old.gets(3).await;

    let secret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
    node.patch(&moved.path, json!({"url": new.url, "secret": secret})).await.is(200);
    node.delete(&deleted.path).await.is(204);
    assert_eq!(node.get(&cancelled).await.is(200)["status"], "cancelled");
    node.patch(&paused.path, json!({"is_active": false})).await.is(200);
    let _retrier = world.start_roles(&["retrier"]).await;

    let retry = new.nth(1).await;
    assert!(retry.id() == "one" && retry.is_signed_with(secret) && !retry.is_signed_with(&moved.secret));
    let (key, letter) = dead.next().await;
    assert_eq!((key.as_str(), text(&letter["webhook_id"])), ("acme.webhook_disabled", paused.id.as_str()));
    // A webhook that its owner paused gets no new events, and no dead letters for them.
    node.emit("acme", "two").await;
    new.gets(2).await;
    world.quiet().await;
    assert!(dead.try_next().await.is_none());
    assert_eq!((old.count(), &node.get(&cancelled).await.is(200)["status"]), (3, &json!("cancelled")));
}
