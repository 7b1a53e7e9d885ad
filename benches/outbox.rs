//! The outbox relay: its rate, its delay, its cost when idle, and whether its table slows down.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hookladder_testkit::database::{connect, sql};
use hookladder_testkit::services::{self, Postgres};
use hookladder_testkit::{Node, tools, usage};
use serde_json::Value;

use crate::support::sink::Sink;
use crate::support::{Stage, add_webhook, load, summary, wait};

const APPS: usize = 1000;
const ROWS: usize = 100_000;

struct Outbox {
    relay: Node,
    node: Node,
    postgres: Postgres,
    _stage: Stage,
}

/// The `data` of a usual event.
fn data() -> String {
    let event = String::from_utf8(load::event()).unwrap();
    event.split_once(r#""data":"#).unwrap().1.strip_suffix('}').unwrap().to_owned()
}

impl Outbox {
    async fn start() -> Self {
        let (stage, postgres) = (Stage::new(), services::postgres());
        let (world, node) = (&stage.world, stage.world.start().await);
        sql(&postgres.url, &tools::run(world.command(&["relay", "schema"]), "").await).await;
        let mut relay = Node::spawn(world.command(&[
            "relay",
            "--from",
            &postgres.url,
            "--api-url",
            &node.url,
            "--token",
            node.token(),
        ]));
        relay.ready().await;
        Self { relay, node, postgres, _stage: stage }
    }

    /// Commits [`ROWS`] rows at once, and returns when that was and how long they took to leave the table.
    async fn pass(&self, data: &str) -> (Instant, Duration) {
        let before = self.relay.metric("relay_published_total").await;
        let insert = format!(
            "INSERT INTO webhook_outbox (app, type, data) SELECT 'app' || n % {APPS}, 'a', '{data}' FROM generate_series(1, {ROWS}) AS n"
        );
        sql(&self.postgres.url, &insert).await;
        let started = Instant::now();
        wait("the rows to go", async || {
            self.relay.metric("relay_published_total").await >= before + ROWS as f64
        })
        .await;
        (started, started.elapsed())
    }

    /// Percent of a core, in the relay and in PostgreSQL. Each of the server's processes is in a group of its own.
    async fn idle_cost(&self) -> [f64; 2] {
        const WATCHED: Duration = Duration::from_secs(20);
        let backends =
            sql(&self.postgres.url, "SELECT pid FROM pg_stat_activity WHERE application_name = 'hookladder'")
                .await;
        let read = || [self.relay.pid(), backends[0].parse().unwrap()].map(usage::cpu_seconds);
        let before = read();
        tokio::time::sleep(WATCHED).await;
        std::array::from_fn(|index| (read()[index] - before[index]) * 100.0 / WATCHED.as_secs_f64())
    }
}

fn per_second(took: Duration) -> f64 {
    ROWS as f64 / took.as_secs_f64()
}

async fn rate() {
    let (outbox, sink) = (Outbox::start().await, Sink::new(200));
    stream::iter(0..APPS)
        .for_each_concurrent(32, async |app| {
            drop(add_webhook(&outbox.node, &format!("app{app}"), &sink.url).await)
        })
        .await;
    let (started, took) = outbox.pass(&data()).await;
    wait("the deliveries", async || sink.count() >= ROWS).await;
    println!(
        "outbox/rate: {:.0} rows a second over {APPS} apps, and {:.0} a second until all had arrived",
        per_second(took),
        per_second(started.elapsed())
    );
}

async fn latency() {
    let (outbox, sink) = (Outbox::start().await, Sink::new(200));
    add_webhook(&outbox.node, "app", &sink.url).await;
    let connection = connect(&outbox.postgres.url).await;
    for _ in 0..200 {
        connection
            .batch_execute(&format!(
                "INSERT INTO webhook_outbox (app, type, data) VALUES ('app', 'a', '{}')",
                data()
            ))
            .await
            .unwrap();
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..200))).await;
    }
    wait("the deliveries", async || sink.count() >= 200).await;
    let [relay, database] = outbox.idle_cost().await;
    println!("outbox/latency: from the insert to the receiver, {}", summary(&sink.latencies()));
    println!(
        "outbox/latency: idle, the relay takes {relay:.2}% of a core and its database connection {database:.2}%"
    );
}

/// The apps have no webhooks, which leaves more of the machine to the table.
async fn million() {
    let (outbox, mut rates) = (Outbox::start().await, Vec::new());
    stream::iter(0..APPS)
        .for_each_concurrent(32, async |app| drop::<Value>(outbox.node.app(&format!("app{app}")).await))
        .await;
    for _ in 0..10 {
        rates.push(per_second(outbox.pass(r#"{"id": 7}"#).await.1).round());
    }
    let [relay, database] = outbox.idle_cost().await;
    println!(
        "outbox/million: rows a second for each {ROWS}: {rates:?}; then idle {relay:.2}% and {database:.2}% of a core"
    );
}

pub async fn run() {
    scenarios!("outbox": rate, latency, million);
}
