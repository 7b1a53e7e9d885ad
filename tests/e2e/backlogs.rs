//! Pausing, and how a webhook's deliveries wait and leave.

use std::ops::Range;

use hookladder_testkit::{Answer, Api, Receiver, Webhook, until};
use serde_json::json;

use crate::*;

/// Publishes the events one at a time to a webhook whose backlog has `already`, so that their order in it is certain.
pub async fn queue_in_order(api: &Api, webhook: &Webhook, numbers: Range<usize>, already: usize) {
    for (number, pending) in numbers.zip(already + 1..) {
        api.emit("acme", &format!("e{number}")).await;
        api.deliveries(webhook, "pending", pending).await;
    }
}

pub fn arrivals(receiver: &Receiver) -> Vec<String> {
    receiver.requests().iter().map(|request| request.id().to_owned()).collect()
}

pub fn ids(numbers: Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("e{number}")).collect()
}

#[tokio::test]
async fn a_pause_holds_more_than_the_log_and_the_history_do_and_spends_no_attempt() {
    let world = world().with("LOG_ENTRIES", 10).with("PENDING_BYTES", "20KiB");
    let (node, paused, sibling) = (world.start().await, Receiver::answering(200), Receiver::answering(200));
    let webhook = node.webhook("acme", json!({"url": paused.url, "retry_schedule": []})).await;
    node.webhook("acme", json!({"url": sibling.url})).await;
    let tenant = node.scoped("acme", &["write"]).await;
    tenant.set_paused(&webhook, true).await;
    let began = jiff::Timestamp::now().as_second();
    node.emit_many("acme", 0..600).await;
    sibling.gets(600).await;

    let activity = tenant.backlog(&webhook, 600).await;
    assert_eq!(activity["waiting_for"], "paused");
    assert!(
        (began..=jiff::Timestamp::now().as_second())
            .contains(&activity["oldest_waiting_at"].as_i64().unwrap())
    );
    let pending = node.list(&format!("{}/deliveries", webhook.path), "deliveries").await;
    assert!(
        pending.len() < 600
            && pending.iter().all(|it| it["waiting_for"] == "paused" && it["attempt_count"] == 0)
    );
    until("the metrics", async || node.metric(r#"backlog_deliveries{reason="paused"}"#).await == 600.0).await;
    // On a busy machine, the other webhook has a backlog too while it catches up.
    until("only one backlog", async || node.metric("backlogs_in_use").await == 1.0).await;
    assert_eq!(node.metric("backlogs_limit").await, 1000.0);
    // Nothing circles, nothing is in the queues that KEDA watches, and Redis keeps no state for each delivery.
    let amqp = world.amqp().await;
    for queue in world.queues() {
        until(&queue, async || amqp.depth(&queue).await == 0).await;
    }
    until("no open chain", async || world.keys("*}:o:*").await.is_empty()).await;
    assert_eq!((paused.count(), amqp.depth("backlog.0").await), (0, 600));

    tenant.set_paused(&webhook, false).await;
    let delivered = node.deliveries(&webhook, "succeeded", 600).await;
    assert!(delivered.iter().all(|delivery| delivery["attempt_count"] == 1));
    world.quiet().await;
    assert_eq!((paused.count(), paused.ids().len()), (600, 600));
    assert_eq!(tenant.backlog(&webhook, 0).await["oldest_waiting_at"], Value::Null);
}

#[tokio::test]
async fn deliveries_leave_in_order_through_a_second_pause_and_new_ones_queue_behind_them() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let fields = json!({"url": receiver.url, "paused": true, "max_in_flight": 1, "rate_limit": 10});
    let webhook = node.webhook("acme", fields).await;
    queue_in_order(&node, &webhook, 0..60, 0).await;
    node.set_paused(&webhook, false).await;
    receiver.gets(5).await;
    node.emit("acme", "e60").await;
    node.set_paused(&webhook, true).await;
    node.patch(&webhook.path, json!({"rate_limit": null})).await.is(200);

    let rest =
        async || node.get(&format!("{}/activity", webhook.path)).await.is(200)["waiting"].as_u64().unwrap();
    until("the rest to be back", async || rest().await as usize + receiver.count() == 61).await;
    assert!(receiver.count() < 60);
    node.set_paused(&webhook, false).await;
    receiver.gets(61).await;
    assert_eq!(arrivals(&receiver), ids(0..61));
}

#[tokio::test]
async fn a_pause_holds_retries_and_replays_but_not_a_test() {
    let (world, receiver) =
        (world(), Receiver::with(|_, earlier| if earlier < 2 { Answer::from(500) } else { 200.into() }));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit("acme", "replayed").await;
    node.rows("/v1/dead-letters", "dead_letters", 1).await;
    node.patch(&webhook.path, json!({"retry_schedule": [5]})).await.is(200);
    node.emit("acme", "retried").await;
    receiver.gets(2).await;
    node.set_paused(&webhook, true).await;
    node.post(&format!("{}/replay", webhook.path), json!({})).await.is(202);

    node.backlog(&webhook, 2).await;
    assert_eq!(node.post(&format!("{}/test", webhook.path), json!({})).await.is(200)["success"], true);
    assert_eq!(receiver.count(), 3);
    node.set_paused(&webhook, false).await;
    assert!(node.deliveries(&webhook, "succeeded", 2).await.iter().all(|it| it["attempt_count"] == 2));
}

#[tokio::test]
async fn a_pause_has_a_limit_of_its_own_and_does_not_count_towards_max_wait() {
    let world = world().with("MAX_WAIT", "4s").with("MAX_PAUSE", "12s");
    let (node, receiver) = (world.start().await, Receiver::answering(200));
    let resumed = node.webhook("acme", json!({"url": receiver.url, "paused": true, "rate_limit": 10})).await;
    let forgotten = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    node.emit_many("acme", 0..5).await;
    let age = async || node.metric(r#"backlog_age_seconds{reason="paused"}"#).await;
    until("max_wait to pass", async || age().await > 4.0).await;
    node.set_paused(&resumed, false).await;
    node.deliveries(&resumed, "succeeded", 5).await;

    let failed = node.deliveries(&forgotten, "failed", 5).await;
    assert!(failed.iter().all(|it| it["reason"] == "waited_too_long" && it["attempt_count"] == 0));
    assert_eq!(receiver.count(), 5);
}

#[tokio::test]
async fn a_backlog_says_which_limit_holds_it_up() {
    let (world, hanging, fast) = (world(), Receiver::with(|_, _| Answer::held()), Receiver::answering(200));
    let node = world.start().await;
    let by_rate = node.webhook("acme", json!({"url": fast.url, "rate_limit": 0.001})).await;
    let by_slots =
        node.webhook("acme", json!({"url": hanging.url, "max_in_flight": 2, "timeout": "2m"})).await;
    let by_window = node.webhook("acme", json!({"url": hanging.url, "timeout": "2m"})).await;
    node.emit_many("acme", 0..20).await;
    for (webhook, waiting, reason) in
        [(by_rate, 19, "rate_limit"), (by_slots, 18, "max_in_flight"), (by_window, 12, "concurrency")]
    {
        assert_eq!(node.backlog(&webhook, waiting).await["waiting_for"], reason);
    }
}

#[tokio::test]
async fn deleting_a_webhook_or_its_app_frees_the_queue_and_disabling_makes_dead_letters() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, mut webhooks) = (world.start().await, Vec::new());
    for app in ["deleted", "closed", "disabled"] {
        webhooks.push(node.webhook(app, json!({"url": receiver.url, "paused": true})).await);
        node.emit_many(app, 0..50).await;
        node.backlog(&webhooks[webhooks.len() - 1], 50).await;
    }
    node.delete(&webhooks[0].path).await.is(204);
    node.delete("/v1/apps/closed").await.is(204);
    node.patch(&webhooks[2].path, json!({"is_active": false})).await.is(200);
    world.quiet().await;
    let letters = node.rows("/v1/dead-letters", "dead_letters", 50).await;
    assert!(letters.iter().all(|it| it["app_id"] == "disabled" && it["reason"] == "webhook_disabled"));

    let next = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    node.emit("acme", "one").await;
    node.backlog(&next, 1).await;
    let amqp = world.amqp().await;
    until("the first queue to be used again", async || amqp.depth("backlog.0").await == 1).await;
    assert_eq!(receiver.count(), 0);
}

