//! The history of deliveries, the event log, and their bounds.

use hookladder_testkit::{Answer, Receiver, until};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn paging_shows_each_row_once_while_more_arrive() {
    let (world, receiver) = (world(), Receiver::with(|_, earlier| [200, 500][earlier % 2].into()));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    let deliveries = format!("{}/deliveries", webhook.path);
    let mut total = 0;
    let mut add = async || {
        node.emit("acme", &format!("e{total}")).await;
        total += 1;
        node.rows(&deliveries, "deliveries", total).await;
    };
    for _ in 0..6 {
        add().await;
    }
    let (mut seen, mut cursors) = ([Vec::new(), Vec::new()], [json!(""), json!("")]);
    for _ in 0..3 {
        for (list, (path, key, id)) in
            [(deliveries.as_str(), "deliveries", "event_id"), ("/v1/apps/acme/events", "events", "id")]
                .iter()
                .enumerate()
        {
            let page = node.get(&format!("{path}?limit=2&cursor={}", text(&cursors[list]))).await.is(200);
            seen[list].extend(page[key].as_array().unwrap().iter().map(|row| text(&row[id]).to_owned()));
            cursors[list] = page["next_cursor"].clone();
        }
        add().await;
    }
    assert_eq!(seen, [["e5", "e4", "e3", "e2", "e1", "e0"]; 2]);
    assert_eq!(cursors, [Value::Null, Value::Null]);
    node.deliveries(&webhook, "failed", 4).await;
    for (query, cause) in [("cursor=!", "`cursor`"), ("limit=0", "limit"), ("status=lost", "status")] {
        node.get(&format!("{deliveries}?{query}")).await.refuses(422, cause);
    }
}

#[tokio::test]
async fn retrying_by_hand_twice_sends_twice_and_takes_over_from_a_waiting_retry() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start_roles(&["api", "dispatcher"]).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "one").await;
    let retry =
        format!("/v1/apps/acme/deliveries/{}/retry", text(&node.delivery(&webhook, "pending").await["id"]));
    receiver.answer(200);
    node.post(&retry, json!({})).await.is(202);
    node.delivery(&webhook, "succeeded").await;
    let twice = tokio::join!(node.post(&retry, json!({})), node.post(&retry, json!({})));
    assert_eq!((twice.0.status, twice.1.status), (202, 202));
    receiver.gets(4).await;

    let _retrier = world.start_roles(&["retrier"]).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (4, 1));
    let attempts = node.delivery(&webhook, "succeeded").await["attempts"].clone();
    assert_eq!(
        attempts.as_array().unwrap().iter().map(|attempt| attempt["status"].clone()).collect::<Vec<_>>(),
        [500, 200, 200, 200]
    );
}

#[tokio::test]
async fn history_and_log_are_trimmed_by_count_and_bytes_but_pending_deliveries_stay() {
    let world = world().with("HISTORY_ENTRIES", 10).with("HISTORY_BYTES", "12KiB").with("LOG_BYTES", "2KiB");
    let node = world.start().await;
    let receivers = [
        Receiver::answering(200),
        Receiver::with(|_, _| Answer::from(200).body("x".repeat(4000))),
        Receiver::answering(500),
    ];
    let mut webhooks = Vec::new();
    for receiver in &receivers {
        webhooks.push(node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1h"]})).await);
    }
    node.emit_many("acme", 0..50).await;
    let pending = node.deliveries(&webhooks[2], "pending", 50).await;
    until("all attempts", async || node.metric("attempts_total").await == 150.0).await;
    node.deliveries(&webhooks[0], "succeeded", 10).await;
    node.deliveries(&webhooks[1], "succeeded", 2).await;
    let records = format!("{}:{{acme}}:deliveries", world.namespace);
    until("trimmed records to be gone", async || world.redis::<usize>(&["HLEN", &records]).await == 62).await;

    let log = node.list("/v1/apps/acme/events", "events").await;
    assert!((10..=15).contains(&log.len()) && log[0]["sequence"] == 50, "{}", log.len());
    let first = pending.iter().find(|delivery| delivery["event_id"] == "e0").unwrap();
    node.post(&format!("/v1/apps/acme/deliveries/{}/retry", text(&first["id"])), json!({}))
        .await
        .refuses(409, "left the app's log");
}

#[tokio::test]
async fn quiet_logs_are_trimmed_by_age_and_the_largest_give_way_to_the_overall_budget() {
    let (aging, budgeted) =
        (world().with("LOG_AGE", "2s").with("HISTORY_AGE", "2s"), world().with("LOGS_BUDGET", "20KiB"));
    let (node, receiver) = (aging.start().await, Receiver::answering(200));
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit_many("acme", 0..20).await;
    receiver.gets(20).await;
    aging.quiet().await;
    node.rows("/v1/apps/acme/events", "events", 0).await;
    node.deliveries(&webhook, "succeeded", 0).await;
    assert_eq!(node.get("/v1/apps/acme/events").await.is(200)["last_sequence"], 20);

    let node = budgeted.start().await;
    for (app, count) in [("small", 10), ("large", 500), ("larger", 900)] {
        node.app(app).await;
        node.emit_many(app, 0..count).await;
    }
    until("all to be logged", async || node.metric("events_dispatched").await == 1410.0).await;
    let held = async |app| node.list(&format!("/v1/apps/{app}/events"), "events").await.len();
    until("the budget to hold", async || held("large").await + held("larger").await < 140).await;
    assert!(held("small").await == 10 && held("large").await > 40);
}

#[tokio::test]
async fn deleting_an_app_leaves_nothing_of_it_and_sends_none_of_its_queued_work() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::from(500).body("response-marker")));
    let (api, mut dispatcher) = (world.start_roles(&["api"]).await, world.start_roles(&["dispatcher"]).await);
    let waiting = api.webhook("acme", json!({"url": receiver.url})).await;
    let failing = api.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    api.scoped("acme", &["read"]).await;
    let event = json!({"type": "a", "data": "payload-marker"});
    api.publish("acme", event.clone()).await;
    api.delivery(&waiting, "pending").await;
    api.delivery(&failing, "failed").await;
    dispatcher.stop().await;
    api.publish("acme", event).await;
    assert!(world.redis_contents().await.contains("payload-marker"));

    api.delete("/v1/apps/acme").await.is(204);
    let dead = world.amqp().await.tap_dead_letters().await;
    let _workers = world.start_roles(&["dispatcher", "retrier"]).await;
    world.quiet().await;
    assert!(receiver.count() == 2 && dead.try_next().await.is_none());
    assert!(!world.redis_contents().await.contains("-marker"));
    for key in world.keys("{acme}:*").await {
        assert!(
            ["e:", "x:", "gone", "journal"].iter().any(|kind| key.contains(&format!("}}:{kind}"))),
            "{key}"
        );
    }
    api.rows("/v1/dead-letters", "dead_letters", 0).await;
}
