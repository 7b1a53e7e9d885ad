//! The fault suite: a deployment under load suffers one fault after another, in an order that a
//! seed decides. Afterwards each accepted event must have reached every webhook or be a dead letter, and
//! the ordered webhook must have got each key's events in their order. History must have each event once, and
//! usage each delivery. It needs a runtime with several threads.

mod changes;
mod fault;
mod history;
mod ledger;
mod order;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub use fault::{ALL, Fault};
use hookladder_producer::{Options, Producer};
use ledger::{BULK, FIXED, Ledger, MANAGED, Reckoning};
use order::{ORDERED, OrderLedger, OrderReckoning, Publishers};
use rand::prelude::*;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::proxy::Proxy;
use crate::services::{Postgres, Redis};
use crate::{Cluster, Node, Receiver, World, eventually, services, until};

pub struct Plan {
    /// With one, the faults that leave a broker node dead are left out.
    pub broker_nodes: usize,
    /// Published one at a time, for receivers that take a while.
    pub events_per_second: u32,
    /// Further events, published in batches, for a receiver that answers at once. At least 10.
    pub bulk_events_per_second: u32,
    /// How often to go through [`ALL`].
    pub rounds: usize,
    /// Each fault lasts from a second up to this.
    pub longest: Duration,
    /// Faults to add at the end, with their lengths.
    pub finally: Vec<(Fault, Duration)>,
    /// The load goes on until this many have been accepted.
    pub events: usize,
}

#[derive(Debug)]
pub struct Report {
    pub faults: usize,
    /// To webhooks and tokens, that the API answered.
    pub changes: usize,
    pub reckoning: Reckoning,
    /// By kind of fault: the most repeats between one such fault and the next fault, and their sum.
    pub repeats: BTreeMap<String, (usize, usize)>,
    pub order: OrderReckoning,
    /// From the end of a fault until a new event has arrived.
    pub slowest_recovery: (Duration, Fault),
    pub slowest_refusal: Duration,
    /// Of any one node.
    pub most_megabytes: f64,
    pub most_log_lines: usize,
    pub took: Duration,
}

struct Rig {
    /// The API, a dispatcher, the retrier and two more dispatchers.
    nodes: Vec<Node>,
    world: World,
    ledger: Arc<Ledger>,
    order: Arc<OrderLedger>,
    producer: Producer,
    broker_proxies: Vec<Proxy>,
    redis_proxy: Proxy,
    receivers: [Receiver; 2],
    cluster: Cluster,
    dead_broker: Option<DeadBroker>,
    redis: Redis,
    postgres: Postgres,
    managed_webhook: String,
    bulk_webhook: String,
    /// By a dead letter's id. Each is read from the archive once, as a long run has thousands.
    serials_of_letters: Mutex<BTreeMap<String, u64>>,
}

struct DeadBroker {
    index: usize,
    /// When it was killed.
    accepted: Accepted,
}

/// The ids of the events that had been accepted at one moment, and the serial numbers of the ordered ones.
struct Accepted(BTreeSet<String>, BTreeSet<u64>);

impl Rig {
    async fn new(binary: &str, broker_nodes: usize, events_per_second: u32) -> Self {
        let (cluster, redis, ledger) =
            (Cluster::of(broker_nodes), services::redis(), Arc::<Ledger>::default());
        let broker_proxies = Vec::from_iter(cluster.brokers.iter().map(|broker| Proxy::to(broker.port)));
        let proxied_urls =
            cluster.brokers.iter().zip(&broker_proxies).map(|(broker, proxy)| proxy.url(&broker.url));
        let (redis_proxy, receiver) = (Proxy::to(redis.port), ledger.receiver());
        let order = Arc::<OrderLedger>::default();
        let ordered_receiver = order.receiver();
        let webhook = |receiver: &Receiver, id: &str, schedule: &str| {
            format!(
                "[[apps.webhooks]]\nid = '{id}'\nurl = '{}/{id}'\nsecret = {{ env = 'SIGNING_SECRET' }}\n\
                 timeout = '2m'\nretry_schedule = {schedule}\n",
                receiver.url
            )
        };
        let config = format!(
            "[[apps]]\nid = '{FIXED}'\n{}{}",
            webhook(&receiver, "steady", "[]"),
            webhook(&receiver, "flaky", "[3, 6]")
        );
        // `flaky` gets nearly as many requests as this allows, so each fault leaves it a backlog.
        let config = format!("{config}rate_limit = {events_per_second}\n");
        let ordered = webhook(&ordered_receiver, "ordered", "[1, 1]");
        let config = format!("{config}[[apps]]\nid = '{ORDERED}'\n{ordered}ordered = true\n");
        let postgres = services::postgres();
        let mut world = World::on(binary, &cluster.url(), &redis.url)
            .with("DATABASE_URL", &postgres.url)
            .with("AMQP_URL", Vec::from_iter(proxied_urls).join(","))
            .with("REDIS_URL", redis_proxy.url(&redis.url))
            .with("PREFETCH", ledger::PREFETCH)
            .with("LADDER", "5s,15s")
            .with_config(&config);
        world.environment.insert("SIGNING_SECRET".into(), format!("whsec_{}", "A".repeat(32)));
        let mut nodes = Vec::new();
        for role in ["api", "dispatcher", "retrier", "dispatcher", "dispatcher"] {
            nodes.push(world.start_roles(&[role]).await);
        }
        let fields =
            |name| json!({"url": format!("{}/{name}", receiver.url), "timeout": "2m", "retry_schedule": []});
        let managed_webhook = nodes[0].webhook(MANAGED, fields("managed")).await.id;
        let bulk_webhook = nodes[0].webhook(BULK, fields("bulk")).await.id;
        let options = Options::default().namespace(&world.namespace);
        let producer = Producer::connect_with(&cluster.url(), options).await.unwrap();
        let receivers = [receiver, ordered_receiver];
        Self {
            nodes,
            world,
            ledger,
            order,
            producer,
            broker_proxies,
            redis_proxy,
            receivers,
            cluster,
            dead_broker: None,
            redis,
            postgres,
            managed_webhook,
            bulk_webhook,
            serials_of_letters: Mutex::default(),
        }
    }

