//! An ordered webhook hears each key's events in the order of their acceptance.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use hookladder_producer::{Event, Options, Producer};
use hookladder_testkit::{Answer, Api, Receiver, Webhook, eventually, until};
use serde_json::json;

use crate::*;

/// The event `<key><number>`, whose data is the same pair.
pub fn event(key: &str, number: usize) -> Value {
    json!({"type": "a", "id": format!("{key}{number}"), "ordering_key": key, "data": [key, number]})
}

/// Publishes the `numbers` of each key, with the keys in turn.
pub async fn publish(api: &Api, keys: &[&str], numbers: Range<usize>) {
    let events = Vec::from_iter(numbers.flat_map(|number| keys.iter().map(move |key| event(key, number))));
    for batch in events.chunks(1000) {
        api.post("/v1/apps/acme/events/batch", json!({"events": batch})).await.is(202);
    }
}

fn key_and_number(request: &Request) -> (String, usize) {
    let data = &request.json()["data"];
    (text(&data[0]).to_owned(), data[1].as_u64().unwrap() as usize)
}

/// The numbers in each key's requests, as they arrived.
pub fn by_key(receiver: &Receiver) -> BTreeMap<String, Vec<usize>> {
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    for (key, number) in receiver.requests().iter().map(key_and_number) {
        by_key.entry(key).or_default().push(number);
    }
    by_key
}

/// Waits until each key has had the requests for `numbers`, and checks that they came once each and in order.
pub async fn assert_arrive_in_order(receiver: &Receiver, keys: &[&str], numbers: Range<usize>) {
    receiver.gets(keys.len() * numbers.len()).await;
    let expected = keys.iter().map(|key| (key.to_string(), numbers.clone().collect()));
    assert_eq!(by_key(receiver), expected.collect());
}

fn order_number(request: &Request) -> u64 {
    request.header("webhook-order-number").parse().unwrap()
}

/// It answers 500 to the event with this id, and 200 to the others.
pub fn failing(id: &'static str) -> Receiver {
    Receiver::with(move |request, _| if request.id() == id { 500 } else { 200 }.into())
}

pub async fn ordered_webhook(api: &Api, receiver: &Receiver, mut fields: Value) -> Webhook {
    (fields["url"], fields["ordered"]) = (receiver.url.clone().into(), true.into());
    api.webhook("acme", fields).await
}

/// Waits until one key is blocked with `waiting` deliveries behind its first, and returns the row.
pub async fn blocked_key(api: &Api, webhook: &Webhook, waiting: usize) -> Value {
    eventually("a blocked key", async || {
        let list = api.get(&format!("{}/blocked-keys", webhook.path)).await.is(200);
        (list["total"] == 1 && list["blocked_keys"][0]["waiting"] == waiting)
            .then(|| list["blocked_keys"][0].clone())
    })
    .await
}

fn path_of(blocked: &Value, action: &str) -> String {
    format!("/v1/apps/acme/deliveries/{}/{action}", text(&blocked["delivery_id"]))
}

async fn assert_no_line_is_left(world: &World) {
    world.quiet().await;
    for keys in ["*:line:*", "*:heads:*", "*:blocker*"] {
        assert_eq!(world.keys(keys).await, [""; 0]);
    }
}

#[tokio::test]
async fn a_batch_arrives_in_order_through_several_dispatchers_with_rising_numbers() {
    let (world, receiver, unordered) = (world(), Receiver::answering(200), Receiver::answering(200));
    let (node, _second) = (world.start().await, world.start_roles(&["dispatcher"]).await);
    assert_eq!(ordered_webhook(&node, &receiver, json!({})).await.json["ordered"], true);
    node.webhook("acme", json!({"url": unordered.url})).await;
    publish(&node, &["a"], 0..1000).await;
    assert_arrive_in_order(&receiver, &["a"], 0..1000).await;
    assert_eq!(receiver.most_open(), 1);
    assert!(receiver.requests().iter().map(order_number).is_sorted_by(|a, b| a < b));
    assert!(!unordered.nth(1000).await.headers.contains_key("webhook-order-number"));
    assert_no_line_is_left(&world).await;
}

