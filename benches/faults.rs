//! The long run of the fault suite, the death of a broker node, and a long run of HTTPS deliveries.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hookladder_testkit::faults::{Fault, Plan, Report};
use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Answer, Cluster, Receiver, World, faults, services, until};
use serde_json::json;

use crate::support::sink::Sink;
use crate::support::{BINARY, Stage, add_webhook, binary, load, usage, wait};

async fn soak() {
    // Those of the rounds are short, so that there can be many. These outlast leases and heartbeats.
    let mut finally = Vec::from_iter(faults::ALL.map(|fault| (fault, Duration::from_secs(8))));
    finally.extend([
        (Fault::KillAllBrokers, Duration::from_secs(120)),
        (Fault::KillRedis, Duration::from_secs(30)),
    ]);
    let plan = Plan {
        broker_nodes: 3,
        events_per_second: 200,
        // Three brokers and a database share two cores with the nodes. With more, none is left to catch up after a fault.
        bulk_events_per_second: 200,
        rounds: 11,
        longest: Duration::from_secs(3),
        finally,
        events: 1_000_000,
    };
    let report = faults::run(BINARY, plan).await;
    println!("faults/soak: {report:#.1?}");
    let Report { reckoning, slowest_recovery, slowest_refusal, .. } = report;
    println!("faults/soak: {:.3}% repeats", reckoning.repeats as f64 * 100.0 / reckoning.delivered as f64);
    assert!(slowest_recovery.0 <= Duration::from_secs(15) && slowest_refusal <= Duration::from_secs(10));
}

/// Each kind of fault once.
async fn cluster() {
    let plan = Plan {
        broker_nodes: 3,
        events_per_second: 100,
        bulk_events_per_second: 100,
        rounds: 1,
        longest: Duration::from_secs(3),
        finally: Vec::new(),
        events: 10_000,
    };
    println!("faults/cluster: {:#.1?}", faults::run(BINARY, plan).await);
}

/// An ordered and a plain backlog drain to receivers that take 0.4 s. The broker node that they are read through dies.
async fn dead_broker() {
    let (mut cluster, redis) = (Cluster::start(), services::redis());
    let node = World::on(binary(), &cluster.url(), &redis.url).start().await;
    let receivers =
        [(); 2].map(|()| Receiver::with(|_, _| Answer::from(200).after(Duration::from_millis(400))));
    let webhooks = [
        node.webhook("acme", json!({"url": receivers[0].url, "paused": true, "ordered": true})).await,
        node.webhook("acme", json!({"url": receivers[1].url, "paused": true, "max_in_flight": 4})).await,
    ];
    let event = |number| json!({"type": "a", "ordering_key": number % 4, "data": number});
    node.post("/v1/apps/acme/events/batch", json!({"events": Vec::from_iter((0..200).map(event))}))
        .await
        .is(202);
    for webhook in &webhooks {
        node.backlog(webhook, 200).await;
    }
    join_all(webhooks.iter().map(|webhook| node.set_paused(webhook, false))).await;
    receivers[0].gets(30).await;
    cluster.brokers[0].process.kill();
    let killed_at = Instant::now();
    until("all to arrive", async || receivers.iter().all(|receiver| receiver.ids().len() == 200)).await;
    let mut numbers =
        Vec::from_iter(receivers[0].requests().iter().map(|it| it.json()["data"].as_u64().unwrap()));
    numbers.sort_by_key(|number| number % 4);
    assert!(numbers.is_sorted_by_key(|number| (number % 4, *number)));
    println!("faults/dead_broker: all had arrived {:.1?} after its death", killed_at.elapsed());
}

async fn leaks() {
    let (mut stage, authority) = (Stage::new(), Authority::create());
    stage.world.set("CA_FILE", authority.file("ca"));
    let (node, sink) = (stage.world.start().await, Sink::with(200, Duration::ZERO, Some(&authority)));
    add_webhook(&node, "acme", &sink.url).await;
    let (amqp, mut samples) = (stage.world.amqp().await, Vec::new());
    for round in 1..=5 {
        load::over_amqp(&amqp, &["acme".into()], 10_000).await;
        wait("the deliveries", async || sink.count() >= round * 10_000).await;
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count();
        samples.push((usage::megabytes(node.pid(), "VmHWM"), descriptors));
    }
    let connections = sink.connections.load(Relaxed);
    println!("faults/leaks: {connections} connections; MB and descriptors after each 10,000: {samples:.0?}");
    assert!(connections < 1000 && samples[4].0 < samples[1].0 * 1.25 && samples[4].1 < 400);
}

pub async fn run() {
    scenarios!("faults": cluster, dead_broker, leaks, soak);
}
