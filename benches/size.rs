//! Memory when idle and under a backlog, and what stays in Redis.

use std::time::{Duration, Instant};

use crate::support::sink::Sink;
use crate::support::{Stage, add_webhook, describe_micros, load, micros_each, usage, wait};

async fn idle() {
    let stage = Stage::new();
    let node = stage.world.start().await;
    tokio::time::sleep(Duration::from_secs(15)).await;
    println!("size/idle: {:.1} MB with all roles", usage::megabytes(node.pid(), "VmRSS"));
}

async fn redis() {
    let (stage, sink) = (Stage::new(), Sink::new(200));
    let (world, mut used) = (&stage.world, Vec::new());
    let (node, amqp) = (world.start().await, world.amqp().await);
    add_webhook(&node, "acme", &sink.url).await;
    for total in [50_000, 250_000] {
        load::over_amqp(&amqp, &["acme".into()], total - sink.count()).await;
        wait("the deliveries", async || sink.count() >= total).await;
        world.quiet().await;
        let info: redis::InfoDict = world.redis(&["INFO", "memory"]).await;
        used.push(info.get::<f64>("used_memory").unwrap());
    }
    println!("size/redis: {:.0} bytes for each delivered event", (used[1] - used[0]) / 200_000.0);
}

/// Prints how fast a node drains a queue of one app's `events`.
async fn drain(name: &str, events: usize, idle_apps: &[&str]) {
    let (stage, sink) = (Stage::new(), Sink::new(200));
    let api = stage.world.start_roles(&["api"]).await;
    for app in ["acme"].iter().chain(idle_apps) {
        add_webhook(&api, app, &sink.url).await;
    }
    drop(api);
    load::over_amqp(&stage.world.amqp().await, &["acme".into()], events).await;
    let (started, node) = (Instant::now(), stage.world.start().await);
    let before = stage.cpu_seconds(node.pid());
    wait("the backlog to drain", async || sink.count() >= events).await;
    let (rate, peak) =
        (events as f64 / started.elapsed().as_secs_f64(), usage::megabytes(node.pid(), "VmHWM"));
    let micros = describe_micros(micros_each(before, stage.cpu_seconds(node.pid()), events));
    println!("{name}: {events} events drain at {rate:.0} deliveries/s, peak {peak:.0} MB; {micros}");
}

async fn backlog() {
    drain("size/backlog", 1_000_000, &[]).await;
}

/// Another app could publish at any moment, so the events move to a lane.
async fn shared_backlog() {
    drain("size/shared_backlog", 200_000, &["idle"]).await;
}

pub async fn run() {
    scenarios!("size": idle, redis, backlog, shared_backlog);
}
