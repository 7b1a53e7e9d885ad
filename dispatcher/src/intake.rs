//! Takes fresh events from the intake queues, and decides which app's are claimed next.
//!
//! An app has one [turn](crate::turn) at a time for each queue that its events come from, which keeps them in the queue's
//! order. An app with only a few events gets its turn at once. The others are in a **burst**, and wait in a ring.
//!
//! Each delivery under way makes all the others slower, so a burst needs a **start permit** for each. It gets that back
//! with the answer. Every 50 ms the pool of permits is replaced by a full one, so that slow receivers cannot use it up.
//!
//! While a queue is being cleared by moving a burst to its lane, other apps wait for that. So the lanes then get only one
//! delivery for every four events moved.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::names::IntakeQueue;
use hookladder_queues::prefetch::ByteBudget;
use hookladder_queues::subscription::Incoming;
use hookladder_runtime::intervals::POLL;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;
use crate::first_attempts::FirstAttempts;
use crate::lanes::Crowding;
use crate::plan::BATCH_DELIVERIES;
use crate::received::{Received, for_each_event};
use crate::screen::Arrival;
use crate::turn::{Source, Turns, Work};

/// With more events than this waiting, an app is in a burst.
const FEW_EVENTS: usize = 16;

/// How many start permits the pool has, and how many of them one turn takes.
#[derive(Clone, Copy)]
struct Room {
    start_permits: usize,
    per_turn: usize,
}

const WHEN_ALONE: Room = Room { start_permits: 3 * BATCH_DELIVERIES, per_turn: BATCH_DELIVERIES };
/// For when an app outside a burst has just had a turn. The smaller pool slows bursts by a few percent, and halves that
/// app's delay.
const BESIDE_OTHERS: Room = Room { start_permits: BATCH_DELIVERIES, per_turn: BATCH_DELIVERIES / 2 };
const POOL_LASTS_FOR: Duration = Duration::from_millis(50);
/// Moving an event to a lane is far less work than delivering it, so such a turn takes more.
const EVENTS_PER_MOVE: usize = 512;
const MOVES_PER_DELIVERY: usize = 4;
/// Each new pool counts as this many moves, so that a slow trickle of them cannot stop the lanes.
const FREE_MOVES: usize = 32;

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let (node, (arrived, inbox)) = (&dispatcher.node, unbounded_channel());
    dispatcher.tasks.spawn(Scheduler::new(dispatcher).run(inbox));
    let budget = ByteBudget::shared(dispatcher.memory.intake_bytes);
    let (mut queues, mut consumed, mut consumers) =
        (node.topology.intake_queues(), BTreeSet::new(), JoinSet::new());
    loop {
        let known = queues.borrow_and_update().clone();
        for queue in known.into_iter().filter(|queue| consumed.insert(*queue)) {
            let name = node.topology.namespace.intake(queue);
            let consumer =
                node.consumer(name, node.settings.prefetch, budget.clone(), dispatcher.publisher.clone());
            let (arrived, shutdown) = (arrived.clone(), shutdown.clone());
            consumers.spawn(async move {
                consumer.run(&shutdown, |message| drop(arrived.send((queue, message)))).await
            });
        }
        if shutdown.run_until_cancelled(queues.changed()).await.is_none() {
            break;
        }
    }
    consumers.join_all().await;
}

/// The events of one source that have not been claimed.
#[derive(Default)]
struct Waiting {
    screened: VecDeque<Arrival>,
    received: VecDeque<Received>,
}

struct Scheduler {
    turns: Arc<Turns>,
    /// A source has an entry while it has a turn, or is in the ring.
    waiting: HashMap<Source, Waiting>,
    bursts: VecDeque<Source>,
    under_way: JoinSet<(Source, VecDeque<Arrival>)>,
    room: Room,
    start_permits: Arc<Semaphore>,
    new_pool_at: Instant,
    /// Whether a turn that needs no permits has started beside a burst, since the pool was replaced.
    has_others: bool,
    /// Until when a queue counts as being cleared.
    clearing_until: Instant,
    /// The events moved since a lane's last turn.
    moved: usize,
}

impl Scheduler {
    fn new(dispatcher: &Arc<Dispatcher>) -> Self {
        Self {
            turns: Arc::new(Turns {
                dispatcher: dispatcher.clone(),
                first_attempts: FirstAttempts::new(dispatcher.clone()),
            }),
            waiting: HashMap::new(),
            bursts: VecDeque::new(),
            under_way: JoinSet::new(),
            room: WHEN_ALONE,
            start_permits: Arc::new(Semaphore::new(0)),
            new_pool_at: Instant::now(),
            clearing_until: Instant::now(),
            moved: 0,
            has_others: false,
        }
    }

