//! How fast ordered webhooks are served, and what a blocked key costs the others.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hookladder_testkit::{Amqp, Node, Receiver, Request, Webhook};
use serde_json::{Value, json};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::support::sink::Sink;
use crate::support::{SECRET, Stage, load, percentile, summary, wait};

struct Scene {
    node: Node,
    amqp: Amqp,
    stage: Stage,
}

impl Scene {
    async fn new() -> Self {
        let stage = Stage::new();
        Self { node: stage.world.start().await, amqp: stage.world.amqp().await, stage }
    }

    async fn webhook(&self, app: &str, sink: &Sink, mut fields: Value) -> Webhook {
        (fields["url"], fields["secret"]) = (sink.url.clone().into(), SECRET.into());
        self.node.webhook(app, fields).await
    }

    /// Publishes `events` to `app`, with `keys` ordering keys in turn.
    async fn publish(&self, app: &str, events: usize, keys: usize) {
        load::over_amqp_with(&self.amqp, &[app.into()], events, |index| load::event_with_key(index % keys))
            .await;
    }

    /// Deliveries a second, from the first publish to the last arrival.
    async fn rate(&self, app: &str, sink: &Sink, events: usize, keys: usize) -> f64 {
        let (before, started) = (sink.count(), Instant::now());
        self.publish(app, events, keys).await;
        wait("the deliveries", async || sink.count() >= before + events).await;
        events as f64 / started.elapsed().as_secs_f64()
    }
}

/// An ordered and an unordered webhook take turns, and each pair of turns gives a ratio.
async fn keys() {
    let (scene, sink) = (Scene::new().await, Sink::new(200));
    scene.webhook("ordered", &sink, json!({"ordered": true})).await;
    scene.webhook("plain", &sink, json!({})).await;
    let (mut rates, mut ratios) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let plain = scene.rate("plain", &sink, 40_000, 1000).await;
        let ordered = scene.rate("ordered", &sink, 40_000, 1000).await;
        rates.push(ordered);
        ratios.push(ordered / plain);
    }
    let [least, median, most] = [0.0, 0.5, 1.0].map(|fraction| percentile(&ratios, fraction));
    println!(
        "order/keys: {:.0} a second, {median:.2} × unordered ({least:.2} to {most:.2}); {} deliveries had to wait",
        percentile(&rates, 0.5),
        scene.node.metric("postponed_total").await
    );
}

async fn one_key() {
    let (scene, sink) = (Scene::new().await, Sink::new(200));
    scene.webhook("ordered", &sink, json!({"ordered": true})).await;
    println!("order/one_key: {:.0} a second", scene.rate("ordered", &sink, 20_000, 1).await);
}

/// The first delivery of one key fails, and 100,000 wait behind it. Twenty other keys get 50 events a second.
async fn blocked() {
    const BLOCKED: usize = 100_000;
    let (scene, sink) = (Scene::new().await, Sink::new(500));
    let webhook = scene.webhook("ordered", &sink, json!({"ordered": true, "retry_schedule": ["1h"]})).await;
    let (node, activity) = (&scene.node, format!("{}/activity", webhook.path));
    let blocked_keys =
        async || node.get(&format!("{}/blocked-keys", webhook.path)).await.is(200)["blocked_keys"].clone();
    let waiting = async || node.get(&activity).await.is(200)["waiting"].as_u64().unwrap() as usize;
    scene.publish("ordered", 1 + BLOCKED, 1).await;
    wait("the backlog", async || waiting().await >= BLOCKED).await;

    sink.status.store(200, Relaxed);
    let stop = CancellationToken::new();
    let publish = |index: usize| {
        let api = (**node).clone();
        async move { load::post_body(&api, "/v1/apps/ordered/events", load::event_with_key(1 + index % 20)).await }
    };
    let measuring = async {
        sleep(Duration::from_secs(20)).await;
        stop.cancel();
    };
    let (published, ()) = tokio::join!(load::steadily(50, &stop, publish), measuring);
    wait("the free keys", async || sink.count() >= published).await;
    println!("order/blocked: the free keys had {}", summary(&sink.latencies()));

    // How long after Retry now a blocked key's next delivery arrives.
    let unblock = async |blocker: &Value| {
        let (before, asked_at) = (sink.count(), Instant::now());
        let id = blocker["delivery_id"].as_str().unwrap();
        node.post(&format!("/v1/apps/ordered/deliveries/{id}/retry"), json!({})).await.is(202);
        wait("the key to move on", async || sink.count() >= before + 2).await;
        asked_at.elapsed().as_millis()
    };
    sink.status.store(500, Relaxed);
    for _ in 0..10 {
        load::post_body(node, "/v1/apps/ordered/events", load::event_with_key(1)).await;
    }
    wait("a second blocked key", async || waiting().await >= BLOCKED + 9).await;
    sink.status.store(200, Relaxed);
    let blockers = blocked_keys().await;
    println!(
        "order/blocked: a key with 9 waiting moved on {} ms after Retry now",
        unblock(&blockers[1]).await
    );
    wait("the short line", async || sink.count() >= published + 10).await;
    println!("order/blocked: the key with 100,000 waiting moved on after {} ms", unblock(&blockers[0]).await);
    let started = Instant::now();
    wait("the long line", async || sink.count() >= published + 11 + BLOCKED).await;
    println!(
        "order/blocked: it then drained at {:.0} a second",
        BLOCKED as f64 / started.elapsed().as_secs_f64()
    );
}

