//! One node of a RabbitMQ cluster dies, and stays dead.

use std::time::Duration;

use hookladder_testkit::proxy::{Mode, Proxy};
use hookladder_testkit::{Answer, Cluster, Node, Receiver, services, until};
use lapin::options::QueueDeclareOptions;
use serde_json::json;

use crate::journal::settled;
use crate::order::{ordered_webhook, publish};
use crate::order_faults::first_arrivals;
use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn backlogs_that_are_draining_arrive_whole_and_ordered_ones_in_order() {
    let (mut cluster, keys) = (Cluster::start(), ["a", "b", "c", "d"]);
    let world = World::on(BINARY, &cluster.url(), &services::SHARED_REDIS.url).short_ladder();
    let slow = || Receiver::with(|_, _| Answer::from(200).after(Duration::from_millis(400)));
    let (node, ordered, plain) = (world.start().await, slow(), slow());
    let webhooks = [
        ordered_webhook(&node, &ordered, json!({"paused": true})).await,
        node.webhook("acme", json!({"url": plain.url, "paused": true, "max_in_flight": 4})).await,
    ];
    publish(&node, &keys, 0..50).await;
    for webhook in &webhooks {
        node.backlog(webhook, 200).await;
        node.set_paused(webhook, false).await;
    }
    ordered.gets(30).await;
    cluster.brokers[0].process.kill();

    until("all to arrive", async || ordered.ids().len() == 200 && plain.ids().len() == 200).await;
    assert!(keys.iter().all(|key| first_arrivals(&ordered, key) == Vec::from_iter(0..50)));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_its_consumers_held_goes_on_be_it_large_events_or_the_journal() {
    let (mut cluster, receiver) = (Cluster::start(), Receiver::answering(200));
    let world = World::on(BINARY, &cluster.url(), &services::SHARED_REDIS.url).short_ladder();
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    let webhook = api.webhook("acme", json!({"url": receiver.url})).await;
    for id in 0..400 {
        amqp.publish("acme", json!({"type": "a", "id": id, "data": "x".repeat(200_000)}).to_string()).await;
    }

    // This dispatcher cannot reach Redis, so it holds all that fits its memory.
    let (no_redis, mut command) =
        (Proxy::to(services::SHARED_REDIS.port), world.command(&["serve", "dispatcher"]));
    no_redis.set(Mode::Cut);
    command.env("HOOKLADDER_REDIS_URL", no_redis.url(&world.redis_url));
    let (mut dispatcher, mut depths) = (Node::spawn(command), Vec::new());
    until("the queue's depth to settle", async || {
        depths.insert(0, amqp.depth("intake.0").await);
        depths[0] < 400 && depths.iter().take_while(|depth| **depth == depths[0]).count() >= 100
    })
    .await;
    // This stands for a node that is reading the journal, with the lock that version 0.2.0 takes for that.
    let (channel, lock) = (&amqp.channel, amqp.name("journal.lock"));
    until("the lock", async || {
        channel
            .queue_declare(lock.clone(), QueueDeclareOptions::exclusive(), Default::default())
            .await
            .is_ok()
    })
    .await;
    let _reader = channel
        .basic_consume(amqp.name("journal"), "".into(), Default::default(), Default::default())
        .await
        .unwrap();
    cluster.brokers[0].process.kill();
    dispatcher.kill();

    world.forget("*").await;
    settled(&api, &webhook.path).await.is(200);
    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    until("all to arrive", async || receiver.ids().len() == 400).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn history_gets_no_gap_while_its_queue_elects_a_leader() {
    let (mut cluster, receiver) = (Cluster::start(), Receiver::answering(200));
    let world =
        World::on(BINARY, &cluster.url(), &services::SHARED_REDIS.url).short_ladder().with_database().await;
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "paused": true, "rate_limit": 200})).await;
    node.emit_many("acme", 0..1000).await;
    node.backlog(&webhook, 1000).await;
    node.set_paused(&webhook, false).await;
    receiver.gets(200).await;
    cluster.brokers[0].process.kill();

    until("usage to count all", async || node.get("/v1/usage").await.json["usage"][0]["succeeded"] == 1000)
        .await;
    assert!(!node.log().contains("history gets a gap"));
}
