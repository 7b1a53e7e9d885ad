//! What a burst costs a quiet app that gets 50 events a second, and how fast the burst itself is served.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_amqp::names::IntakeQueue;
use hookladder_testkit::Node;
use serde_json::json;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::support::sink::Sink;
use crate::support::{SECRET, Stage, load, summary, wait};

/// Of each bursting app.
const EVENTS: usize = 100_000;
const WEBHOOKS: usize = 5;

struct Scene {
    node: Node,
    quiet: Sink,
    /// Each bursting app, with the receiver of all its webhooks.
    busy: Vec<(String, Sink)>,
    stage: Stage,
}

impl Scene {
    async fn new(apps: usize) -> Self {
        Self::with(Vec::from_iter((0..apps).map(|number| format!("busy{number}"))), false).await
    }

    async fn with(busy_apps: Vec<String>, ordered: bool) -> Self {
        let (stage, quiet) = (Stage::new(), Sink::new(200));
        let node = stage.world.start().await;
        let fields = |sink: &Sink| json!({"url": sink.url, "secret": SECRET, "ordered": ordered});
        node.webhook("quiet", fields(&quiet)).await;
        let busy = Vec::from_iter(busy_apps.into_iter().map(|app| (app, Sink::new(200))));
        for (app, sink) in &busy {
            for _ in 0..WEBHOOKS {
                node.webhook(app, fields(sink)).await;
            }
        }
        Self { node, quiet, busy, stage }
    }

    fn delivered(&self) -> usize {
        self.busy.iter().map(|(_, sink)| sink.count()).sum()
    }

    async fn publish_over_amqp(&self) {
        let apps = Vec::from_iter(self.busy.iter().map(|(app, _)| app.clone()));
        load::over_amqp(&self.stage.world.amqp().await, &apps, apps.len() * EVENTS).await;
    }

    /// Runs `publish`, and measures until it has ended and `deliveries` of its events have arrived.
    async fn measure(&self, name: &str, deliveries: usize, publish: impl Future<Output = ()>) {
        let (mut started, mut rate) = (Instant::now(), 0.0);
        let (stop, confirms) = (CancellationToken::new(), Arc::new(Mutex::new(Vec::new())));
        let burst = async {
            sleep(Duration::from_secs(1)).await;
            started = Instant::now();
            publish.await;
            wait("the burst", async || self.delivered() >= deliveries).await;
            rate = self.delivered() as f64 / started.elapsed().as_secs_f64();
            stop.cancel();
        };
        let publish_quietly = |_| {
            let (api, confirms, asked_at) = ((*self.node).clone(), confirms.clone(), Instant::now());
            async move {
                load::post(&api, "quiet").await;
                confirms.lock().unwrap().push(asked_at.elapsed());
            }
        };
        let (published, ()) = tokio::join!(load::steadily(50, &stop, publish_quietly), burst);
        wait("the quiet app", async || self.quiet.count() >= published).await;
        let arrivals = self.quiet.accepted.lock().unwrap().clone();
        let published_within = |range: std::ops::Range<Instant>| {
            let within = arrivals.iter().filter(|(at, age)| range.contains(&(*at - *age)));
            summary(&Vec::from_iter(within.map(|(_, age)| *age)))
        };
        let second = started + Duration::from_secs(1);
        println!("{name}: the burst had {rate:.0} deliveries a second");
        println!("  the quiet app, in all:       {}", published_within(started..Instant::now()));
        println!("  in the first second:         {}", published_within(started..second));
        println!("  after it:                    {}", published_within(second..Instant::now()));
        println!("  its wait for the 202:        {}", summary(&confirms.lock().unwrap()));
    }
}

async fn amqp() {
    let scene = Scene::new(1).await;
    scene.measure("lanes/amqp", EVENTS * WEBHOOKS, scene.publish_over_amqp()).await;
}

async fn http() {
    let scene = Scene::new(1).await;
    scene.measure("lanes/http", EVENTS * WEBHOOKS, load::in_batches(&scene.node, "busy0", EVENTS)).await;
}

/// It ends once all events are published and a tenth of them delivered.
async fn ten() {
    let scene = Scene::new(10).await;
    scene.measure("lanes/ten", EVENTS * WEBHOOKS, scene.publish_over_amqp()).await;
    let counts = Vec::from_iter(scene.busy.iter().map(|(_, sink)| sink.count()));
    println!(
        "  each bursting app had {} to {} deliveries",
        counts.iter().min().unwrap(),
        counts.iter().max().unwrap()
    );
}

/// Both apps are ordered, and have the same ordered queue. The burst has 20,000 events with 1,000 keys.
async fn ordered() {
    let shares_queue = |app: &String| IntakeQueue::ordered_for(app) == IntakeQueue::ordered_for("quiet");
    let apps = Vec::from_iter((0..).map(|number| format!("busy{number}")).find(shares_queue));
    let (scene, events) = (Scene::with(apps.clone(), true).await, EVENTS / 5);
    let amqp = scene.stage.world.amqp().await;
    let publish = load::over_amqp_with(&amqp, &apps, events, |index| load::event_with_key(index % 1000));
    scene.measure("lanes/ordered", events * WEBHOOKS, publish).await;
}

pub async fn run() {
    scenarios!("lanes": amqp, http, ten, ordered);
}
