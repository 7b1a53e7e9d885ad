//! Publishers that note what was accepted, receivers that note what arrived, and the reckoning.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::convert::Infallible;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Body;
use hookladder_producer::{Event, Producer};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::{Answer, Api, Receiver};

/// Defined in the config file.
pub const FIXED: &str = "fixed";
/// Made through the API, so only the journal can bring it back.
pub const MANAGED: &str = "managed";
/// Also made through the API. It gets its events in batches, and its receiver answers at once, so they cost little.
pub const BULK: &str = "bulk";

/// Each webhook's app and name. Only `flaky` ever fails.
pub const WEBHOOKS: [(&str, &str); 4] =
    [(FIXED, "steady"), (FIXED, "flaky"), (MANAGED, "managed"), (BULK, "bulk")];

/// It is lower than the default, so that a small burst gets a lane.
pub const PREFETCH: usize = 512;

/// How long the other receivers take, so that every fault finds requests in progress.
const WORK: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Ledger {
    serial: AtomicU64,
    repeats: AtomicU64,
    /// By id: the app.
    accepted: Mutex<BTreeMap<String, &'static str>>,
    /// By webhook and serial number: the id of each request that was to be answered with 200.
    arrived: Mutex<BTreeMap<(String, u64), Vec<String>>>,
    /// Those that got their answer. Only they count as delivered.
    answered: Mutex<BTreeSet<(String, u64)>>,
    /// Of those answers that were no success.
    pub slowest_refusal: Mutex<Duration>,
    /// Counts the faults that stop the API itself, whose delays say nothing about its answers.
    pub api_stops: AtomicU64,
}

#[derive(Debug, Default)]
pub struct Reckoning {
    pub accepted: usize,
    pub delivered: usize,
    pub dead: usize,
    pub repeats: usize,
    pub lost: Vec<(String, &'static str)>,
}

impl Ledger {
    /// It fails the first attempt of one event in ten at `flaky`, and every attempt of one in 200.
    pub fn receiver(self: &Arc<Self>) -> Receiver {
        let (ledger, failed) = (self.clone(), Mutex::new(BTreeSet::new()));
        Receiver::with(move |request, _| {
            let (webhook, serial) =
                (request.uri.rsplit('/').next().unwrap(), request.json()["data"].as_u64());
            let serial = serial.unwrap();
            let fails = serial % 200 == 0
                || (serial % 10 == 0 && failed.lock().unwrap().insert((webhook.to_owned(), serial)));
            if webhook == "flaky" && fails {
                return 500.into();
            }
            let (ledger, key) = (ledger.clone(), (webhook.to_owned(), serial));
            let mut arrived = ledger.arrived.lock().unwrap();
            let ids = arrived.entry(key.clone()).or_default();
            ledger.repeats.fetch_add((!ids.is_empty()).into(), Relaxed);
            ids.push(request.id().into());
            drop(arrived);
            // The body is asked for only if the sender is still there when the time is up.
            let body = futures_util::stream::once(async move {
                ledger.answered.lock().unwrap().insert(key);
                Ok::<_, Infallible>("ok")
            });
            Answer::from(200)
                .after(if webhook == "bulk" { Duration::ZERO } else { WORK })
                .body(Body::from_stream(body))
        })
    }

    fn next(&self) -> (u64, &'static str) {
        let serial = self.serial.fetch_add(1, Relaxed);
        (serial, if serial % 7 < 5 { FIXED } else { MANAGED })
    }

