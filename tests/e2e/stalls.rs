//! Work that may go does go. If it does not, `doctor`, a metric and the log say so.

use std::time::Duration;

use hookladder_testkit::{Answer, Api, Node, Receiver, eventually, services, until};
use serde_json::json;

use crate::order::{blocked_key, by_key, event, failing, ordered_webhook, publish};
use crate::*;

/// What `doctor` has found wrong in its check `name`.
async fn finding(api: &Api, name: &str) -> Option<String> {
    let checks = api.get("/v1/doctor").await.is(200)["checks"].take();
    let failed =
        checks.as_array().unwrap().iter().find(|check| check["name"] == name && check["ok"] == false)?;
    Some(text(&failed["detail"]).to_owned())
}

async fn is_stalled(node: &Node, queue: &str, cause: &str) -> bool {
    node.metrics()
        .await
        .contains(&format!(r#"hookladder_queue_stalled{{cause="{cause}",queue="{queue}"}} 1"#))
}

#[tokio::test]
async fn queues_that_nobody_reads_are_named_until_a_dispatcher_comes() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = api.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    api.emit("acme", "in-a-backlog").await;
    api.backlog(&webhook, 1).await;
    dispatcher.stop().await;
    api.set_paused(&webhook, false).await;
    api.emit("acme", "in-the-intake").await;

    for queue in ["intake.0", "backlog.*"] {
        let sentence = format!("{queue} has stalled: no node takes its messages");
        api.printed(&sentence).await;
        assert!(
            finding(&api, "stalls").await.unwrap().contains(&sentence)
                && is_stalled(&api, queue, "unread").await
        );
    }
    dispatcher.restart().await;
    receiver.gets(2).await;
    until("all to be well", async || finding(&api, "stalls").await.is_none()).await;
    assert_eq!(api.metric("queue_stalled").await, 0.0);
}

#[tokio::test]
async fn a_stuck_reader_and_a_missing_message_are_named_and_rightful_waiting_is_not() {
    let (redis, receiver) = (services::redis(), failing("a0"));
    let (world, other_world) = (world(), world().with_redis(&redis.url));
    let (api, dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = ordered_webhook(&api, &receiver, json!({"retry_schedule": ["1h"]})).await;
    publish(&api, &["a"], 0..3).await;
    api.backlog(&webhook, 2).await;
    api.set_paused(&webhook, true).await;
    publish(&api, &["b"], 0..1).await;
    api.backlog(&webhook, 3).await;
    // Redis takes the message of a head to be in the queue, and it is not.
    let heads = format!("{}:{{acme}}:heads:{}", world.namespace, webhook.id);
    world.redis::<()>(&["ZADD", &heads, "10000000000001", &"z".repeat(43)]).await;
    api.set_paused(&webhook, false).await;
    let waiting = api.webhook("other", json!({"url": receiver.url, "rate_limit": 0.001})).await;
    api.emit_many("other", 0..3).await;
    api.backlog(&waiting, 2).await;

    let stuck = other_world.start().await;
    stuck.webhook("acme", json!({"url": receiver.url})).await;
    other_world.redis::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
    other_world.amqp().await.publish("acme", awkward_event("one")).await;

    let detail = eventually("the dispatcher's report", async || finding(&api, "stalls").await).await;
    assert!(
        detail.starts_with("backlog.0 has stalled: the first delivery") && !detail.contains(';'),
        "{detail}"
    );
    assert!(is_stalled(&dispatcher, "backlog.0", "message_missing").await);
    stuck.printed("intake.0 has stalled: the node that reads it cannot get on").await;
    assert!(finding(&stuck, "stalls").await.unwrap().contains("maxmemory"));
    assert!(is_stalled(&stuck, "intake.0", "reader_stuck").await);
}

#[tokio::test]
async fn a_redis_whose_scripts_may_not_call_time_or_info_is_named() {
    for command in ["TIME", "INFO"] {
        let redis = services::redis_with(&services::redis_options(&format!("rename-command {command} \"\"")));
        let node = Node::spawn(world().with_redis(&redis.url).command(&["serve", "api"]));
        until("the API", async || node.request("GET", "/v1/doctor").send().await.is_ok()).await;
        assert!(finding(&node, "redis_scripts").await.unwrap().contains(&format!("`{command}`")));
    }
}

#[tokio::test]
async fn a_skipped_blocker_frees_its_long_line_among_three_dispatchers() {
    let (world, receiver) = (world(), failing("a0"));
    let node = world.start().await;
    let _others = tokio::join!(world.start_roles(&["dispatcher"]), world.start_roles(&["dispatcher"]));
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    publish(&node, &["a"], 0..301).await;
    publish(&node, &["b"], 0..50).await;
    receiver.gets(51).await;
    let blocked = blocked_key(&node, &webhook, 300).await;
    node.post(&format!("/v1/apps/acme/deliveries/{}/skip", text(&blocked["delivery_id"])), json!({}))
        .await
        .is(200);
    receiver.gets(351).await;
    assert_eq!(by_key(&receiver)["a"], Vec::from_iter(0..301));
}

#[tokio::test]
async fn keys_that_lie_one_after_another_are_served_side_by_side() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::from(200).after(Duration::from_secs(2))));
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"paused": true})).await;
    for keys in Vec::from_iter(0..200).chunks(20) {
        let events =
            keys.iter().flat_map(|key| (0..20).map(move |number| event(&format!("k{key}_"), number)));
        node.post("/v1/apps/acme/events/batch", json!({"events": Vec::from_iter(events)})).await.is(202);
    }
    node.backlog(&webhook, 4000).await;
    node.set_paused(&webhook, false).await;
    receiver.gets(600).await;
    let by_key = by_key(&receiver);
    assert!(by_key.len() > 120, "the first 600 requests were for only {} keys", by_key.len());
    assert!(by_key.values().all(|numbers| numbers.iter().copied().eq(0..numbers.len())));
}

#[tokio::test]
async fn a_failure_pauses_its_webhook_even_if_the_app_has_just_left_the_cache() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::from(500).after(Duration::from_secs(2))));
    let node = world.start().await;
    let fields = json!({"url": receiver.url, "retry_schedule": [], "pause_on_failure": true});
    let webhook = node.webhook("acme", fields).await;
    node.emit("acme", "one").await;
    receiver.gets(1).await;
    // The cache drops an app that has changed, and this one cannot be loaded again.
    let config = format!("{}:{{acme}}:config", world.namespace);
    let app: String = world.redis(&["HGET", &config, "app"]).await;
    world.redis::<()>(&["HSET", &config, "version", "changed", "app", "{}"]).await;
    node.printed("webhook paused").await;
    world.redis::<()>(&["HSET", &config, "app", &app]).await;
    assert!(node.get(&webhook.path).await.is(200)["paused_by_delivery_id"].is_string());
    // The dispatcher loads the app once more, and may do so before this test has mended it.
    until("the delivery to wait, or to be kept as that of an unreadable app", async || {
        let activity = node.get(&format!("{}/activity", webhook.path)).await.is(200);
        let letters = node.list("/v1/dead-letters?reason=unknown_app", "dead_letters").await;
        (activity["waiting"] == 1 && activity["waiting_for"] == "paused") || letters.len() == 1
    })
    .await;
}