    /// Returns how long events took to flow again.
    async fn recover(&mut self) -> Duration {
        let ended = Instant::now();
        self.ledger.flows(&self.nodes[0]).await;
        for node in &mut self.nodes {
            node.ready().await;
        }
        ended.elapsed()
    }

    async fn serials_of(&self, letters: &[Value]) -> BTreeSet<u64> {
        let id_of = |letter: &Value| letter["id"].as_str().unwrap().to_owned();
        for letter in letters {
            assert_eq!(letter["reason"], "retries_exhausted", "{letter}");
            if !self.serials_of_letters.lock().unwrap().contains_key(&id_of(letter)) {
                let whole = self.nodes[0].get(&format!("/v1/dead-letters/{}", id_of(letter))).await;
                // The archive can take a while to come back after the broker has. The caller asks again.
                let serial = whole.json["event"]["data"].as_u64();
                self.serials_of_letters.lock().unwrap().extend(serial.map(|serial| (id_of(letter), serial)));
            }
        }
        let known = self.serials_of_letters.lock().unwrap();
        letters.iter().filter_map(|letter| known.get(&id_of(letter)).copied()).collect()
    }

    fn accepted_so_far(&self) -> Accepted {
        Accepted(self.ledger.accepted_ids(), self.order.accepted_serials())
    }

    async fn reckon(&self) -> Option<(Reckoning, OrderReckoning)> {
        // The list answers 503 while Redis is being restored.
        (self.nodes[0].get("/v1/dead-letters").await.status == 200).then_some(())?;
        let letters = self.nodes[0].list("/v1/dead-letters", "dead_letters").await;
        let (ordered, others): (Vec<Value>, _) =
            letters.into_iter().partition(|letter| letter["app_id"] == ORDERED);
        let reckoning =
            self.ledger.reckon(&others, ["steady", "flaky", &self.managed_webhook, &self.bulk_webhook]);
        Some((reckoning, self.order.reckon(&self.serials_of(&ordered).await)))
    }

