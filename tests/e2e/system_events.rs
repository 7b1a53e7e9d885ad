//! Auto-disabling, and the events of `_system`.

use hookladder_testkit::{Receiver, until};
use serde_json::json;

use crate::*;

fn types(receiver: &Receiver) -> Vec<String> {
    let mut types: Vec<String> =
        receiver.requests().iter().map(|request| text(&request.json()["type"]).to_owned()).collect();
    types.sort();
    types
}

#[tokio::test]
async fn operational_events_are_ordinary_events_that_never_trigger_each_other() {
    let world = world();
    let node = world.start().await;
    let [all, successes, broken, fine, gone] = [200, 200, 500, 200, 410].map(Receiver::answering);
    node.webhook("_system", json!({"url": all.url})).await;
    node.webhook("_system", json!({"url": successes.url, "events": ["delivery.succeeded"]})).await;
    node.webhook("_system", json!({"url": broken.url, "events": ["delivery.*"], "retry_schedule": []})).await;
    node.webhook("acme", json!({"url": fine.url})).await;
    let webhook = node.webhook("acme", json!({"url": gone.url})).await;
    node.emit("acme", "one").await;

    all.gets(4).await;
    node.rows("/v1/dead-letters?app=_system", "dead_letters", 1).await;
    world.quiet().await;
    assert_eq!(types(&all), ["delivery.failed", "webhook.created", "webhook.created", "webhook.disabled"]);
    assert_eq!(types(&successes), ["delivery.succeeded"]);
    let failed = &broken.nth(1).await.json()["data"];
    assert_eq!(
        json!([failed["app_id"], failed["webhook_id"], failed["event_id"], failed["reason"]]),
        json!(["acme", webhook.id, "one", "rejected"])
    );
    node.rows("/v1/apps/_system/events", "events", 5).await;
    node.delete("/v1/apps/_system").await.refuses(403, "system app");
}

#[tokio::test]
async fn a_webhook_that_only_fails_is_disabled_and_one_success_resets_the_count() {
    let world = world().with("DISABLE_AFTER", "2s");
    let node = world.start().await;
    let (dead, flaky) =
        (Receiver::answering(500), Receiver::with(|_, earlier| [500, 200][earlier % 2].into()));
    let doomed = node.webhook("acme", json!({"url": dead.url, "retry_schedule": []})).await;
    let spared = node.webhook("acme", json!({"url": flaky.url, "retry_schedule": []})).await;
    let mut sent = 0;
    until("the webhook to be disabled", async || {
        sent += 1;
        node.emit("acme", &format!("e{sent}")).await;
        flaky.gets(sent).await;
        // Otherwise a success could be recorded before the failure that came first.
        world.quiet().await;
        node.get(&doomed.path).await.json["disabled_reason"] == "failing"
    })
    .await;
    assert_eq!(node.get(&spared.path).await.is(200)["is_active"], true);

    assert_eq!(
        node.patch(&doomed.path, json!({"is_active": true})).await.is(200)["disabled_reason"],
        Value::Null
    );
    node.emit("acme", "again").await;
    until("another attempt", async || dead.ids().contains("again")).await;
    world.quiet().await;
    assert_eq!(node.get(&doomed.path).await.is(200)["is_active"], true);
}
