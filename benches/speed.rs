//! Throughput and latency beside a bare relay. Figures drift from run to run, so the scenarios take
//! turns, round after round, and are compared by their medians.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Node, World};
use tokio_util::sync::CancellationToken;

use crate::support::relay::Relay;
use crate::support::sink::Sink;
use crate::support::{Stage, add_webhook, load, percentile, usage, wait};
use crate::wanted;

const DELIVERIES: usize = 60_000;

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Amqp,
    Http,
    /// 200 events a second; the figure is the median latency.
    Trickle,
}

#[derive(Clone, Copy)]
struct Scenario {
    name: &'static str,
    /// What it is compared with. Without that, it runs the relay.
    against: Option<&'static str>,
    load: Load,
    apps: usize,
    webhooks: usize,
    https: bool,
    delay: Duration,
}

const RELAY: Scenario = Scenario {
    name: "relay",
    against: None,
    load: Load::Amqp,
    apps: 1,
    webhooks: 1,
    https: false,
    delay: Duration::ZERO,
};
const OURS: Scenario = Scenario { against: Some("amqp"), ..RELAY };

const SCENARIOS: [Scenario; 10] = [
    RELAY,
    Scenario { name: "amqp", against: Some("relay"), ..RELAY },
    Scenario { name: "http", against: Some("relay"), load: Load::Http, ..RELAY },
    Scenario { name: "fanout-relay", webhooks: 10, ..RELAY },
    Scenario { name: "fanout", against: Some("fanout-relay"), webhooks: 10, ..RELAY },
    Scenario { name: "latency-relay", load: Load::Trickle, ..RELAY },
    Scenario { name: "latency", against: Some("latency-relay"), load: Load::Trickle, ..RELAY },
    Scenario { name: "https", https: true, ..OURS },
    Scenario { name: "slow", apps: 100, delay: Duration::from_millis(100), ..OURS },
    Scenario { name: "apps", apps: 10_000, ..OURS },
];

async fn publish(load: Load, world: &World, node: Option<&Node>, apps: &[String], count: usize) {
    let amqp = std::sync::Arc::new(world.amqp().await);
    match (load, node) {
        (Load::Http, Some(node)) => load::over_http(node, &apps[0], count).await,
        (Load::Trickle, _) => {
            let stop = CancellationToken::new();
            let publish = |index: usize| {
                if index + 1 == count {
                    stop.cancel();
                }
                let (amqp, api, app) = (amqp.clone(), node.map(|node| (**node).clone()), [apps[0].clone()]);
                async move {
                    match api {
                        Some(api) => load::post(&api, &app[0]).await,
                        None => load::over_amqp(&amqp, &app, 1).await,
                    }
                }
            };
            load::steadily(200, &stop, publish).await;
        }
        _ => load::over_amqp(&amqp, apps, count).await,
    }
}

/// Deliveries a second, or milliseconds.
async fn measure(stage: &Stage, scenario: Scenario) -> f64 {
    let Scenario { name, load, webhooks, .. } = scenario;
    let (mut world, authority) = (stage.fresh_world().await, scenario.https.then(Authority::create));
    authority.iter().for_each(|authority| world.set("CA_FILE", authority.file("ca")));
    let sink = Sink::with(200, scenario.delay, authority.as_ref());
    let apps: Vec<String> = (0..scenario.apps).map(|number| format!("app{number}")).collect();
    let (node, relay) = match scenario.against {
        Some(_) => (Some(world.start().await), None),
        None => (None, Some(Relay::start(&world, &sink.url, webhooks).await)),
    };
    if let Some(node) = &node {
        let add = async |app: &String| {
            for _ in 0..webhooks {
                add_webhook(node, app, &sink.url).await;
            }
        };
        stream::iter(&apps).for_each_concurrent(32, add).await;
    }
    let deliver = async |events: usize| {
        let expected = sink.count() + events * webhooks;
        publish(load, &world, node.as_ref(), &apps, events).await;
        wait(name, async || sink.count() >= expected).await;
    };
    // The first part opens connections and fills caches and logs.
    let events = if load == Load::Trickle { 1000 } else { DELIVERIES / webhooks };
    deliver(events / 5).await;
    sink.accepted.lock().unwrap().clear();

    let sender = node.as_ref().map(Node::pid).or(relay.as_ref().map(Relay::pid)).unwrap();
    let ids = [sender, stage.rabbitmq.process.group_id(), stage.redis.process.group_id()];
    let cpu = || (ids.map(usage::cpu_seconds), usage::own_cpu_seconds());
    let (before, started) = (cpu(), Instant::now());
    deliver(events).await;
    let (took, after) = (sink.accepted.lock().unwrap().last().unwrap().0 - started, cpu());
    assert!(
        node.is_none() || sink.verified.load(Relaxed) == sink.requests.load(Relaxed),
        "a signature was wrong"
    );

    let figure = match load {
        Load::Trickle => percentile(&sink.latencies(), 0.5).as_secs_f64() * 1000.0,
        _ => sink.count() as f64 / took.as_secs_f64(),
    };
    let each = |seconds: f64| seconds * 1e6 / sink.count() as f64;
    let [sender, broker, redis] = [0, 1, 2].map(|index| each(after.0[index] - before.0[index]));
    let bench = each(after.1 - before.1);
    println!(
        "  {name:<14} {figure:>8.1}   µs each: sender {sender:.0}, RabbitMQ {broker:.0}, Redis {redis:.0}, load and receiver {bench:.0}"
    );
    figure
}

pub async fn run() {
    let asked = |scenario: &Scenario| wanted(&format!("speed/{}", scenario.name));
    let needed =
        |it: &Scenario| asked(it) || SCENARIOS.iter().any(|by| asked(by) && by.against == Some(it.name));
    let mut results: Vec<_> = SCENARIOS.into_iter().filter(needed).map(|it| (it, Vec::new())).collect();
    let rounds = std::env::var("ROUNDS").map_or(3, |rounds| rounds.parse().unwrap());
    for round in (1..=rounds).take(if results.is_empty() { 0 } else { rounds }) {
        println!("speed: round {round}");
        let stage = Stage::new();
        for (scenario, figures) in &mut results {
            figures.push(measure(&stage, *scenario).await);
        }
    }
    for (scenario, figures) in &results {
        let median = percentile(figures, 0.5);
        let base = results.iter().find(|(other, _)| Some(other.name) == scenario.against);
        let ratio =
            base.map(|(base, theirs)| format!(", {:.2} × {}", median / percentile(theirs, 0.5), base.name));
        let figure = match scenario.load {
            Load::Trickle => format!("p50 {median:.2} ms"),
            _ => format!("{median:.0} deliveries/s"),
        };
        println!("speed/{}: {figure}{}", scenario.name, ratio.unwrap_or_default());
    }
}
