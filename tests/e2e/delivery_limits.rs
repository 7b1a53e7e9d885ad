//! A broker whose policy drops any message that has gone back to its queue more than 20 times, or that limits channels.

use std::time::Duration;

use futures_util::future::join_all;
use hookladder_model::keyring::Keyring;
use hookladder_testkit::proxy::{Mode, Proxy};
use hookladder_testkit::services::RabbitMqOptions;
use hookladder_testkit::{Answer, Node, Receiver, eventually, services, until};
use serde_json::json;

use crate::order::{assert_arrive_in_order, blocked_key, by_key, ordered_webhook, publish};
use crate::services::rabbitmqctl;
use crate::*;

const MORE_THAN_THE_LIMIT: usize = 25;

async fn with_delivery_limit(world: World) -> World {
    let name = &world.namespace;
    let words = ["set_policy", name, &format!("^{name}"), r#"{"delivery-limit":20}"#, "--apply-to", "queues"];
    rabbitmqctl(words.map(String::from).into()).await;
    world
}

#[tokio::test]
async fn a_paused_backlog_is_not_touched_however_often_its_dispatcher_restarts() {
    let (world, receiver) = (with_delivery_limit(world()).await, Receiver::answering(200));
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = api.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    api.emit_many("acme", 0..10).await;
    api.backlog(&webhook, 10).await;
    for _ in 0..MORE_THAN_THE_LIMIT {
        dispatcher.stop().await;
        dispatcher.restart().await;
        until("the reader", async || dispatcher.metric(r#"backlog_deliveries{reason="paused"}"#).await > 0.0)
            .await;
    }
    let amqp = world.amqp().await;
    let first = amqp.channel.basic_get(amqp.name("backlog.0"), Default::default()).await.unwrap().unwrap();
    assert_eq!((first.redelivered, first.message_count), (false, 9));
    drop(amqp);
    api.set_paused(&webhook, false).await;
    api.deliveries(&webhook, "succeeded", 10).await;
}

#[tokio::test]
async fn a_blocked_key_loses_nothing_while_another_is_busy() {
    let world = with_delivery_limit(world()).await;
    let receiver = Receiver::with(|request, _| match request.id() {
        "a0" => 500.into(),
        id if id.starts_with('b') => Answer::from(200).after(Duration::from_millis(700)),
        _ => 200.into(),
    });
    let node = world.start().await;
    let webhook = ordered_webhook(&node, &receiver, json!({"retry_schedule": ["1h"]})).await;
    publish(&node, &["a"], 0..51).await;
    let blocked = blocked_key(&node, &webhook, 50).await;
    for round in 0..MORE_THAN_THE_LIMIT {
        publish(&node, &["b"], round * 2..round * 2 + 2).await;
        node.deliveries(&webhook, "succeeded", round * 2 + 2).await;
    }
    node.post(&format!("/v1/apps/acme/deliveries/{}/skip", text(&blocked["delivery_id"])), json!({}))
        .await
        .is(200);
    receiver.gets(101).await;
    assert_eq!(by_key(&receiver)["a"], Vec::from_iter(0..51));
}

#[tokio::test]
async fn a_retry_outlasts_dispatchers_that_keep_dying_with_it_in_hand() {
    let world = with_delivery_limit(world()).await;
    let (receiver, amqp) = (Receiver::answering(200), world.amqp().await);
    let api = world.start_roles(&["api", "retrier"]).await;
    let webhook = api.webhook("acme", json!({"url": receiver.url})).await;
    let epoch = api.get("/v1/export").await.is(200)["apps"][0]["app"]["created_at"].clone();
    let retry = json!({
        "v": 1, "app_id": "acme", "app_epoch": epoch, "webhook_id": webhook.id, "attempt": 2, "due_at": epoch,
        "sequence": 1, "accepted_at": epoch, "event": {"id": "retried", "type": "a", "data": 1},
    });
    amqp.put("retries", retry.to_string()).await;

    let no_redis = Proxy::to(services::SHARED_REDIS.port);
    no_redis.set(Mode::Cut);
    for _ in 0..MORE_THAN_THE_LIMIT {
        let mut command = world.command(&["serve", "dispatcher"]);
        command.env("HOOKLADDER_REDIS_URL", no_redis.url(&world.redis_url));
        let mut dispatcher = Node::spawn(command);
        until("the retry to be taken", async || amqp.depth("retries").await == 0).await;
        dispatcher.kill();
        until("the retry to be back", async || amqp.depth("retries").await > 0).await;
    }
    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    assert_eq!(receiver.nth(1).await.id(), "retried");
}

#[tokio::test]
async fn ordered_events_that_overflow_the_memory_thirty_times_over_all_arrive_in_order() {
    let world = world().with("MAX_EVENT_BYTES", "64KiB").with("DISPATCHER_BUDGET", "1MiB");
    let (world, receiver) = (with_delivery_limit(world).await, Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    ordered_webhook(&api, &receiver, json!({})).await;
    let padding = "x".repeat(60_000);
    let events =
        (0..150).map(|number| json!({"type": "a", "id": number, "data": ["", number, padding]}).to_string());
    assert!(amqp.publish_all("acme", events).await.unwrap());
    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    assert_arrive_in_order(&receiver, &[""], 0..150).await;
}

#[tokio::test]
async fn the_journal_outlasts_inspections_that_keep_failing() {
    let mut world = with_delivery_limit(world()).await;
    let (mut node, key) = (world.start_roles(&["api"]).await, world.get("ENCRYPTION_KEY").to_owned());
    node.app("acme").await;
    node.stop().await;
    world.forget("*").await;

    // A node with another key reads the journal again and again, and each time leaves a new mark in Redis.
    world.set("ENCRYPTION_KEY", Keyring::generate_key());
    let (mut node, marks) =
        (Node::spawn(world.command(&["serve", "api"])), format!("{}:{{_all}}:journal", world.namespace));
    let mut last: Option<String> = None;
    for _ in 0..MORE_THAN_THE_LIMIT {
        let changed =
            async || Some(world.redis(&["HGET", &marks, "inspection"]).await).filter(|mark| *mark != last);
        last = eventually("another inspection", changed).await;
    }
    node.stop().await;
    world.set("ENCRYPTION_KEY", key);
    world.start_roles(&["api"]).await.get("/v1/apps/acme").await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
async fn more_backlogs_are_served_than_a_connection_has_channels() {
    let options = RabbitMqOptions { config: "channel_max = 64".into(), ..services::rabbitmq_options() };
    let (mut rabbitmq, receiver) = (services::rabbitmq_with(&options), Receiver::answering(200));
    let world = World::on(BINARY, &rabbitmq.url, &services::SHARED_REDIS.url).short_ladder();
    let (node, mut webhooks) = (world.start().await, Vec::new());
    for _ in 0..100 {
        webhooks.push(
            node.webhook("acme", json!({"url": receiver.url, "paused": true, "rate_limit": 0.05})).await,
        );
    }
    node.emit_many("acme", 0..3).await;
    join_all(webhooks.iter().map(|webhook| node.backlog(webhook, 3))).await;
    join_all(webhooks[..20].iter().map(|webhook| node.set_paused(webhook, false))).await;
    receiver.gets(20).await;

    // Each of them keeps its channel until its next turn.
    join_all(webhooks[20..].iter().map(|webhook| node.set_paused(webhook, false))).await;
    let amqp = world.amqp().await;
    until("a channel for each", async || {
        let queues = Vec::from_iter((0..100).map(|number| format!("backlog.{number}")));
        join_all(queues.iter().map(|queue| amqp.consumers(queue))).await.into_iter().sum::<u32>() > 64
    })
    .await;
    join_all(webhooks.iter().map(|webhook| node.patch(&webhook.path, json!({"rate_limit": null})))).await;
    receiver.gets(300).await;
    rabbitmq.process.kill();
}
