//! What the benchmarks have in common. Each starts private services and the release binary, and
//! talks only to listeners of its own on loopback.

pub mod load;
mod orders;
pub mod relay;
pub mod sink;

use std::time::Duration;

use hookladder_testkit::services::{Postgres, RabbitMq, Redis};
pub use hookladder_testkit::usage;
use hookladder_testkit::{Api, World, services};
use serde_json::json;

pub const BINARY: &str = env!("CARGO_BIN_EXE_hookladder");
pub const SECRET: &str = "whsec_YSBiZW5jaG1hcmsncyBzaWduaW5nIGtleSEh";

/// The variable `BINARY` names another build to run a scenario on.
pub fn binary() -> String {
    std::env::var("BINARY").unwrap_or_else(|_| BINARY.into())
}

/// New services, so that no run inherits another's queues or keys.
pub struct Stage {
    pub world: World,
    pub rabbitmq: RabbitMq,
    pub redis: Redis,
    postgres: Option<Postgres>,
}

impl Stage {
    pub fn new() -> Self {
        let (rabbitmq, redis) = (services::rabbitmq(), services::redis());
        Self { world: World::on(binary(), &rabbitmq.url, &redis.url), rabbitmq, redis, postgres: None }
    }

    pub fn add_database(&mut self) {
        self.world.set("DATABASE_URL", &self.postgres.insert(services::postgres()).url);
    }

    /// Processor seconds so far: the sender's, RabbitMQ's, Redis's and the benchmark's own.
    pub fn cpu_seconds(&self, sender: u32) -> [f64; 4] {
        let ids = [sender, self.rabbitmq.process.group_id(), self.redis.process.group_id()];
        let [sender, broker, redis] = ids.map(usage::cpu_seconds);
        [sender, broker, redis, usage::own_cpu_seconds()]
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.rabbitmq.process.kill();
        self.redis.process.kill();
    }
}

pub async fn add_webhook(api: &Api, app: &str, url: &str) -> hookladder_testkit::Webhook {
    api.webhook(app, json!({"url": url, "secret": SECRET})).await
}

pub fn percentile<T: Copy + PartialOrd>(values: &[T], fraction: f64) -> T {
    let mut sorted = values.to_vec();
    sorted.sort_by(|a, b| a.partial_cmp(b).unwrap());
    sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
}

pub fn summary(latencies: &[Duration]) -> String {
    let [p50, p99, max] =
        [0.5, 0.99, 1.0].map(|fraction| percentile(latencies, fraction).as_secs_f64() * 1000.0);
    format!("p50 {p50:.1} ms, p99 {p99:.1} ms, max {max:.1} ms, of {}", latencies.len())
}

/// Polls until `check` holds, for longer than a test would.
pub async fn wait(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !check().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(900), polling).await.expect(what);
}

/// Waits until the database has so many deliveries that succeeded.
pub async fn wait_for_history(api: &Api, deliveries: usize) {
    wait("the history", async || api.get("/v1/usage").await.json["usage"][0]["succeeded"] == deliveries)
        .await;
}

/// Microseconds for each delivery between two readings of [`Stage::cpu_seconds`].
pub fn micros_each(before: [f64; 4], after: [f64; 4], deliveries: usize) -> [f64; 4] {
    std::array::from_fn(|index| (after[index] - before[index]) * 1e6 / deliveries as f64)
}

pub fn describe_micros([sender, broker, redis, bench]: [f64; 4]) -> String {
    format!(
        "µs each: sender {sender:.0}, RabbitMQ {broker:.0}, Redis {redis:.0}, load and receiver {bench:.0}"
    )
}