#[tokio::test]
async fn an_exhausted_pool_loses_nothing_and_a_freed_queue_goes_to_the_next_webhook() {
    let (world, receiver) = (world().with("MAX_BACKLOGS", 1), Receiver::answering(200));
    let node = world.start().await;
    let first = node.webhook("first", json!({"url": receiver.url, "paused": true})).await;
    node.emit_many("first", 0..10).await;
    node.backlog(&first, 10).await;
    let [second, third] = [
        node.webhook("acme", json!({"url": receiver.url, "paused": true})).await,
        node.webhook("other", json!({"url": receiver.url, "paused": true})).await,
    ];
    node.emit_many("acme", 10..20).await;
    node.emit_many("other", 20..30).await;
    until("a second lap", async || node.metric("backlog_refusals_total").await > 20.0).await;
    assert_eq!(node.deliveries(&second, "pending", 10).await[0]["waiting_for"], "paused");

    node.set_paused(&third, false).await;
    node.deliveries(&third, "succeeded", 10).await;
    node.set_paused(&first, false).await;
    node.backlog(&second, 10).await;
    node.set_paused(&second, false).await;
    receiver.gets(30).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (30, 30));
}

#[tokio::test]
async fn a_backlog_of_small_and_large_events_drains_within_a_small_budget() {
    let (world, receiver) = (world().with("DISPATCHER_BUDGET", "1MiB"), Receiver::answering(200));
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "paused": true, "max_in_flight": 1})).await;
    for number in 0..20 {
        let data = "x".repeat(if number % 7 == 6 { 900_000 } else { 10 });
        node.publish("acme", json!({"type": "a", "id": format!("e{number}"), "data": data})).await;
        node.deliveries(&webhook, "pending", number + 1).await;
    }
    node.set_paused(&webhook, false).await;
    receiver.gets(20).await;
    assert_eq!(arrivals(&receiver), ids(0..20));
}

