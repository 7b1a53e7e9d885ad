//! The long run of the fault suite, and a long run of HTTPS deliveries.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hookladder_testkit::faults;
use hookladder_testkit::faults::{Fault, Plan, Report};
use hookladder_testkit::tls::Authority;

use crate::support::sink::Sink;
use crate::support::{BINARY, Stage, add_webhook, load, usage, wait};

async fn soak() {
    // Those of the rounds are short, so that there can be many. These outlast leases and heartbeats.
    let mut finally = Vec::from_iter(faults::ALL.map(|fault| (fault, Duration::from_secs(8))));
    finally
        .extend([(Fault::KillBroker, Duration::from_secs(120)), (Fault::KillRedis, Duration::from_secs(30))]);
    let plan = Plan {
        events_per_second: 200,
        bulk_events_per_second: 700,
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
    scenarios!("faults": leaks, soak);
}
