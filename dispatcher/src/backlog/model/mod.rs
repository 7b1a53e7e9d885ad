//! A seeded model of one webhook's waiting deliveries. It runs the real [`Hand`](super::hand::Hand), the real
//! [`Notes`](super::notes::Notes) and the real scripts on a real Redis, against queues in memory.
//!
//! Each step is a few random actions. Then nothing may be lost, and once the readers have run out of steps, every delivery
//! that may go must have gone. Order is checked as each request begins. `MODEL_SEED` repeats one seed, and `MODEL_SEEDS` sets how many run.

#[allow(dead_code)]
#[path = "../../../../shared/store/tests/scripts/support.rs"]
mod fixture;
mod queue;
mod readers;

use std::collections::BTreeMap;
use std::sync::Arc;

use fixture::{APP, Fixture, WEBHOOK};
use hookladder_model::delivery::{Status, WaitReason};
use hookladder_model::message::{Delivery, Generation};
use hookladder_store::backlogs::{Borrow, Borrower, Joined, Part};
use hookladder_store::claims::{ClaimEvent, DeliveryClaim, Lease};
use hookladder_store::digests;
use hookladder_store::lines::FindPosition;
use hookladder_store::records::{OrderedRecord, Record, Step};
use queue::Queue;
use rand::prelude::*;
use readers::Reader;

const SEEDS: u64 = 12;
const STEPS: usize = 120;
const KEYS: usize = 5;

/// How many requests the webhook takes at once.
const WINDOW: usize = 3;

/// A request that is open.
struct Request {
    delivery: Delivery,
    lease: Arc<Lease>,
    source: Source,
}

/// What stands in for a request if its dispatcher dies.
enum Source {
    /// A message in one of the shared queues, which goes back there.
    Shared,
    Backlog {
        queue: usize,
        channel: u64,
        tag: u64,
    },
    /// A guard copy has been published. If it came from a backlog, this is that queue.
    Guarded(Option<usize>),
}

struct Model {
    redis: Fixture,
    random: StdRng,
    is_ordered: bool,
    is_paused: bool,
    /// The deliveries that have not ended, by sequence, each as its current attempt.
    pending: BTreeMap<u64, Delivery>,
    /// The messages in intake queues and rungs, which may be taken in any order.
    shared: Vec<Delivery>,
    queues: Vec<Queue>,
    readers: BTreeMap<usize, Reader>,
    requests: Vec<Request>,
    dispatcher_id: String,
    published: usize,
    moved_to_tail: usize,
}

impl Model {
    async fn new(seed: u64) -> Self {
        Self {
            redis: Fixture::new().await,
            random: StdRng::seed_from_u64(seed),
            is_ordered: !seed.is_multiple_of(4),
            is_paused: false,
            pending: BTreeMap::new(),
            shared: Vec::new(),
            queues: Vec::new(),
            readers: BTreeMap::new(),
            requests: Vec::new(),
            dispatcher_id: "first".into(),
            published: 0,
            moved_to_tail: 0,
        }
    }

    fn can_send(&self) -> bool {
        !self.is_paused && self.requests.len() < WINDOW
    }

    fn choose(&mut self, count: usize) -> Option<usize> {
        (count > 0).then(|| self.random.random_range(0..count))
    }

    async fn act(&mut self) {
        match self.random.random_range(0..100) {
            0..14 => {
                let key = self.random.random_range(0..KEYS);
                for _ in 0..self.random.random_range(1..5) {
                    self.publish(key).await;
                }
            }
            14..40 => {
                for _ in 0..3 {
                    self.take_shared_message().await;
                }
            }
            40..62 => self.end_request(true).await,
            62..70 => self.end_request(false).await,
            70..74 => self.publish_guard_copy().await,
            74..77 => self.skip().await,
            77..81 => self.is_paused = !self.is_paused && self.random.random_bool(0.6),
            81..83 => self.crash().await,
            83..85 => self.hand_over().await,
            _ => self.step_a_reader().await,
        }
    }

    async fn publish(&mut self, key: usize) {
        self.published += 1;
        let id = format!("e{}", self.published);
        let (event, owner) = (fixture::event(&id).with_ordering_key(key), self.random.random());
        let claim = ClaimEvent {
            digest: self.redis.digest(&id),
            owner: Some(owner),
            generated_id: false,
            is_reserved: false,
            is_erased: false,
            event: &event,
            webhook_ids: vec![WEBHOOK],
            ordered_ids: Vec::from_iter(self.is_ordered.then_some(WEBHOOK)),
            missed_by: Vec::new(),
        };
        let (store, claims) = (&self.redis.store, [claim]);
        let version = store.apps().version(APP).await.unwrap().unwrap();
        let claimed = store.claims().claim_events(APP, &version, &claims).await.unwrap().unwrap().remove(0);
        let delivery = Delivery {
            sequence: claimed.sequence,
            order_number: claimed.order_number,
            handed_over_by: Some(owner),
            event: Arc::new(event.clone()),
            ..self.redis.delivery(&id)
        };
        self.pending.insert(delivery.sequence, delivery.clone());
        self.shared.push(delivery);
    }

