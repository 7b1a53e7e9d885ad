//! Order through crashes, odd messages and Redis's losses. The fault suite adds the rest.

use hookladder_testkit::{Answer, Receiver, Webhook, until};
use serde_json::json;

use crate::memory::assert_peak_memory_under;
use crate::order::{assert_arrive_in_order, blocked_key, by_key, failing, ordered_webhook, publish};
use crate::poison::publish_poison;
use crate::*;

/// Each key's numbers, with repeats left out.
pub fn first_arrivals(receiver: &Receiver, key: &str) -> Vec<usize> {
    let mut seen = std::collections::BTreeSet::new();
    by_key(receiver)
        .remove(key)
        .unwrap_or_default()
        .into_iter()
        .filter(|number| seen.insert(*number))
        .collect()
}

/// Copies the keys that hold the webhook's lines from one suffix to another, all at once.
async fn copy_lines(world: &World, webhook: &Webhook, from: &str, to: &str) {
    let script =
        "for _, key in ipairs(KEYS) do redis.call('COPY', key .. ARGV[1], key .. ARGV[2], 'REPLACE') end";
    let [line, heads] =
        ["line", "heads"].map(|name| format!("{}:{{acme}}:{name}:{}", world.namespace, webhook.id));
    world.redis::<()>(&["EVAL", script, "2", &line, &heads, from, to]).await;
}

#[tokio::test]
async fn a_dispatcher_that_is_killed_with_events_without_ids_in_hand_reorders_none() {
    let (world, receiver) =
        (world(), Receiver::with(|_, _| Answer::from(200).after(std::time::Duration::from_millis(5))));
    let (api, mut first) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let (amqp, keys) = (world.amqp().await, ["a", "b", "c", "d"]);
    ordered_webhook(&api, &receiver, json!({})).await;
    publish(&api, &keys, 0..1).await;
    receiver.gets(4).await;
    let _second = world.start_roles(&["dispatcher"]).await;
    let events = (1..400).flat_map(|number| {
        keys.map(|key| json!({"type": "a", "ordering_key": key, "data": [key, number]}).to_string())
    });
    assert!(amqp.publish_all("acme", events).await.unwrap());
    receiver.gets(40).await;
    first.kill();
    until("all to arrive", async || keys.iter().all(|key| first_arrivals(&receiver, key).len() == 400)).await;
    assert!(keys.iter().all(|key| first_arrivals(&receiver, key).is_sorted()));
}

#[tokio::test]
async fn large_events_keep_their_order_and_do_not_come_into_memory_at_once() {
    let (world, receiver) = (world().with("DISPATCHER_BUDGET", "32MiB"), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    ordered_webhook(&api, &receiver, json!({})).await;
    let padding = "x".repeat(400_000);
    let events =
        (0..60).map(|number| json!({"type": "a", "id": number, "data": ["", number, padding]}).to_string());
    assert!(amqp.publish_all("acme", events).await.unwrap());
    let dispatchers = tokio::join!(world.start_roles(&["dispatcher"]), world.start_roles(&["dispatcher"]));
    assert_arrive_in_order(&receiver, &[""], 0..60).await;
    assert_peak_memory_under(140.0, &dispatchers.0);
}

#[tokio::test]
async fn a_message_that_breaks_the_client_goes_to_the_back_and_the_others_keep_their_order() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    ordered_webhook(&api, &receiver, json!({})).await;
    publish(&api, &["a"], 0..30).await;
    let poison = json!({"type": "a", "id": "odd", "ordering_key": "odd", "data": ["odd", 0]}).to_string();
    publish_poison(&world, amqp.name("events").as_str(), "acme", "header", &poison).await;
    publish(&api, &["a"], 30..60).await;
    let _dispatchers = tokio::join!(world.start_roles(&["dispatcher"]), world.start_roles(&["dispatcher"]));
    until("all to arrive", async || receiver.ids().len() == 61).await;
    assert_eq!(first_arrivals(&receiver, "a"), Vec::from_iter(0..60));
}

#[tokio::test]
async fn deliveries_that_redis_has_forgotten_are_sent_without_numbers_and_new_ones_have_higher_numbers() {
    let (world, receiver) = (world(), failing("a0"));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    publish(&node, &["a"], 0..150).await;
    node.backlog(&webhook, 149).await;
    for keys in ["line:*", "heads:*", "state"] {
        world.forget(&format!("{{acme}}:{keys}")).await;
    }
    assert!(
        receiver.gets(150).await[1..]
            .iter()
            .all(|request| !request.headers.contains_key("webhook-order-number"))
    );
    publish(&node, &["a"], 150..151).await;
    let [before, after] = [receiver.nth(1).await, receiver.nth(151).await]
        .map(|it| it.header("webhook-order-number").parse::<u64>().unwrap());
    assert!(before < after && receiver.ids().len() == 151);
}

#[tokio::test]
async fn a_key_does_not_stay_blocked_by_a_delivery_that_no_longer_exists() {
    let (world, receiver) = (world().with("ORDER_RESET_AFTER", "5s"), failing("b0"));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    // This key is rightly blocked, and its deliveries are at the front of the backlog throughout.
    publish(&node, &["b"], 0..3).await;
    blocked_key(&node, &webhook, 2).await;
    node.backlog(&webhook, 2).await;

    // Redis goes back to a time at which a0 was still under way.
    receiver.behave(|_, _| Answer::held());
    publish(&node, &["a"], 0..1).await;
    receiver.gets(2).await;
    copy_lines(&world, &webhook, "", ".earlier").await;
    receiver.release();
    node.deliveries(&webhook, "succeeded", 1).await;
    copy_lines(&world, &webhook, ".earlier", "").await;

    publish(&node, &["a"], 1..4).await;
    node.backlog(&webhook, 5).await;
    node.printed("first delivery no longer exists").await;
    node.deliveries(&webhook, "succeeded", 4).await;
    assert_eq!((by_key(&receiver)["b"].len(), node.metric("order_resets").await), (1, 1.0));
}

#[tokio::test]
async fn deliveries_that_redis_has_forgotten_are_found_behind_a_key_that_is_still_blocked() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    publish(&node, &["a"], 0..10).await;
    node.backlog(&webhook, 9).await;
    copy_lines(&world, &webhook, "", ".earlier").await;
    publish(&node, &["b"], 0..4).await;
    node.backlog(&webhook, 12).await;
    receiver.answer(200);
    copy_lines(&world, &webhook, ".earlier", "").await;
    node.deliveries(&webhook, "succeeded", 3).await;
    node.backlog(&webhook, 9).await;
    assert_eq!(by_key(&receiver)["a"], [0]);
}