#[tokio::test]
async fn every_way_to_publish_keeps_the_order_also_for_events_without_ids() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, other, amqp) = (world.start().await, world.start().await, world.amqp().await);
    ordered_webhook(&node, &receiver, json!({})).await;
    let without_every_second_id = (0..200).map(|number| {
        let id = (number % 2 == 1).then(|| format!("e{number}"));
        json!({"type": "a", "id": id, "ordering_key": 7, "data": ["7", number]}).to_string()
    });
    assert!(amqp.publish_all("acme", without_every_second_id).await.unwrap());
    for (number, api) in (200..220).zip([&node, &other].into_iter().cycle()) {
        api.publish("acme", json!({"type": "a", "ordering_key": "7", "data": ["7", number]})).await;
    }
    let producer =
        Producer::connect_with(&world.amqp_url, Options::default().namespace(&world.namespace)).await;
    let events = (220..240).map(|number| Event::new("a", &("7", number)).unwrap().with_ordering_key(7));
    producer.unwrap().publish_batch("acme", events).await.unwrap();
    let arguments =
        ["publish", "--app", "acme", "--type", "a", "--ordering-key", "7", "--data", r#"["7",240]"#];
    tools::run(client(&world, &node, &arguments), "").await;

    assert_arrive_in_order(&receiver, &["7"], 0..241).await;
    assert_no_line_is_left(&world).await;
    assert_eq!(receiver.count(), 241);
    assert!(
        node.list("/v1/apps/acme/events", "events").await.iter().all(|event| event["ordering_key"] == "7")
    );
    assert_eq!(node.metric("duplicates").await + other.metric("duplicates").await, 0.0);
    let too_long = json!({"type": "a", "data": 1, "ordering_key": "x".repeat(257)});
    node.post("/v1/apps/acme/events", too_long)
        .await
        .refuses(422, "`ordering_key` may have at most 256 bytes");
}

#[tokio::test]
async fn different_keys_go_side_by_side_and_events_without_a_key_share_one() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::held()));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({})).await;
    publish(&node, &["a", "b", "c"], 0..5).await;
    for number in 0..5 {
        node.publish("acme", json!({"type": "a", "data": ["", number]})).await;
    }
    assert_eq!(node.backlog(&webhook, 16).await["waiting_for"], "order");
    assert_eq!((receiver.count(), receiver.open()), (4, 4));
    receiver.release();
    assert_arrive_in_order(&receiver, &["a", "b", "c", ""], 0..5).await;
}

#[tokio::test]
async fn retries_hold_up_their_own_key_and_a_dead_letter_lets_it_move_on() {
    let (world, receiver) = (world(), failing("a1"));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["200ms", "1s"]})).await;
    publish(&node, &["a", "b"], 0..4).await;
    node.deliveries(&webhook, "succeeded", 7).await;
    assert_eq!(
        by_key(&receiver),
        [("a".into(), vec![0, 1, 1, 1, 2, 3]), ("b".into(), vec![0, 1, 2, 3])].into()
    );
    let attempts = Vec::from_iter(receiver.requests().iter().filter(|it| it.id() == "a1").map(order_number));
    assert_eq!(attempts, [attempts[0]; 3]);

    // A replay is sent outside the line, so its old number must not make the receiver discard it.
    receiver.answer(200);
    node.rows("/v1/dead-letters", "dead_letters", 1).await;
    node.post("/v1/dead-letters/replay", json!({})).await.is(202);
    assert!(!receiver.nth(11).await.headers.contains_key("webhook-order-number"));
    assert_no_line_is_left(&world).await;
}

#[tokio::test]
async fn retry_now_frees_a_long_line_whose_first_event_has_left_the_log_and_the_history() {
    let (world, receiver) = (world().with("LOG_ENTRIES", 10).with("PENDING_BYTES", "20KiB"), failing("a0"));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    publish(&node, &["a"], 0..400).await;
    let blocked = blocked_key(&node, &webhook, 399).await;
    assert_eq!(
        (&blocked["delivery"]["ordering_key"], &blocked["delivery"]["event_id"]),
        (&json!("a"), &json!("a0"))
    );
    node.backlog(&webhook, 399).await;
    let id = text(&blocked["delivery"]["id"]);
    assert_eq!(node.get(&format!("/v1/apps/acme/deliveries/{id}")).await.is(200)["status"], "pending");
    assert_eq!(node.get("/v1/apps/acme/events/a0/deliveries").await.is(200)["deliveries"][0]["id"], id);

    publish(&node, &["b"], 0..5).await;
    receiver.gets(6).await;
    receiver.answer(200);
    node.post(&path_of(&blocked, "retry"), json!({})).await.is(202);
    receiver.gets(406).await;
    assert_eq!(
        by_key(&receiver),
        [("a".into(), [0].into_iter().chain(0..400).collect()), ("b".into(), (0..5).collect())].into()
    );
    node.backlog(&webhook, 0).await;
    assert_eq!(node.get(&format!("{}/blocked-keys", webhook.path)).await.is(200)["total"], 0);
}

