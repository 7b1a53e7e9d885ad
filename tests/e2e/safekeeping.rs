//! Dead letters and the audit trail stay, whatever else happens.

use hookladder_testkit::{Receiver, until};

use crate::*;

#[tokio::test]
async fn the_dead_letters_of_a_deleted_webhook_cannot_be_replayed_and_stay() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit_many("acme", 0..2).await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 2).await.remove(0);
    node.delete(&webhook.path).await.is(204);
    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({}))
        .await
        .refuses(409, "no longer exists");
    let job = node.completed(&node.post("/v1/dead-letters/replay", json!({})).await.is(202)).await;
    assert_eq!(json!([job["replayed"], job["skipped"]]), json!([0, 2]));
    assert_eq!(node.list("/v1/dead-letters", "dead_letters").await.len(), 2);
}

#[tokio::test]
async fn a_webhook_that_was_disabled_long_ago_still_gets_dead_letters() {
    let world = world();
    let node = world.start().await;
    node.webhook("acme", json!({"url": "https://example.com/"})).await;
    let mut export = node.get("/v1/export").await.is(200);
    let webhook = &mut export["apps"][0]["webhooks"][0];
    (webhook["is_active"], webhook["disabled"]) =
        (false.into(), json!({"reason": "failing", "at": 1_700_000_000_000_i64}));
    node.post("/v1/import", export).await.is(200);
    node.emit("acme", "one").await;
    node.rows("/v1/apps/acme/events", "events", 1).await;
    world.quiet().await;
    assert_eq!(node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["reason"], "webhook_disabled");
}

#[tokio::test]
async fn one_apps_dead_letters_do_not_push_anothers_out_of_the_index() {
    let (world, receiver) = (world().with("DEAD_INDEX_BUDGET", "10KiB"), Receiver::answering(500));
    let node = world.start().await;
    for (app, count) in [("quiet", 2), ("loud", 100)] {
        node.webhook(app, json!({"url": receiver.url, "retry_schedule": []})).await;
        node.emit_many(app, 0..count).await;
        node.rows(&format!("/v1/dead-letters?app={app}"), "dead_letters", count).await;
    }
    let indexed = async |app| {
        world.redis::<usize>(&["ZCARD", &format!("{}:{{_dead}}:app:{app}", world.namespace)]).await
    };
    assert!(indexed("quiet").await == 2 && indexed("loud").await < 20);
    assert_eq!(node.list("/v1/dead-letters", "dead_letters").await.len(), 102);
}

#[tokio::test]
async fn busy_apps_do_not_push_a_quiet_ones_changes_out_of_the_audit_trail() {
    let world = world().with("AUDIT_BUDGET", "1MiB");
    let node = world.start_roles(&["api"]).await;
    node.app("quiet").await;
    let be_busy = async |number| {
        let app = format!("busy{number}");
        node.app(&app).await;
        let long = |letter: char| letter.to_string().repeat(1900);
        for _ in 0..5 {
            let fields = json!({"url": format!("https://example.com/{}", long('a')), "metadata": {"a": long('b')}, "description": &long('c')[..900]});
            node.webhook(&app, fields).await;
        }
    };
    futures_util::future::join_all((0..50).map(be_busy)).await;
    assert!(node.list("/v1/audit", "entries").await.len() < 300);
    assert_eq!(node.list("/v1/audit?app=quiet", "entries").await.len(), 1);
}

/// A stream that is deleted stands for one whose newest entries never reached the disk.
#[tokio::test]
async fn dead_letters_that_the_archive_loses_at_once_come_back() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let (mut node, amqp) = (world.start_roles(&["api", "dispatcher"]).await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit_many("acme", 0..3).await;
    node.deliveries(&webhook, "failed", 3).await;
    node.stop().await;
    amqp.channel.queue_delete(amqp.name("dead.archive"), Default::default()).await.unwrap();
    let node = world.start().await;
    until("them to be listed", async || node.list("/v1/dead-letters", "dead_letters").await.len() == 3).await;
}