    /// Runs until the consumers have ended, and the last turn. Their channels are closed by then, so whatever still waits
    /// here is back in its queue.
    async fn run(mut self, mut inbox: UnboundedReceiver<(IntakeQueue, Incoming)>) {
        let (mut messages, mut crowding) = (Vec::new(), Crowding::default());
        loop {
            let is_open = !inbox.is_closed();
            if !is_open && self.under_way.is_empty() {
                return;
            }
            let has_burst = !self.bursts.is_empty();
            let may_start_burst =
                has_burst && !self.yields_to_moves() && !self.turns.first_attempts.budget.is_half_used();
            tokio::select! {
                _ = inbox.recv_many(&mut messages, BATCH_DELIVERIES), if is_open => {
                    self.take_in(messages.drain(..), &mut crowding);
                }
                Some(ended) = self.under_way.join_next() => {
                    // A turn's panic ends the dispatcher, as its app's events would otherwise wait for ever.
                    let (source, screened) = ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
                    self.waiting.entry(source.clone()).or_default().screened = screened;
                    self.schedule(source);
                }
                Ok(start_permits) = self.start_permits.clone().acquire_many_owned(self.room.per_turn as u32), if may_start_burst => {
                    self.moved = 0;
                    if let Some(source) = self.bursts.pop_front() {
                        self.start(source, Some(start_permits));
                    }
                }
                () = sleep_until(self.new_pool_at), if has_burst => self.replace_pool(),
            }
        }
    }

    fn replace_pool(&mut self) {
        self.room = if self.has_others { BESIDE_OTHERS } else { WHEN_ALONE };
        (self.start_permits, self.new_pool_at) =
            (Arc::new(Semaphore::new(self.room.start_permits)), Instant::now() + POOL_LASTS_FOR);
        (self.has_others, self.moved) = (false, self.moved + FREE_MOVES);
    }

    /// A burst that has no lane is itself what fills its queue, so it never waits for this.
    fn yields_to_moves(&self) -> bool {
        Instant::now() < self.clearing_until
            && self.moved < self.room.per_turn * MOVES_PER_DELIVERY
            && self.bursts.iter().all(|source| source.queue.is_lane())
    }

    fn take_in(&mut self, messages: impl Iterator<Item = (IntakeQueue, Incoming)>, crowding: &mut Crowding) {
        let mut new_sources = Vec::new();
        for (queue, message) in messages {
            for_each_event(message, |event| {
                let source = Source { queue, app_id: event.event.app_id.clone() };
                let received = &mut match self.waiting.entry(source) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => {
                        new_sources.push(entry.key().clone());
                        entry.insert(Waiting::default())
                    }
                }
                .received;
                if crowding.is_shared(queue, &event.event.app_id)
                    && crowding.is_behind(&event, received.len())
                {
                    self.turns.dispatcher.lanes.note_behind(&event.event.app_id);
                }
                received.push_back(event);
                drop_returned(received);
            });
        }
        new_sources.into_iter().for_each(|source| self.schedule(source));
    }

    /// For a source that has no turn and is not in the ring.
    fn schedule(&mut self, source: Source) {
        let Some(Waiting { screened, received }) = self.waiting.get(&source) else { return };
        let has_few = screened.is_empty() && received.len() <= FEW_EVENTS && !source.queue.is_lane();
        if screened.is_empty() && received.is_empty() {
            self.waiting.remove(&source);
        } else if has_few || self.turns.must_move(&source) {
            self.start(source, None);
        } else {
            self.bursts.push_back(source);
        }
    }

    fn start(&mut self, source: Source, start_permits: Option<OwnedSemaphorePermit>) {
        let (is_move, waiting) =
            (self.turns.must_move(&source), self.waiting.entry(source.clone()).or_default());
        // Mixed bundles and ordered queues keep bringing events of an app that has a lane. Any other was queued before it had.
        let has_more_behind = |last: &Received| {
            last.receipt.is_consumer_full() || (source.queue.is_shared() && !last.was_mixed)
        };
        let is_clearing = is_move && waiting.received.back().is_some_and(has_more_behind);
        let (work, turns) =
            (waiting.take(if is_move { EVENTS_PER_MOVE } else { BATCH_DELIVERIES }), self.turns.clone());
        if let Work::Received(events) = &work
            && is_clearing
        {
            (self.clearing_until, self.moved) = (Instant::now() + POLL, self.moved + events.len());
        }
        self.has_others |= start_permits.is_none() && !self.bursts.is_empty();
        self.under_way.spawn(async move {
            let left = turns.take(&source, work, start_permits).await;
            (source, left)
        });
    }
}

impl Waiting {
    fn take(&mut self, most: usize) -> Work {
        if !self.screened.is_empty() {
            return Work::Screened(std::mem::take(&mut self.screened));
        }
        drop_returned(&mut self.received);
        let is_fence = |message: &Received| message.event.envelope.fence.is_some();
        match self.received.pop_front_if(|first| is_fence(first)) {
            Some(fence) => Work::Fence(fence),
            None => {
                let count = self.received.iter().take(most).take_while(|message| !is_fence(message)).count();
                Work::Received(self.received.drain(..count).collect())
            }
        }
    }
}

/// The broker has put back what came over a channel that is now gone. All of that is dropped together, so that no event is
/// claimed ahead of an earlier one.
fn drop_returned(received: &mut VecDeque<Received>) {
    if received.front().is_some_and(|first| !first.receipt.is_open()) {
        received.retain(|message| message.receipt.is_open());
    }
}
