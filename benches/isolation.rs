//! The delay that others' trouble causes to a healthy webhook that gets 100 events a second.
//! After each scenario the trouble ends, and every delivery must then arrive or be a dead letter.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hookladder_testkit::{Amqp, Node};
use serde_json::json;
use tokio::time::sleep;

use crate::support::sink::{HANG, Sink};
use crate::support::{SECRET, Stage, add_webhook, load, summary, wait};

const MEASURED: Duration = Duration::from_secs(15);

struct Scene {
    node: Node,
    amqp: Amqp,
    healthy: Sink,
    troubled: Sink,
    stage: Stage,
}

impl Scene {
    async fn new(troubled_status: u16) -> Self {
        Self::on(Stage::new(), troubled_status).await
    }

    async fn on(stage: Stage, troubled_status: u16) -> Self {
        let (node, healthy) = (stage.world.start().await, Sink::new(200));
        add_webhook(&node, "healthy", &healthy.url).await;
        Self { node, amqp: stage.world.amqp().await, healthy, troubled: Sink::new(troubled_status), stage }
    }

    /// Publishes to the app `troubled`, and waits until the events are off the intake queue.
    async fn burden(&self, events: usize) {
        load::over_amqp(&self.amqp, &["troubled".into()], events).await;
        wait("the intake", async || self.node.metric("events_dispatched").await >= events as f64).await;
    }

    /// Returns how many events were published.
    async fn measure(&self, name: &str, during: impl Future<Output = ()>) -> usize {
        let published = load::beside(&self.node, &["healthy".into()], 100, during).await;
        wait("the healthy webhook", async || self.healthy.count() >= published).await;
        println!("{name}: {}", summary(&self.healthy.latencies()));
        published
    }

    async fn recover(&self, name: &str, deliveries: usize) {
        let (started, _) = (Instant::now(), self.troubled.status.store(200, Relaxed));
        let dead = async || self.node.metric("dead_letters_total").await as usize;
        wait("every delivery to end", async || self.troubled.count() + dead().await >= deliveries).await;
        let (delivered, seconds) = (self.troubled.count(), started.elapsed().as_secs());
        println!(
            "{name}: {seconds} s after recovery, of {deliveries}: {delivered} delivered, {} dead",
            dead().await
        );
    }
}

async fn backlog() {
    let name = "isolation/backlog";
    let scene = Scene::new(HANG).await;
    add_webhook(&scene.node, "troubled", &scene.troubled.url).await;
    load::over_amqp(&scene.amqp, &["troubled".into()], 2000).await;
    scene.measure(name, sleep(MEASURED)).await;
    scene.recover(name, 2000).await;
}

async fn sibling() {
    let name = "isolation/sibling";
    let scene = Scene::new(HANG).await;
    add_webhook(&scene.node, "healthy", &scene.troubled.url).await;
    let published = scene.measure(name, sleep(MEASURED)).await;
    scene.recover(name, published).await;
}

async fn thousand() {
    beside_a_thousand("isolation/thousand", Stage::new()).await;
}

async fn small_pool() {
    let mut stage = Stage::new();
    stage.world.set("MAX_BACKLOGS", 100);
    beside_a_thousand("isolation/small_pool", stage).await;
}

async fn beside_a_thousand(name: &str, stage: Stage) {
    let scene = Scene::on(stage, HANG).await;
    for _ in 0..1000 {
        add_webhook(&scene.node, "troubled", &scene.troubled.url).await;
    }
    scene.burden(20).await;
    // It spans the moment when their first attempts all time out.
    scene.measure(name, sleep(Duration::from_secs(35))).await;
    scene.recover(name, 20_000).await;
}

async fn storm() {
    let name = "isolation/storm";
    let mut scene = Scene::new(500).await;
    scene
        .node
        .webhook("troubled", json!({"url": scene.troubled.url, "secret": SECRET, "retry_schedule": ["1m"]}))
        .await;
    scene.burden(100_000).await;
    wait("the first attempts", async || scene.troubled.requests.load(Relaxed) >= 100_000).await;
    // With no retrier, they gather until all are due.
    scene.node.stop().await;
    scene.node = scene.stage.world.start_roles(&["api", "dispatcher"]).await;
    assert_eq!(scene.troubled.requests.load(Relaxed), 100_000, "some retries fell due too soon");
    wait("the storm to gather", async || scene.amqp.depth("due").await >= 100_000).await;
    scene.troubled.status.store(200, Relaxed);
    let (_retrier, started) = (scene.stage.world.start_roles(&["retrier"]).await, Instant::now());
    scene.measure(name, wait("the storm to pass", async || scene.troubled.count() >= 100_000)).await;
    println!("{name}: {} retries delivered in {} s", scene.troubled.count(), started.elapsed().as_secs());
}

async fn replay() {
    let name = "isolation/replay";
    let scene = Scene::new(500).await;
    let fields = json!({"url": scene.troubled.url, "secret": SECRET, "retry_schedule": []});
    scene.node.webhook("troubled", fields).await;
    scene.burden(100_000).await;
    wait("the dead letters", async || scene.node.metric("dead_letters_total").await >= 100_000.0).await;
    // Their `delivery.failed` events queued up behind the burst.
    wait("the intake", async || scene.amqp.depth("intake.0").await == 0).await;
    scene.troubled.status.store(200, Relaxed);
    let started = Instant::now();
    scene.node.post("/v1/dead-letters/replay", json!({})).await.is(202);
    scene.measure(name, wait("the replay to end", async || scene.troubled.count() >= 100_000)).await;
    println!(
        "{name}: {} replayed and delivered in {} s",
        scene.troubled.count(),
        started.elapsed().as_secs()
    );
}

pub async fn run() {
    scenarios!("isolation": backlog, sibling, thousand, small_pool, storm, replay);
}
