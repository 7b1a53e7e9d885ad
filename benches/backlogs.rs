//! What a backlog costs while it waits, and how soon and how fast it leaves.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hookladder_testkit::{Amqp, Node, Webhook};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::sink::{HANG, Sink};
use crate::support::{SECRET, Stage, add_webhook, load, usage, wait};

/// How long a waiting backlog's cost is watched.
const WATCHED: Duration = Duration::from_secs(60);

struct Scene {
    node: Node,
    amqp: Amqp,
    sink: Sink,
    webhook: Webhook,
    stage: Stage,
}

impl Scene {
    async fn new(status: u16, mut fields: Value) -> Self {
        let (stage, sink) = (Stage::new(), Sink::new(status));
        let node = stage.world.start().await;
        (fields["url"], fields["secret"]) = (sink.url.clone().into(), SECRET.into());
        Self {
            webhook: node.webhook("waiting", fields).await,
            node,
            amqp: stage.world.amqp().await,
            sink,
            stage,
        }
    }

    async fn waiting(&self) -> usize {
        let activity = self.node.get(&format!("{}/activity", self.webhook.path)).await.is(200);
        activity["waiting"].as_u64().unwrap() as usize
    }

    /// Publishes `events`, and waits until each has been sent or is in the backlog.
    async fn fill(&self, events: usize) {
        let before = self.waiting().await + self.sink.requests.load(Relaxed);
        load::over_amqp(&self.amqp, &["waiting".into()], events).await;
        let handled = async || self.waiting().await + self.sink.requests.load(Relaxed) - before;
        wait("the backlog to fill", async || handled().await >= events).await;
    }

    /// When the receiver got its request number `number`, from 1, of those that it accepted.
    async fn arrival(&self, number: usize) -> Instant {
        wait("deliveries", async || self.sink.count() >= number).await;
        self.sink.accepted.lock().unwrap()[number - 1].0
    }

    /// Deliveries a second to a webhook with no backlog, on the same node.
    async fn plain_rate(&self) -> f64 {
        const EVENTS: usize = 40_000;
        let sink = Sink::new(200);
        let (webhook, started) = (add_webhook(&self.node, "plain", &sink.url).await, Instant::now());
        load::over_amqp(&self.amqp, &["plain".into()], EVENTS).await;
        wait("the plain deliveries", async || sink.count() >= EVENTS).await;
        let rate = EVENTS as f64 / started.elapsed().as_secs_f64();
        self.node.delete(&webhook.path).await.is(204);
        rate
    }

    /// The share of a core that `nodes` and the services use over [`WATCHED`].
    async fn watch_cost(&self, nodes: &[&Node]) -> String {
        let services = [self.stage.rabbitmq.process.group_id(), self.stage.redis.process.group_id()];
        let seconds = || {
            let [broker, redis] = services.map(usage::cpu_seconds);
            [nodes.iter().map(|node| usage::cpu_seconds(node.pid())).sum(), broker, redis]
        };
        let before = seconds();
        sleep(WATCHED).await;
        let after = seconds();
        let [nodes, broker, redis] =
            [0, 1, 2].map(|index| (after[index] - before[index]) / WATCHED.as_secs_f64() * 100.0);
        format!(
            "{:.1}% of a core (nodes {nodes:.1}, RabbitMQ {broker:.1}, Redis {redis:.1})",
            nodes + broker + redis
        )
    }

    async fn redis_megabytes(&self) -> f64 {
        let info: String = self.stage.world.redis(&["INFO", "memory"]).await;
        let bytes = info.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap();
        bytes.parse::<f64>().unwrap() / 1e6
    }
}

/// 100,000 deliveries wait because of `fields`, until `change`.
async fn release(name: &str, fields: Value, change: Value) {
    const EVENTS: usize = 100_000;
    let scene = Scene::new(200, fields).await;
    let plain_before = scene.plain_rate().await;
    scene.fill(EVENTS).await;
    let (sent, asked_at) = (scene.sink.count(), Instant::now());
    scene.node.patch(&scene.webhook.path, change).await.is(200);
    let (first, last) = (scene.arrival(sent + 1).await, scene.arrival(EVENTS).await);
    let rate = (EVENTS - sent) as f64 / (last - first).as_secs_f64();
    let plain = f64::midpoint(plain_before, scene.plain_rate().await);
    println!(
        "{name}: the first after {} ms, then {rate:.0} a second, {:.2} of the plain {plain:.0}",
        (first - asked_at).as_millis(),
        rate / plain
    );
}

async fn resume() {
    release("backlogs/resume", json!({"paused": true}), json!({"paused": false})).await;
}

async fn raise() {
    release("backlogs/raise", json!({"rate_limit": 0.01}), json!({"rate_limit": 100_000})).await;
}

/// A receiver with the default timeout of 30 s hangs for ten minutes. It recovers just after a request has
/// begun, which is the worst moment.
async fn recover() {
    let scene = Scene::new(HANG, json!({})).await;
    scene.fill(10_000).await;
    sleep(Duration::from_secs(600)).await;
    let requests = scene.sink.requests.load(Relaxed);
    wait("the next request", async || scene.sink.requests.load(Relaxed) > requests).await;
    let (waiting, recovered_at) = (10_000 - requests - 1, Instant::now());
    scene.sink.status.store(200, Relaxed);
    let [first, last] =
        [scene.arrival(1).await, scene.arrival(waiting).await].map(|at| (at - recovered_at).as_secs_f64());
    println!(
        "backlogs/recover: {requests} requests hung; {waiting} arrived from {first:.1} s to {last:.1} s after the recovery"
    );
}

async fn million() {
    let scene = Scene::new(200, json!({"paused": true})).await;
    let (idle, redis_idle) = (usage::megabytes(scene.node.pid(), "VmRSS"), scene.redis_megabytes().await);
    scene.fill(500_000).await;
    let redis_half = scene.redis_megabytes().await;
    scene.fill(500_000).await;
    // The broker is still writing the last messages to its segments.
    sleep(Duration::from_secs(20)).await;
    let cost = scene.watch_cost(&[&scene.node]).await;
    let (memory, redis) = (usage::megabytes(scene.node.pid(), "VmRSS"), scene.redis_megabytes().await);
    println!(
        "backlogs/million: {cost}; the node has {memory:.0} MB, and had {idle:.0} MB idle; Redis grew by {:.0} MB, and by {:.0} bytes for each of the last 500,000",
        redis - redis_idle,
        (redis - redis_half) * 1e6 / 500_000.0
    );
}

async fn throttled() {
    let scene = Scene::new(200, json!({"rate_limit": 10})).await;
    let second = scene.stage.world.start_roles(&["dispatcher"]).await;
    scene.fill(50_000).await;
    sleep(Duration::from_secs(10)).await;
    let started = Instant::now();
    let cost = scene.watch_cost(&[&scene.node, &second]).await;
    let mut seconds = vec![0; WATCHED.as_secs() as usize];
    for (at, _) in scene.sink.accepted.lock().unwrap().iter().filter(|(at, _)| *at >= started) {
        seconds.get_mut((*at - started).as_secs() as usize).into_iter().for_each(|count| *count += 1);
    }
    let (least, most) = (seconds.iter().min().unwrap(), seconds.iter().max().unwrap());
    println!("backlogs/throttled: {cost}; {least} to {most} requests in each second");
}

pub async fn run() {
    scenarios!("backlogs": resume, raise, throttled, million, recover);
}