    /// Every third event leaves its id to Hookladder. Returns the serial number, if it is accepted.
    async fn over_http(&self, api: &Api, (serial, app): (u64, &'static str)) -> Option<u64> {
        let id = (serial % 3 != 0).then(|| format!("e{serial}"));
        let event = json!({"type": "load", "id": id, "data": serial});
        let (started, stops) = (Instant::now(), self.api_stops.load(Relaxed));
        let response =
            api.request("POST", &format!("/v1/apps/{app}/events")).json(&event).send().await.ok()?;
        let status = response.status().as_u16();
        assert!([202, 503].contains(&status), "{status} for {app}");
        if status != 202 {
            if stops % 2 == 0 && stops == self.api_stops.load(Relaxed) {
                let mut slowest = self.slowest_refusal.lock().unwrap();
                *slowest = started.elapsed().max(*slowest);
            }
            return None;
        }
        let id = response.json::<Value>().await.ok()?["id"].as_str()?.to_owned();
        self.accepted.lock().unwrap().insert(id, app);
        Some(serial)
    }

    async fn over_amqp(&self, producer: &Producer, (serial, app): (u64, &'static str)) {
        let event = Event::new("load", &serial).unwrap().with_id(format!("e{serial}"));
        if let Ok(id) = producer.publish(app, event).await {
            self.accepted.lock().unwrap().insert(id, app);
        }
    }

    /// Publishes at a steady rate until `stop`, half over HTTP and half over AMQP.
    pub async fn load(
        self: Arc<Self>,
        api: Api,
        producer: Producer,
        per_second: u32,
        stop: CancellationToken,
    ) {
        let (mut ticks, mut tasks) =
            (tokio::time::interval(Duration::from_secs(1) / per_second), JoinSet::new());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        while stop.run_until_cancelled(ticks.tick()).await.is_some() {
            while let Some(ended) = tasks.try_join_next() {
                ended.unwrap();
            }
            if tasks.len() < 2000 {
                let (ledger, api, producer, next) =
                    (self.clone(), api.clone(), producer.clone(), self.next());
                tasks.spawn(async move {
                    match rand::random() {
                        true => drop(ledger.over_http(&api, next).await),
                        false => ledger.over_amqp(&producer, next).await,
                    }
                });
            }
        }
        tasks.join_all().await;
    }

    /// Publishes to [`BULK`] until `stop`, in ten batches a second. A batch is tried until it is accepted.
    pub async fn bulk_load(self: Arc<Self>, producer: Producer, per_second: u32, stop: CancellationToken) {
        let mut ticks = tokio::time::interval(Duration::from_millis(100));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        let mut serials = Vec::new();
        while stop.run_until_cancelled(ticks.tick()).await.is_some() {
            if serials.is_empty() {
                serials.extend((0..per_second / 10).map(|_| self.next().0));
            }
            let event = |serial: &u64| Event::new("load", serial).unwrap().with_id(format!("e{serial}"));
            if producer.publish_batch(BULK, Vec::from_iter(serials.iter().map(event))).await.is_ok() {
                self.accepted
                    .lock()
                    .unwrap()
                    .extend(serials.drain(..).map(|serial| (format!("e{serial}"), BULK)));
            }
        }
    }

    /// Publishes more to [`BULK`] at once than the three dispatchers hold.
    pub async fn burst(&self, producer: &Producer) {
        let serials = Vec::from_iter((0..PREFETCH * 4).map(|_| self.next().0));
        let event = |serial: &u64| Event::new("load", serial).unwrap().with_id(format!("e{serial}"));
        let publish =
            async || producer.publish_batch(BULK, Vec::from_iter(serials.iter().map(event))).await.is_ok();
        crate::until("a burst to be accepted", publish).await;
        self.accepted.lock().unwrap().extend(serials.iter().map(|serial| (format!("e{serial}"), BULK)));
    }

    pub fn accepted_ids(&self) -> BTreeSet<String> {
        self.accepted.lock().unwrap().keys().cloned().collect()
    }

    pub fn accepted_for(&self, app: &str) -> Vec<String> {
        self.accepted
            .lock()
            .unwrap()
            .iter()
            .filter(|(_, own)| **own == app)
            .map(|(id, _)| id.clone())
            .collect()
    }

    /// How many distinct deliveries the app's receivers have taken.
    pub fn deliveries_for(&self, app: &str) -> usize {
        let arrived = self.arrived.lock().unwrap();
        arrived.keys().filter(|(webhook, _)| WEBHOOKS.contains(&(app, webhook.as_str()))).count()
    }

    /// Waits until an event published now is accepted and arrives.
    pub async fn flows(&self, api: &Api) {
        let mut probes = Vec::new();
        crate::until("events to flow again", async || {
            probes.extend(self.over_http(api, (self.next().0, FIXED)).await);
            let arrived = self.arrived.lock().unwrap();
            probes.iter().any(|serial| arrived.contains_key(&("steady".into(), *serial)))
        })
        .await;
    }

    pub fn accepted(&self) -> usize {
        self.accepted.lock().unwrap().len()
    }

    pub fn repeats(&self) -> usize {
        self.repeats.load(Relaxed) as usize
    }

    /// `webhook_ids` are those of [`WEBHOOKS`].
    pub fn reckon(&self, dead_letters: &[Value], webhook_ids: [&str; 4]) -> Reckoning {
        let repeats = self.repeats();
        let (accepted, arrived) = (self.accepted.lock().unwrap(), self.arrived.lock().unwrap());
        let mut reckoning = Reckoning { accepted: accepted.len(), repeats, ..Reckoning::default() };
        let mut reached = HashSet::with_capacity(arrived.len());
        for ((webhook, serial), ids) in arrived.iter() {
            assert!(ids.iter().all(|id| *id == ids[0]), "the repeats of event {serial} differ: {ids:?}");
            if self.answered.lock().unwrap().contains(&(webhook.clone(), *serial)) {
                reached.insert((ids[0].as_str(), webhook.as_str()));
            }
        }
        let mut dead = BTreeSet::new();
        for letter in dead_letters {
            // A healthy webhook has no retries, so an attempt spent on an outage would show here.
            assert!(
                letter["reason"] == "retries_exhausted" && letter["webhook_id"] == webhook_ids[1],
                "{letter}"
            );
            dead.insert((letter["event_id"].as_str().unwrap(), letter["webhook_id"].as_str().unwrap()));
        }
        for (id, app) in accepted.iter() {
            for ((_, name), webhook_id) in WEBHOOKS.iter().zip(webhook_ids).filter(|((own, _), _)| own == app)
            {
                if reached.contains(&(id.as_str(), *name)) {
                    reckoning.delivered += 1;
                } else if dead.contains(&(id.as_str(), webhook_id)) {
                    reckoning.dead += 1;
                } else {
                    reckoning.lost.push((id.clone(), name));
                }
            }
        }
        reckoning
    }
}