    /// As `claim::claim` does, it leaves a guard copy if another holds the lease.
    async fn claim(&mut self, delivery: &Delivery) -> Option<Arc<Lease>> {
        let lease = self.redis.lease_of(delivery, self.random.random());
        match self.redis.claim_from(&lease, delivery.handed_over_by).await {
            DeliveryClaim::Granted => return Some(lease),
            DeliveryClaim::Busy => self.shared.push(Delivery { handed_over_by: None, ..delivery.clone() }),
            DeliveryClaim::Done => {}
        }
        None
    }

    async fn record(&self, delivery: &Delivery, lease: &Arc<Lease>, step: Step) {
        let (store, record) = (&self.redis.store, Record::new(delivery, lease.clone(), step, true));
        match self.is_ordered {
            true => store.submit_once(OrderedRecord::new(record, delivery)).await.unwrap(),
            false => store.submit_once(record).await.unwrap(),
        };
    }

    async fn take_shared_message(&mut self) {
        let Some(index) = self.choose(self.shared.len()) else { return };
        let delivery = self.shared.swap_remove(index);
        let Some(lease) = self.claim(&delivery).await else { return };
        let position = self.redis.store.submit_once(FindPosition::of(&delivery)).await.unwrap();
        if self.can_send() && position.is_none_or(|position| position.ahead == 0) {
            return self.begin_request(Request { delivery, lease, source: Source::Shared });
        }
        let part = match self.is_ordered {
            true if self.random.random_bool(0.2) => {
                Part::for_long_line(&digests::key_digest(&delivery.event))
            }
            true => Part::SHORT_LINES,
            false => Part::PLAIN,
        };
        self.join_backlog(Delivery { handed_over_by: Some(lease.owner), ..delivery.clone() }, part).await;
        if self.random.random_bool(0.05) {
            // Its dispatcher dies before it can record the step, and the first message comes back.
            self.redis.expire(&lease).await;
            self.shared.push(delivery);
        } else {
            self.record(&delivery, &lease, Step::Postpone(Some(part))).await;
        }
    }

    async fn join_backlog(&mut self, delivery: Delivery, part: Part) {
        let borrower = Borrower { app_id: APP.into(), webhook_id: WEBHOOK.into(), part };
        let borrow = Borrow {
            borrower: borrower.clone(),
            reader: self.dispatcher_id.clone(),
            reason: WaitReason::Order,
            waiting_since: delivery.due_at,
            known_size: self.queues.len(),
            max_size: 100,
        };
        let queue = self.redis.store.submit_once(borrow).await.unwrap().unwrap();
        self.queues.resize_with(self.queues.len().max(queue + 1), Queue::default);
        self.queues[queue].publish(delivery, None);
        assert!(self.redis.store.submit_once(Joined { queue, borrower, bytes: 1 }).await.unwrap());
    }

    fn is_head(&self, delivery: &Delivery) -> bool {
        let mut earlier = self.pending.range(..delivery.sequence).map(|(_, earlier)| earlier);
        !self.is_ordered
            || earlier.all(|earlier| earlier.event.ordering_key() != delivery.event.ordering_key())
    }

    fn begin_request(&mut self, request: Request) {
        let (delivery, id) = (&request.delivery, request.delivery.event.key());
        assert!(self.is_head(delivery), "{id} was sent before an earlier event of its key had ended");
        let current = self.pending.get(&delivery.sequence).map(|current| current.attempt);
        assert_eq!(
            current,
            Some(delivery.attempt),
            "an attempt of {id} was made again after it was recorded"
        );
        assert!(self.requests.iter().all(|open| open.lease.delivery_id != request.lease.delivery_id));
        self.requests.push(request);
    }

    async fn end_request(&mut self, succeeds: bool) {
        let Some(index) = self.choose(self.requests.len()) else { return };
        let Request { delivery, lease, source } = self.requests.swap_remove(index);
        if succeeds {
            self.record(&delivery, &lease, Step::End(Status::Succeeded)).await;
            self.pending.remove(&delivery.sequence);
        } else {
            let retry = Delivery { attempt: delivery.attempt + 1, handed_over_by: None, ..delivery.clone() };
            self.pending.entry(delivery.sequence).and_modify(|current| *current = retry.clone());
            self.shared.push(retry);
            self.record(&delivery, &lease, Step::Retry).await;
        }
        if let Some(queue) = self.acknowledge(&source) {
            self.note_end(queue, &delivery);
        }
    }