#[tokio::test]
async fn skip_makes_a_dead_letter_and_frees_the_key() {
    let (world, receiver, operator) = (world(), failing("a0"), Receiver::answering(200));
    let node = world.start().await;
    let (tap, webhook) = (
        world.amqp().await.tap_dead_letters().await,
        ordered_webhook(&node, &receiver, json!({"retry_schedule": [10]})).await,
    );
    node.webhook("_system", json!({"url": operator.url})).await;
    publish(&node, &["a"], 0..4).await;
    let blocked = blocked_key(&node, &webhook, 3).await;
    let pending = format!("{}/deliveries?status=pending", webhook.path);
    let behind =
        node.rows(&pending, "deliveries", 4).await.into_iter().find(|row| row["event_id"] == "a2").unwrap();
    assert_eq!(behind["waiting_for"], "order");
    let listed =
        tools::run(client(&world, &node, &["webhooks", "blocked-keys", &webhook.id, "--app", "acme"]), "")
            .await;
    assert!(listed.contains(text(&blocked["delivery_id"])), "{listed}");

    tools::run(client(&world, &node, &["deliveries", "skip", text(&behind["id"]), "--app", "acme"]), "")
        .await;
    let skipped =
        node.scoped("acme", &["write"]).await.post(&path_of(&blocked, "skip"), json!({})).await.is(200);
    assert_eq!((&skipped["status"], &skipped["reason"]), (&json!("failed"), &json!("skipped")));
    node.post(&path_of(&blocked, "skip"), json!({})).await.refuses(409, "only a pending delivery");
    assert_eq!(tap.next().await.0, "acme.skipped");
    assert_eq!(operator.nth(2).await.json()["data"]["reason"], "skipped");
    node.rows("/v1/dead-letters?reason=skipped", "dead_letters", 2).await;
    let letter = node.get(&format!("/v1/dead-letters/{}", text(&skipped["dead_letter_id"]))).await.is(200);
    assert_eq!((&letter["reason"], &letter["event"]["id"]), (&json!("skipped"), &json!("a0")));

    // The retry that was waiting comes back meanwhile, and is dropped.
    assert_no_line_is_left(&world).await;
    assert_eq!(by_key(&receiver)["a"], [0, 1, 3]);
    assert!(node.deliveries(&webhook, "failed", 2).await.iter().all(|row| row["reason"] == "skipped"));
}

#[tokio::test]
async fn pause_on_failure_keeps_the_failed_delivery_first_in_line() {
    let (receiver, operator) = (failing("a1"), Receiver::answering(200));
    let world = world().with_config(&format!(
        "[[apps]]\nid = 'acme'\n[[apps.webhooks]]\nid = 'strict'\nurl = '{}'\nsecret = 'whsec_{}'\n\
         ordered = true\npause_on_failure = true\nretry_schedule = ['200ms']\n",
        receiver.url,
        "A".repeat(32)
    ));
    let (mut node, path) = (world.start().await, "/v1/apps/acme/webhooks/strict");
    let webhook =
        Webhook { id: "strict".into(), path: path.into(), secret: String::new(), json: Value::Null };
    node.webhook("_system", json!({"url": operator.url})).await;
    publish(&node, &["a"], 0..4).await;
    assert_eq!(node.backlog(&webhook, 3).await["waiting_for"], "paused");
    let blocked = blocked_key(&node, &webhook, 2).await;
    assert_eq!(operator.nth(1).await.json()["type"], "webhook.paused");

    // The config file does not undo the pause, and each resume gives the delivery one more attempt.
    node.restart().await;
    assert_eq!(node.get(path).await.is(200)["paused_by_delivery_id"], blocked["delivery_id"]);
    node.set_paused(&webhook, false).await;
    until("the second pause", async || node.get(path).await.is(200)["paused"] == true).await;
    receiver.answer(200);
    node.set_paused(&webhook, false).await;
    node.deliveries(&webhook, "succeeded", 4).await;
    assert_eq!(by_key(&receiver)["a"], [0, 1, 1, 1, 1, 2, 3]);
    assert_eq!(node.get(path).await.is(200)["paused_by_delivery_id"], Value::Null);
    assert_eq!(node.metric("dead_letters_total").await, 0.0);
}

