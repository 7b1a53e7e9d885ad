//! Export, import, and changing the encryption key.

use hookladder_model::keyring::Keyring;
use hookladder_testkit::{Answer, Receiver};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn an_import_restores_what_redis_and_the_journal_lost_and_the_waiting_backlog_flows() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let mut api = world.start_roles(&["api"]).await;
    futures_util::future::join_all((0..60).map(async |n| api.app(&format!("app{n}")).await)).await;
    let mut webhooks = Vec::new();
    for _ in 0..3 {
        webhooks.push(api.webhook("acme", json!({"url": format!("{}?key=url-marker", receiver.url)})).await);
    }
    let token = api.scoped("acme", &["read"]).await;
    api.put("/v1/event-types/user.created", json!({"redact": ["unused"]})).await.is(201);
    api.emit_many("acme", 0..20).await;
    let before = api.list("/v1/apps", "apps").await;
    let export = tools::run(client(&world, &api, &["export"]), "").await;
    assert!(
        !export.contains("url-marker")
            && !export.contains(&webhooks[0].secret)
            && !export.contains(token.token())
    );

    api.stop().await;
    world.delete_journal().await;
    world.forget("*").await;
    api.restart().await;
    assert!(
        tools::failure(client(&world, &api, &["import"]), &export[..export.len() / 2])
            .await
            .1
            .contains("not a whole export")
    );
    for _ in 0..2 {
        assert_eq!(
            tools::run(client(&world, &api, &["import"]), export.clone()).await,
            "Imported 62 apps and 1 event types.\n"
        );
    }
    assert_eq!(api.list("/v1/apps", "apps").await, before);
    assert_eq!(token.list("/v1/event-types", "event_types").await[0]["redact"], json!(["unused"]));
    let _workers = world.start_roles(&["dispatcher", "retrier"]).await;
    let requests = receiver.gets(60).await;
    for webhook in &webhooks {
        assert_eq!(requests.iter().filter(|request| request.is_signed_with(&webhook.secret)).count(), 20);
    }
}

#[tokio::test]
async fn an_import_that_lifts_limits_reaches_the_window_and_the_whole_backlog() {
    let (world, paced, held) = (world(), Receiver::answering(200), Receiver::with(|_, _| Answer::held()));
    let node = world.start().await;
    let by_rate = node.webhook("acme", json!({"url": paced.url})).await;
    let by_slots = node.webhook("other", json!({"url": held.url, "timeout": "2m"})).await;
    let export = node.get("/v1/export").await.text;
    node.patch(&by_rate.path, json!({"rate_limit": 0.001})).await.is(200);
    node.patch(&by_slots.path, json!({"max_in_flight": 1})).await.is(200);
    node.emit_many("acme", 0..100).await;
    node.deliveries(&by_rate, "pending", 99).await;
    node.emit("other", "first").await;
    held.gets(1).await;

    node.post_raw("/v1/import", export).await.is(200);
    node.emit_many("other", 0..3).await;
    held.gets(4).await;
    paced.gets(100).await;
}

#[tokio::test]
async fn an_old_key_can_be_retired_and_without_it_deliveries_wait() {
    let (mut world, receiver) = (world(), Receiver::answering(200));
    let (old, new) = (world.get("ENCRYPTION_KEY").to_owned(), Keyring::generate_key());
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    let export = tools::run(client(&world, &node, &["export"]), "").await;
    node.stop().await;

    world.set("ENCRYPTION_KEY", &new);
    let mut node = world.start().await;
    node.emit("acme", "early").await;
    let waiting = node.delivery(&webhook, "pending").await;
    assert_eq!(json!([waiting["waiting_for"], waiting["attempt_count"]]), json!(["configuration", 0]));
    assert!(
        tools::failure(client(&world, &node, &["import"]), export)
            .await
            .1
            .contains("not in HOOKLADDER_ENCRYPTION_KEY")
    );
    node.stop().await;

    world.set("ENCRYPTION_KEY", format!("{new},{old}"));
    let mut node = world.start().await;
    assert!(
        tools::run(client(&world, &node, &["reseal"]), "")
            .await
            .starts_with("Encrypted 2 apps and 1 webhooks")
    );
    node.stop().await;
    world.set("ENCRYPTION_KEY", &new);
    let node = world.start().await;
    node.emit("acme", "late").await;
    assert!(receiver.nth(1).await.is_signed_with(&webhook.secret));
}