    /// Returns the backlog queue that the message came from, if any.
    fn acknowledge(&mut self, source: &Source) -> Option<usize> {
        match *source {
            Source::Shared => None,
            Source::Guarded(queue) => queue,
            Source::Backlog { queue, channel, tag } => {
                self.queues[queue].acknowledge(channel, tag);
                Some(queue)
            }
        }
    }

    async fn publish_guard_copy(&mut self) {
        let Some(index) = self.choose(self.requests.len()) else { return };
        let Request { delivery, lease, source } = self.requests.swap_remove(index);
        self.shared.push(Delivery { handed_over_by: None, ..delivery.clone() });
        self.record(&delivery, &lease, Step::Guard).await;
        let source = Source::Guarded(self.acknowledge(&source));
        self.requests.push(Request { delivery, lease, source });
    }

    /// As the API does it.
    async fn skip(&mut self) {
        let Some(index) = self.choose(self.pending.len()) else { return };
        let sequence = *self.pending.keys().nth(index).unwrap();
        let skipped = self.pending.remove(&sequence).unwrap();
        let skip = Delivery { generation: Generation::Skip.generate(), attempt: 1, ..skipped };
        let lease = self.claim(&skip).await.unwrap();
        self.record(&skip, &lease, Step::End(Status::Failed)).await;
    }

    async fn crash(&mut self) {
        for Request { delivery, lease, source } in std::mem::take(&mut self.requests) {
            // A skip has ended the chain, and there is then no lease to run out.
            if self.pending.contains_key(&delivery.sequence) {
                self.redis.expire(&lease).await;
            }
            self.shared.extend(matches!(source, Source::Shared).then_some(delivery));
        }
        self.readers.clear();
        self.queues.iter_mut().for_each(Queue::close_channel);
        self.replace_dispatcher().await;
    }

    async fn assert_nothing_is_lost(&self) {
        let pool = self.redis.store.backlogs().sync(&self.dispatcher_id, 0, None).await.unwrap().unwrap();
        let in_lent_queues = pool.loans.iter().flat_map(|loan| self.queues[loan.queue].deliveries());
        let held = self.requests.iter().filter(|request| matches!(request.source, Source::Shared));
        let messages =
            Vec::from_iter(in_lent_queues.chain(&self.shared).chain(held.map(|request| &request.delivery)));
        for delivery in self.pending.values() {
            let has_message = messages.iter().any(|message| is_same_attempt(message, delivery));
            assert!(has_message, "{} has no message that anyone will read", delivery.event.key());
        }
    }

    fn assert_all_that_may_go_has_gone(&self) {
        for delivery in self.pending.values().filter(|delivery| self.can_send() && self.is_head(delivery)) {
            let mut outside_backlogs =
                self.shared.iter().chain(self.requests.iter().map(|request| &request.delivery));
            // A line lets one request go at a time, even if the one that is open has been skipped.
            let is_line_busy = |open: &Request| {
                self.is_ordered && open.delivery.event.ordering_key() == delivery.event.ordering_key()
            };
            let has_gone = outside_backlogs.any(|message| is_same_attempt(message, delivery));
            assert!(
                has_gone || self.requests.iter().any(is_line_busy),
                "{} may go, and waits",
                delivery.event.key()
            );
        }
    }

    /// With nothing in the way any more, everything is delivered and every queue is freed.
    async fn drain(&mut self) {
        self.is_paused = false;
        for _ in 0..5000 {
            if self.shared.is_empty() && self.requests.is_empty() {
                self.look_for_strays();
            }
            self.take_shared_message().await;
            self.end_request(true).await;
            self.run_readers().await;
            if self.pending.is_empty() && self.readers.is_empty() && self.shared.is_empty() {
                return assert!(self.queues.iter().all(|queue| queue.deliveries().next().is_none()));
            }
        }
        panic!("{} deliveries and {} queues are left", self.pending.len(), self.readers.len());
    }
}

fn is_same_attempt(one: &Delivery, other: &Delivery) -> bool {
    (one.sequence, one.attempt) == (other.sequence, other.attempt)
}

#[tokio::test]
async fn nothing_is_lost_keys_keep_their_order_and_whatever_may_go_does_go() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("it is a number"));
    let chosen = number("MODEL_SEED");
    let mut moved_to_tail = 0;
    for seed in chosen.map_or(0..number("MODEL_SEEDS").unwrap_or(SEEDS), |seed| seed..seed + 1) {
        // Only a test that fails shows what it has printed, and the last seed is then the one that failed.
        println!("MODEL_SEED={seed}");
        let mut model = Model::new(seed).await;
        for _ in 0..STEPS {
            for _ in 0..model.random.random_range(1..5) {
                model.act().await;
            }
            model.assert_nothing_is_lost().await;
            model.run_readers().await;
            model.assert_all_that_may_go_has_gone();
        }
        model.drain().await;
        moved_to_tail += model.moved_to_tail;
    }
    assert!(chosen.is_some() || moved_to_tail > 0, "no seed made a reader search");
}