    /// Waits for those of the `accepted` that are still on their way, as long as they get fewer.
    async fn assert_all_arrive(&self, accepted: &Accepted) -> (Reckoning, OrderReckoning) {
        let began_at = Instant::now();
        let (mut fewest, mut progress_at) = (usize::MAX, began_at);
        loop {
            let (mut reckoning, mut order) =
                eventually("the dead letters", async || self.reckon().await).await;
            reckoning.lost.retain(|(id, _)| accepted.0.contains(id));
            order.lost.retain(|serial| accepted.1.contains(serial));
            let missing = reckoning.lost.len() + order.lost.len();
            if missing == 0 {
                println!("  all had arrived after {:.1?}", began_at.elapsed());
                return (reckoning, order);
            }
            if missing < fewest {
                (fewest, progress_at) = (missing, Instant::now());
            }
            let (some, some_ordered) = (reckoning.lost.chunks(10).next(), order.lost.chunks(10).next());
            assert!(
                progress_at.elapsed() < crate::PATIENCE,
                "{missing} deliveries were lost, such as {some:?} and {some_ordered:?}"
            );
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

/// Panics if anything is lost or out of order. `FAULT_SEED` repeats an earlier run's faults.
pub async fn run(binary: &str, plan: Plan) -> Report {
    let seed = std::env::var("FAULT_SEED").map_or(1, |seed| seed.parse().expect("FAULT_SEED is a number"));
    println!("FAULT_SEED={seed}");
    let mut random = StdRng::seed_from_u64(seed);
    let mut faults = ALL.repeat(plan.rounds);
    let needs_a_cluster = [Fault::KillBrokerNode, Fault::KillBrokerNodeAndDispatcher];
    faults.retain(|fault| plan.broker_nodes > 1 || !needs_a_cluster.contains(fault));
    faults.shuffle(&mut random);
    let lengths = Duration::from_secs(1)..plan.longest;
    let mut faults: Vec<_> =
        faults.into_iter().map(|it| (it, random.random_range(lengths.clone()))).collect();
    faults.extend(plan.finally);

    let (mut rig, stop, started) = (
        Rig::new(binary, plan.broker_nodes, plan.events_per_second).await,
        CancellationToken::new(),
        Instant::now(),
    );
    let producer = rig.producer.clone();
    let publishers = Publishers {
        api: (*rig.nodes[0]).clone(),
        producer: producer.clone(),
        amqp_url: rig.cluster.url(),
        namespace: rig.world.namespace.clone(),
    };
    let ordered_load =
        tokio::spawn(rig.order.clone().load(publishers, plan.events_per_second.min(100) / 2, stop.clone()));
    let bulk_load = rig.ledger.clone().bulk_load(producer.clone(), plan.bulk_events_per_second, stop.clone());
    let bulk_load = tokio::spawn(bulk_load);
    let load =
        rig.ledger.clone().load((*rig.nodes[0]).clone(), producer, plan.events_per_second, stop.clone());
    let load = tokio::spawn(load);
    let managed = format!("/v1/apps/{MANAGED}/webhooks/{}", rig.managed_webhook);
    let pauses =
        tokio::spawn(changes::pause_and_resume((*rig.nodes[0]).clone(), managed.clone(), stop.clone()));
    let passing = Receiver::answering(200);
    let passing_url = format!("{}/passing", passing.url);
    let changes = tokio::spawn(changes::come_and_go((*rig.nodes[0]).clone(), passing_url, stop.clone()));
    let mut passing_requests = 0;
    let mut repeats = BTreeMap::<String, (usize, usize)>::new();
    let (mut slowest_recovery, mut most_megabytes) = ((Duration::ZERO, faults[0].0), 0.0_f64);
    // Three seconds of load leave retries waiting.
    let load_between_faults = async |ledger: &Ledger| {
        let enough = ledger.accepted() + (plan.events_per_second + plan.bulk_events_per_second) as usize * 3;
        until("load between faults", async || ledger.accepted() >= enough).await;
    };
    load_between_faults(&rig.ledger).await;
    for (fault, length) in &faults {
        let (began_at, repeats_before) = (Instant::now(), rig.ledger.repeats());
        rig.suffer(*fault, *length).await;
        let recovery = rig.recover().await;
        if *fault == Fault::RedisEmptied {
            rig.order.forgetting.lock().unwrap().push(began_at..Instant::now());
        }
        load_between_faults(&rig.ledger).await;
        let (accepted, new_repeats) = (rig.ledger.accepted(), rig.ledger.repeats() - repeats_before);
        println!(
            "{fault:?} for {length:.1?}: flowing after {recovery:.1?}, {new_repeats} repeats, {accepted} events so far"
        );
        let (most, sum) = repeats.entry(format!("{fault:?}")).or_default();
        (*most, *sum) = (new_repeats.max(*most), *sum + new_repeats);
        passing_requests += passing.forget_requests();
        for receiver in &rig.receivers {
            receiver.forget_requests();
        }
        slowest_recovery = std::cmp::max_by_key(slowest_recovery, (recovery, *fault), |(took, _)| *took);
        if cfg!(target_os = "linux") {
            let peaks = rig.nodes.iter().map(|node| crate::usage::megabytes(node.pid(), "VmHWM"));
            most_megabytes = peaks.fold(most_megabytes, f64::max);
        }
    }
    while rig.ledger.accepted() < plan.events {
        rig.ledger.flows(&rig.nodes[0]).await;
    }
    stop.cancel();
    load.await.unwrap();
    bulk_load.await.unwrap();
    ordered_load.await.unwrap();
    let (pauses, changes) = (pauses.await.unwrap(), changes.await.unwrap());
    assert!(pauses >= 4 && changes >= faults.len(), "webhooks were hardly ever changed");
    assert!(passing_requests > 0, "the webhooks that came and went got no events");
    rig.nodes[0].patch(&managed, json!({"paused": false})).await.is(200);

    let (reckoning, order) = rig.assert_all_arrive(&rig.accepted_so_far()).await;
    assert!(order.out_of_order.is_empty(), "{order:?}");
    history::check(&rig.nodes[0], &rig.ledger).await;
    let lanes = rig.nodes.iter().map(|node| node.log().matches("gets a lane").count()).sum::<usize>();
    assert!(lanes > 0 || plan.broker_nodes == 1, "no burst got a lane");
    let most_log_lines = rig.nodes.iter().map(|node| node.log().lines().count()).max().unwrap();
    let (took, slowest_refusal) = (started.elapsed(), *rig.ledger.slowest_refusal.lock().unwrap());
    assert!(most_megabytes < 200.0, "a node grew to {most_megabytes} MB");
    assert!(most_log_lines < 300 + 10 * took.as_secs() as usize, "a node logged {most_log_lines} lines");
    let faults = faults.len();
    Report {
        faults,
        changes: pauses + changes,
        reckoning,
        repeats,
        order,
        slowest_recovery,
        slowest_refusal,
        most_megabytes,
        most_log_lines,
        took,
    }
}