#[tokio::test]
async fn a_pause_comes_from_the_config_file_and_survives_an_export() {
    let receiver = Receiver::answering(200);
    let config = |paused: bool| {
        let webhook =
            format!("id = 'a'\nurl = '{}'\nsecret = 'long enough'\npaused = {paused}", receiver.url);
        format!("[[apps]]\nid = 'fixed'\nprofile = 'github'\n[[apps.webhooks]]\n{webhook}")
    };
    let world = world().with_config(&config(true));
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    let export = node.get("/v1/export").await.text;
    node.set_paused(&webhook, false).await;
    node.post_raw("/v1/import", export).await.is(200);
    assert_eq!(node.get(&webhook.path).await.is(200)["paused"], true);

    node.emit("fixed", "one").await;
    node.rows("/v1/apps/fixed/webhooks/a/deliveries?status=pending", "deliveries", 1).await;
    node.stop().await;
    assert_eq!(receiver.count(), 0);
    world.write("hookladder.toml", config(false));
    node.restart().await;
    receiver.gets(1).await;
}

#[tokio::test]
async fn the_command_line_pauses_and_resumes_and_fails_a_replay_that_missed_part_of_its_range() {
    let (world, receiver) = (world().with("LOG_ENTRIES", 5), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    let command = |words: &[&str]| {
        client(&world, &node, &[&["webhooks"], words, &[&webhook.id, "--app", "acme"]].concat())
    };
    assert!(tools::run(command(&["pause"]), "").await.contains("paused\ttrue"));
    node.emit("acme", "held").await;
    node.backlog(&webhook, 1).await;
    assert!(tools::run(command(&["activity"]), "").await.contains("waiting_for\tpaused"));
    tools::run(command(&["resume"]), "").await;
    node.delivery(&webhook, "succeeded").await;

    let disabled = node.patch(&webhook.path, json!({"is_active": false})).await.is(200);
    assert_eq!(disabled["inactive_since"], disabled["updated_at"]);
    node.emit_many("acme", 0..20).await;
    until("all to be logged", async || node.metric("events_dispatched").await == 21.0).await;
    assert_eq!(
        node.patch(&webhook.path, json!({"is_active": true})).await.is(200)["inactive_since"],
        Value::Null
    );
    let (code, error) = tools::failure(command(&["replay", "--missed"]), "").await;
    assert!(code == 1 && error.contains("are no longer in the event log"), "{error}");
    until("what the log still held", async || receiver.count() > 1).await;
}
