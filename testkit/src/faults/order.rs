//! An ordered webhook with a flaky receiver, a publisher that knows the order of its events, and the check that
//! they arrived in it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_producer::{Event, Producer};
use serde_json::{Value, json};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::{Amqp, Answer, Api, Receiver};

/// Defined in the config file, with one webhook.
pub const ORDERED: &str = "ordered";

/// How many attempts its schedule has.
const ATTEMPTS: usize = 3;
const KEYS: u64 = 30;

/// Four keys in turn get two events each, one right behind the other.
const BATCH: u64 = 8;

fn key_of(serial: u64) -> u64 {
    serial / 2 % KEYS
}

/// What the receiver has seen of one event.
struct Arrivals {
    first_at: Instant,
    first_order_number: Option<u64>,
    requests: usize,
    /// When it got the request that it accepted, or refused for the last time.
    ended_at: Option<Instant>,
}

#[derive(Default)]
pub struct OrderLedger {
    /// By serial number: when it was confirmed. Each was confirmed, or sent in one batch, before the next.
    accepted: Mutex<BTreeMap<u64, Instant>>,
    arrived: Mutex<BTreeMap<u64, Arrivals>>,
    is_slow: AtomicBool,
    /// The times during which Redis lost its data.
    pub forgetting: Mutex<Vec<Range<Instant>>>,
}

#[derive(Debug, Default)]
pub struct OrderReckoning {
    pub accepted: usize,
    /// How many of those were checked against the one before them.
    pub checked: usize,
    pub lost: Vec<u64>,
    /// Each pair's second was first sent before its first had ended, or with a number that was no higher.
    pub out_of_order: Vec<(u64, u64)>,
}

impl OrderLedger {
    /// It fails the first attempt of one event in eleven, and every attempt of one in 101.
    pub fn receiver(self: &Arc<Self>) -> Receiver {
        let ledger = self.clone();
        Receiver::with(move |request, _| {
            let serial = request.json()["data"].as_u64().unwrap();
            let first_order_number = request
                .headers
                .get("webhook-order-number")
                .map(|number| number.to_str().unwrap().parse().unwrap());
            let mut arrived = ledger.arrived.lock().unwrap();
            let arrivals = arrived.entry(serial).or_insert(Arrivals {
                first_at: request.at,
                first_order_number,
                requests: 0,
                ended_at: None,
            });
            arrivals.requests += 1;
            let fails = serial % 101 == 0 || (serial % 11 == 0 && arrivals.requests == 1);
            if !fails || arrivals.requests >= ATTEMPTS {
                arrivals.ended_at.get_or_insert(request.at);
            }
            let millis = if ledger.is_slow.load(Relaxed) { 2000 } else { 50 };
            Answer::from(if fails { 500 } else { 200 }).after(Duration::from_millis(millis))
        })
    }

    /// Slows the receiver down for a while, so that the webhook then has a backlog to drain.
    pub async fn fall_behind(&self) {
        let accepted = || self.accepted.lock().unwrap().len();
        let enough = accepted() + KEYS as usize * 3;
        self.is_slow.store(true, Relaxed);
        crate::until("an ordered backlog", async || accepted() >= enough).await;
        self.is_slow.store(false, Relaxed);
    }

    pub fn accepted_serials(&self) -> BTreeSet<u64> {
        self.accepted.lock().unwrap().keys().copied().collect()
    }

    /// Publishes one batch after another until `stop`: over HTTP, with the Rust library, and over plain AMQP
    /// without ids.
    pub async fn load(self: Arc<Self>, publishers: Publishers, per_second: u32, stop: CancellationToken) {
        let mut ticks = tokio::time::interval(Duration::from_secs(BATCH) / per_second);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        let mut amqp = None;
        for batch in 0.. {
            let Some(_) = stop.run_until_cancelled(ticks.tick()).await else { break };
            let serials = batch * BATCH..(batch + 1) * BATCH;
            let publish = async {
                match batch % 3 {
                    0 => publishers.over_http(serials.clone()).await,
                    1 => publishers.with_library(serials.clone()).await,
                    _ => publishers.without_ids(&mut amqp, serials.clone()).await,
                }
            };
            // One that was not confirmed may turn up at any time, so nothing is expected of it.
            if timeout(Duration::from_secs(5), publish).await == Ok(true) {
                self.accepted.lock().unwrap().extend(serials.map(|serial| (serial, Instant::now())));
            }
        }
    }

    /// `dead` are the serial numbers of the dead letters.
    pub fn reckon(&self, dead: &BTreeSet<u64>) -> OrderReckoning {
        let (accepted, arrived) = (self.accepted.lock().unwrap(), self.arrived.lock().unwrap());
        let mut reckoning = OrderReckoning { accepted: accepted.len(), ..OrderReckoning::default() };
        let mut previous_of_key = BTreeMap::new();
        for (&serial, &accepted_at) in accepted.iter() {
            let ended = arrived.get(&serial).and_then(|arrivals| Some((arrivals, arrivals.ended_at?)));
            let Some((arrivals, ended_at)) = ended.filter(|_| serial % 101 != 0 || dead.contains(&serial))
            else {
                reckoning.lost.push(serial);
                continue;
            };
            let was_pending = |loss: &Range<Instant>| accepted_at <= loss.end && ended_at >= loss.start;
            if self.forgetting.lock().unwrap().iter().any(was_pending) {
                continue;
            }
            let number = arrivals.first_order_number;
            if let Some((earlier, earlier_ended_at, earlier_number)) =
                previous_of_key.insert(key_of(serial), (serial, ended_at, number))
            {
                reckoning.checked += 1;
                if arrivals.first_at < earlier_ended_at || number <= earlier_number {
                    reckoning.out_of_order.push((earlier, serial));
                }
            }
        }
        reckoning
    }
}

pub struct Publishers {
    pub api: Api,
    pub producer: Producer,
    pub amqp_url: String,
    pub namespace: String,
}

/// The events of key 0 have no key at all.
fn event(serial: u64) -> Value {
    json!({"type": "load", "ordering_key": Some(key_of(serial)).filter(|key| *key > 0), "data": serial})
}

/// Each returns whether the events were confirmed.
impl Publishers {
    async fn over_http(&self, serials: Range<u64>) -> bool {
        let body = json!({"events": Vec::from_iter(serials.map(event))});
        let response =
            self.api.request("POST", &format!("/v1/apps/{ORDERED}/events/batch")).json(&body).send().await;
        response.is_ok_and(|response| response.status() == 202)
    }

    async fn with_library(&self, serials: Range<u64>) -> bool {
        let event = |serial| {
            let event = Event::new("load", &serial).unwrap().with_id(format!("e{serial}"));
            if key_of(serial) > 0 { event.with_ordering_key(key_of(serial)) } else { event }
        };
        self.producer.publish_batch(ORDERED, serials.map(event)).await.is_ok()
    }

    /// `connection` is kept for as long as it works.
    async fn without_ids(&self, connection: &mut Option<Amqp>, serials: Range<u64>) -> bool {
        let amqp = match connection.take() {
            Some(amqp) => Ok(amqp),
            None => Amqp::try_connect(&self.amqp_url, &self.namespace).await,
        };
        let Ok(amqp) = amqp else { return false };
        let is_confirmed =
            amqp.publish_all(ORDERED, serials.map(|serial| event(serial).to_string())).await.unwrap_or(false);
        *connection = is_confirmed.then_some(amqp);
        is_confirmed
    }
}