/// 500 keys with 20 events each wait for a receiver that takes 2 s. They lie key by key, or with the keys in turn.
async fn key_by_key() {
    let mut arrived = Vec::new();
    for key_of in [|index| index / 20, |index| index % 500] {
        let (scene, sink) = (Scene::new().await, Sink::with(200, Duration::from_secs(2), None));
        let webhook = scene.webhook("ordered", &sink, json!({"ordered": true, "paused": true})).await;
        let event = |index: usize| load::event_with_key(key_of(index));
        load::over_amqp_with(&scene.amqp, &["ordered".into()], 10_000, event).await;
        scene.node.backlog(&webhook, 10_000).await;
        scene.node.set_paused(&webhook, false).await;
        sleep(Duration::from_secs(60)).await;
        arrived.push(sink.count());
    }
    println!(
        "order/key_by_key: in a minute, {} arrived key by key and {} with the keys in turn",
        arrived[0], arrived[1]
    );
}

fn batch(key: &str, count: usize) -> Value {
    let event =
        |number| json!({"type": "a", "id": format!("{key}{number}"), "ordering_key": key, "data": number});
    json!({"events": Vec::from_iter((0..count).map(event))})
}

/// The longest time between two of `requests`, or between `start` and the first.
fn longest_pause(start: Instant, requests: &[Request]) -> Duration {
    let times = Vec::from_iter([start].into_iter().chain(requests.iter().map(|request| request.at)));
    times.windows(2).map(|pair| pair[1].saturating_duration_since(pair[0])).max().unwrap()
}

/// How long a key that may go stands idle, counted from the API's answer.
async fn idle() {
    let scene = Scene::new().await;
    let (node, receivers) = (&scene.node, Vec::from_iter((0..20).map(|_| Receiver::answering(200))));
    let add = |receiver: &Receiver| {
        node.webhook("many", json!({"url": receiver.url, "ordered": true, "paused": true}))
    };
    node.app("many").await;
    let (webhooks, mut pauses) = (join_all(receivers.iter().map(add)).await, Vec::new());
    for round in 0..5 {
        node.post("/v1/apps/many/events/batch", batch(&format!("k{round}_"), 12)).await.is(202);
        join_all(webhooks.iter().map(|webhook| node.backlog(webhook, 12))).await;
        let resume = async |(webhook, receiver): (&Webhook, &Receiver)| {
            node.set_paused(webhook, false).await;
            longest_pause(Instant::now(), &receiver.gets(12 * (round + 1)).await[12 * round..])
        };
        pauses.extend(join_all(webhooks.iter().zip(&receivers).map(resume)).await);
        join_all(webhooks.iter().map(|webhook| node.set_paused(webhook, true))).await;
    }
    println!(
        "order/idle: twenty webhooks are resumed together; the longest pause of each: {}",
        summary(&pauses)
    );

    let (world, mut pauses) = (&scene.stage.world, Vec::new());
    let _others = tokio::join!(world.start_roles(&["dispatcher"]), world.start_roles(&["dispatcher"]));
    for app in (0..10).map(|round| format!("skip{round}")) {
        let receiver = Receiver::with(|request, _| if request.id() == "a0" { 500 } else { 200 }.into());
        let fields = json!({"url": receiver.url, "ordered": true, "retry_schedule": ["1h"]});
        let webhook = node.webhook(&app, fields).await;
        for events in [batch("a", 301), batch("b", 50)] {
            node.post(&format!("/v1/apps/{app}/events/batch"), events).await.is(202);
        }
        receiver.gets(51).await;
        let blocked = node.get(&format!("{}/blocked-keys", webhook.path)).await.is(200);
        let id = blocked["blocked_keys"][0]["delivery_id"].as_str().unwrap();
        node.post(&format!("/v1/apps/{app}/deliveries/{id}/skip"), json!({})).await.is(200);
        pauses.push(longest_pause(Instant::now(), &receiver.gets(351).await[51..]));
    }
    println!("order/idle: a blocker with 300 behind it is skipped; the longest pause: {}", summary(&pauses));
}

pub async fn run() {
    scenarios!("order": keys, one_key, blocked, key_by_key, idle);
}
