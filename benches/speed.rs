//! Throughput and latency beside a bare relay. A shared machine's speed drifts from one minute to
//! the next, so a scenario and what it is compared with take turns, and each pair gives a ratio.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Api, Node, World};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::support::load::{Payload, Routes};
use crate::support::relay::Relay;
use crate::support::sink::Sink;
use crate::support::{
    Stage, add_webhook, describe_micros, load, micros_each, percentile, usage, wait, wait_for_history,
};
use crate::wanted;

/// In each turn.
const DELIVERIES: usize = 40_000;
const ROUNDS: usize = 7;

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Amqp,
    Http(Routes),
    /// Over HTTP, 100 events in each request.
    Batches,
    /// 200 events a second; the figure is the median latency.
    Trickle,
}

#[derive(Clone, Copy)]
struct Scenario {
    name: &'static str,
    /// What it is compared with. Without that, it runs the relay.
    against: Option<&'static str>,
    load: Load,
    payload: Payload,
    apps: usize,
    webhooks: usize,
    https: bool,
    /// A turn then lasts until PostgreSQL has every record.
    database: bool,
    delay: Duration,
    /// Another build of Hookladder, to run instead of this one.
    binary: Option<&'static str>,
}

const RELAY: Scenario = Scenario {
    name: "relay",
    against: None,
    load: Load::Amqp,
    payload: Payload::OneKilobyte,
    apps: 1,
    webhooks: 1,
    https: false,
    database: false,
    delay: Duration::ZERO,
    binary: None,
};
const OURS: Scenario = Scenario { against: Some("amqp"), ..RELAY };
const HTTP: Scenario =
    Scenario { name: "http", against: Some("relay"), load: Load::Http(Routes::Ours), ..RELAY };

const SCENARIOS: [Scenario; 17] = [
    RELAY,
    Scenario { name: "amqp", against: Some("relay"), ..RELAY },
    HTTP,
    Scenario { name: "many-apps-http", apps: 10_000, ..HTTP },
    Scenario { name: "batches", load: Load::Batches, ..HTTP },
    Scenario { name: "orders-relay", payload: Payload::Orders, ..RELAY },
    Scenario { name: "orders", against: Some("orders-relay"), payload: Payload::Orders, ..HTTP },
    Scenario { name: "svix", against: Some("http"), load: Load::Http(Routes::Svix), ..RELAY },
    Scenario { name: "fanout-relay", webhooks: 10, ..RELAY },
    Scenario { name: "fanout", against: Some("fanout-relay"), webhooks: 10, ..RELAY },
    Scenario { name: "latency-relay", load: Load::Trickle, ..RELAY },
    Scenario { name: "latency", against: Some("latency-relay"), load: Load::Trickle, ..RELAY },
    Scenario { name: "database-http", against: Some("http"), database: true, ..HTTP },
    Scenario {
        name: "database-many-apps",
        against: Some("many-apps-http"),
        apps: 10_000,
        database: true,
        ..HTTP
    },
    Scenario { name: "tls", https: true, ..OURS },
    Scenario { name: "slow", apps: 100, delay: Duration::from_millis(100), ..OURS },
    Scenario { name: "apps", apps: 10_000, ..OURS },
];

/// Without an `api`, it publishes for the relay.
async fn publish(scenario: Scenario, world: &World, api: Option<&Api>, apps: &[String], count: usize) {
    let (Scenario { load, payload, .. }, amqp) = (scenario, std::sync::Arc::new(world.amqp().await));
    match (load, api) {
        (Load::Http(routes), Some(api)) => load::over_http(api, routes, payload, apps, count).await,
        (Load::Batches, Some(api)) => load::in_batches_of(100, api, &apps[0], count).await,
        (Load::Trickle, _) => {
            let stop = CancellationToken::new();
            let publish = |index: usize| {
                if index + 1 == count {
                    stop.cancel();
                }
                let (amqp, api, app) = (amqp.clone(), api.cloned(), [apps[0].clone()]);
                async move {
                    match api {
                        Some(api) => load::post(&api, &app[0]).await,
                        None => load::over_amqp(&amqp, &app, 1).await,
                    }
                }
            };
            load::steadily(200, &stop, publish).await;
        }
        _ => load::over_amqp_with(&amqp, apps, count, |_| payload.event()).await,
    }
}