#[tokio::test]
async fn a_skip_also_ends_a_retry_that_is_waiting_for_a_pause_to_end() {
    let (world, receiver) = (world(), failing("a0"));
    let node = world.start().await;
    let webhook =
        ordered_webhook(&node, &receiver, json!({"retry_schedule": [], "pause_on_failure": true})).await;
    publish(&node, &["a"], 0..2).await;
    let blocked = blocked_key(&node, &webhook, 1).await;
    node.backlog(&webhook, 2).await;
    node.post(&path_of(&blocked, "retry"), json!({})).await.is(202);
    node.backlog(&webhook, 3).await;
    node.post(&path_of(&blocked, "skip"), json!({})).await.is(200);
    node.set_paused(&webhook, false).await;
    assert_no_line_is_left(&world).await;
    assert_eq!(by_key(&receiver)["a"], [0, 1]);
}

#[tokio::test]
async fn a_pause_and_a_rate_limit_keep_the_order() {
    let (world, receiver, keys) = (world(), Receiver::answering(200), ["a", "b", "c"]);
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"paused": true, "rate_limit": 100})).await;
    publish(&node, &keys, 0..120).await;
    node.backlog(&webhook, 360).await;
    node.set_paused(&webhook, false).await;
    publish(&node, &keys, 120..140).await;
    assert_arrive_in_order(&receiver, &keys, 0..140).await;
    assert_no_line_is_left(&world).await;
}

#[tokio::test]
async fn a_key_that_moves_on_is_found_behind_more_blocked_deliveries_than_a_reader_holds() {
    let (world, receiver) = (world().with("DISPATCHER_BUDGET", "32MiB"), Receiver::answering(500));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    let names = Vec::from_iter((0..30).map(|key| format!("k{key}_")));
    publish(&node, &Vec::from_iter(names.iter().map(String::as_str)), 0..51).await;
    node.backlog(&webhook, 1500).await;
    publish(&node, &["last"], 0..4).await;
    node.backlog(&webhook, 1503).await;

    receiver.answer(200);
    let blocked = node.get(&format!("{}/blocked-keys", webhook.path)).await.is(200)["blocked_keys"].clone();
    // The first key's deliveries have gone to the tail by the time that it moves on.
    for (key, waiting) in [("last", 1500), ("k0_", 1450)] {
        let row =
            blocked.as_array().unwrap().iter().find(|row| row["delivery"]["ordering_key"] == key).unwrap();
        node.post(&path_of(row, "skip"), json!({})).await.is(200);
        let length = if key == "last" { 4 } else { 51 };
        until("the key's deliveries", async || by_key(&receiver)[key].len() == length).await;
        assert_eq!(by_key(&receiver)[key], Vec::from_iter(0..length));
        node.backlog(&webhook, waiting).await;
    }
    assert_eq!(receiver.count(), 31 + 3 + 50);
}

#[tokio::test]
async fn slow_answers_keep_the_order_and_deleting_the_webhook_empties_its_lines() {
    let (world, receiver) =
        (world(), Receiver::with(|_, _| Answer::from(200).after(Duration::from_millis(700))));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({})).await;
    publish(&node, &["a", "b"], 0..150).await;
    receiver.gets(10).await;
    node.delete(&webhook.path).await.is(204);
    assert_no_line_is_left(&world).await;
    assert!(by_key(&receiver).values().all(|numbers| numbers.iter().copied().eq(0..numbers.len())));
}

#[tokio::test]
async fn an_app_has_its_ordered_route_only_while_it_has_an_ordered_webhook() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    let webhook = api.webhook("acme", json!({"url": receiver.url})).await;
    assert_eq!(world.queues_on_demand().await, [""; 0]);
    api.patch(&webhook.path, json!({"ordered": true})).await.is(200);
    publish(&api, &["a"], 0..50).await;
    let queue = world.queues_on_demand().await.remove(0);
    until("the ordered queue to fill", async || amqp.depth(&queue).await == 50).await;

    // The dispatcher has to find the queue without Redis's help.
    drop(api);
    world.forget("{_lanes}:*").await;
    let mut dispatcher = world.start_roles(&["dispatcher"]).await;
    assert_arrive_in_order(&receiver, &["a"], 0..50).await;

    let api = world.start_roles(&["api", "retrier"]).await;
    api.patch(&webhook.path, json!({"ordered": false})).await.is(200);
    publish(&api, &["a"], 50..51).await;
    dispatcher.printed("no longer takes an ordered route").await;
    dispatcher.stop().await;
    publish(&api, &["a"], 51..52).await;
    until("an event to take the shared route", async || amqp.depth("intake.0").await == 1).await;
    assert_eq!(amqp.depth(&queue).await, 0);
    assert!(!receiver.nth(51).await.headers.contains_key("webhook-order-number"));
}