/// A client with a key that can only publish, as a backend would have. A baseline that is too old for keys gets the
/// admin token.
async fn publishing_client(node: &Node) -> Api {
    match node.post("/v1/keys", json!({"name": "benchmark", "scopes": ["publish"]})).await {
        reply if reply.status == 404 => (**node).clone(),
        reply => node.with_token(reply.is(201)["token"].as_str().unwrap()),
    }
}

/// A scenario with its own services, ready for its turns.
struct Rig {
    scenario: Scenario,
    node: Option<Node>,
    client: Option<Api>,
    relay: Option<Relay>,
    sink: Sink,
    apps: Vec<String>,
    turns: Vec<Turn>,
    _authority: Option<Authority>,
    stage: Stage,
}

struct Turn {
    /// Deliveries a second, or milliseconds.
    figure: f64,
    /// Processor time for each delivery: the sender's, RabbitMQ's, Redis's and the benchmark's own.
    micros: [f64; 4],
}

impl Rig {
    async fn new(scenario: Scenario) -> Self {
        let (mut stage, authority) = (Stage::new(), scenario.https.then(Authority::create));
        authority.iter().for_each(|authority| stage.world.set("CA_FILE", authority.file("ca")));
        scenario.binary.iter().for_each(|binary| stage.world.binary = binary.into());
        if scenario.database {
            stage.add_database();
        }
        let sink = Sink::with(200, scenario.delay, authority.as_ref());
        let apps: Vec<String> = (0..scenario.apps).map(|number| format!("app{number}")).collect();
        let (node, relay) = match scenario.against {
            Some(_) => (Some(stage.world.start().await), None),
            None => (None, Some(Relay::start(&stage.world, &sink.url, scenario.webhooks).await)),
        };
        let mut client = None;
        if let Some(node) = &node {
            client = Some(publishing_client(node).await);
            let add = async |app: &String| {
                for _ in 0..scenario.webhooks {
                    add_webhook(node, app, &sink.url).await;
                }
            };
            stream::iter(&apps).for_each_concurrent(256, add).await;
        }
        let rig = Self {
            scenario,
            node,
            client,
            relay,
            sink,
            apps,
            turns: Vec::new(),
            _authority: authority,
            stage,
        };
        // This fills caches and logs.
        rig.deliver(rig.events() / 3).await;
        rig
    }

    fn events(&self) -> usize {
        match self.scenario {
            Scenario { load: Load::Trickle, .. } => 600,
            Scenario { payload: Payload::Orders, .. } => DELIVERIES / 4,
            Scenario { webhooks, .. } => DELIVERIES / webhooks,
        }
    }

    /// Returns when that was done.
    async fn deliver(&self, events: usize) -> Instant {
        let Scenario { name, webhooks, .. } = self.scenario;
        self.sink.accepted.lock().unwrap().clear();
        publish(self.scenario, &self.stage.world, self.client.as_ref(), &self.apps, events).await;
        wait(name, async || self.sink.count() >= events * webhooks).await;
        let mut done_at = self.sink.accepted.lock().unwrap().last().unwrap().0;
        if let Some(node) = self.node.as_ref().filter(|_| self.scenario.database) {
            wait_for_history(node, self.sink.requests.load(Relaxed)).await;
            done_at = Instant::now();
        }
        // Redis rewrites its log in the background, which must not slow the other side's turn.
        let rewritten = async || {
            let info: redis::InfoDict = self.stage.world.redis(&["INFO", "persistence"]).await;
            info.get("aof_rewrite_in_progress") == Some(0)
        };
        wait("Redis's rewrite", rewritten).await;
        done_at
    }

    async fn take_turn(&mut self) {
        let Self { node, relay, sink, stage, .. } = &*self;
        let sender = node.as_ref().map(Node::pid).or(relay.as_ref().map(Relay::pid)).unwrap();
        let cpu = || stage.cpu_seconds(sender);
        let (before, started) = (cpu(), Instant::now());
        let (took, after) = (self.deliver(self.events()).await - started, cpu());
        assert!(
            node.is_none() || sink.verified.load(Relaxed) == sink.requests.load(Relaxed),
            "a signature was wrong"
        );
        let figure = match self.scenario.load {
            Load::Trickle => percentile(&sink.latencies(), 0.5).as_secs_f64() * 1000.0,
            _ => sink.count() as f64 / took.as_secs_f64(),
        };
        let micros = micros_each(before, after, sink.count());
        self.turns.push(Turn { figure, micros });
    }

    fn report(&self) {
        let median = |of: &dyn Fn(&Turn) -> f64| percentile(&Vec::from_iter(self.turns.iter().map(of)), 0.5);
        let figure = match (self.scenario.load, median(&|turn| turn.figure)) {
            (Load::Trickle, millis) => format!("p50 {millis:.2} ms"),
            (_, rate) => format!("{rate:.0} deliveries/s"),
        };
        let micros = describe_micros([0, 1, 2, 3].map(|index| median(&|turn| turn.micros[index])));
        println!("  {:<14} {figure:>19}   {micros}", self.scenario.name);
    }
}

async fn compare(scenario: Scenario, base: Scenario, rounds: usize) {
    let (mut theirs, mut ours) = (Rig::new(base).await, Rig::new(scenario).await);
    let (stolen, started) = (usage::stolen_seconds(), Instant::now());
    for _ in 0..rounds {
        theirs.take_turn().await;
        ours.take_turn().await;
    }
    let stolen = (usage::stolen_seconds() - stolen) / started.elapsed().as_secs_f64() * 100.0;
    let pairs = ours.turns.iter().zip(&theirs.turns);
    let ratios: Vec<f64> = pairs.map(|(ours, theirs)| ours.figure / theirs.figure).collect();
    let [least, median, most] = [0.0, 0.5, 1.0].map(|fraction| percentile(&ratios, fraction));
    println!(
        "speed/{}: {median:.2} × {} ({least:.2} to {most:.2} in {rounds} rounds; the host took {stolen:.0}% of a core)",
        scenario.name, base.name
    );
    ours.report();
    theirs.report();
    if base.binary.is_some() {
        let cost = |turn: &Turn| turn.micros[..3].iter().sum::<f64>();
        let costs = Vec::from_iter(
            ours.turns.iter().zip(&theirs.turns).map(|(ours, theirs)| cost(ours) / cost(theirs)),
        );
        println!(
            "  a delivery takes {:.2} × the baseline's processor time, both services included",
            percentile(&costs, 0.5)
        );
    }
    if let Some(node) = &ours.node {
        let (postponed, bundled) =
            (node.metric("postponed_total").await, node.metric("bundled_events_total").await);
        println!("  {postponed} deliveries had to wait, and {bundled} events were bundled");
    }
}

pub async fn run() {
    let rounds = std::env::var("ROUNDS").map_or(ROUNDS, |rounds| rounds.parse().unwrap());
    let baseline = std::env::var("BASELINE").ok().map(|path| &*path.leak());
    for scenario in SCENARIOS.into_iter().filter(|it| wanted(&format!("speed/{}", it.name))) {
        if let Some(base) = SCENARIOS.into_iter().find(|it| Some(it.name) == scenario.against) {
            let base = baseline.map_or(base, |_| Scenario { name: "baseline", binary: baseline, ..scenario });
            compare(scenario, base, rounds).await;
        }
    }
}
