//! Takes fresh events from the intake queues, and decides which app's are claimed next.
//!
//! An app has one [turn](crate::turn) at a time for each queue that its events come from, which keeps them in the queue's
//! order. An app with only a few events gets its turn at once. The others are in a **burst**, and wait in a ring.
//!
//! Each delivery under way makes all the others slower, so bursts share a few hundred **places**. A delivery gives its
//! place back when it has been answered. One that waits for a slow receiver slows nobody, so there are new places
//! twenty times a second.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::names::IntakeQueue;
use hookladder_queues::prefetch::ByteBudget;
use hookladder_queues::subscription::Incoming;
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
const PLACES: usize = 3 * BATCH_DELIVERIES;
const PLACES_LAST_FOR: Duration = Duration::from_millis(50);
/// Moving an event to a lane is far less work than delivering it, so such a turn takes more.
const EVENTS_PER_MOVE: usize = 512;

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
    places: Arc<Semaphore>,
    new_places_at: Instant,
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
            places: Arc::new(Semaphore::new(0)),
            new_places_at: Instant::now(),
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
            let may_start_burst = has_burst && !self.turns.first_attempts.budget.is_half_used();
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
                Ok(places) = self.places.clone().acquire_many_owned(BATCH_DELIVERIES as u32), if may_start_burst => {
                    self.bursts.pop_front().into_iter().zip([places]).for_each(|(source, places)| self.start(source, Some(places)));
                }
                () = sleep_until(self.new_places_at), if has_burst => {
                    (self.places, self.new_places_at) = (Arc::new(Semaphore::new(PLACES)), Instant::now() + PLACES_LAST_FOR);
                }
            }
        }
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
        if screened.is_empty() && received.is_empty() {
            self.waiting.remove(&source);
        } else if (screened.is_empty() && received.len() <= FEW_EVENTS) || self.turns.must_move(&source) {
            self.start(source, None);
        } else {
            self.bursts.push_back(source);
        }
    }

    fn start(&mut self, source: Source, places: Option<OwnedSemaphorePermit>) {
        let most = if self.turns.must_move(&source) { EVENTS_PER_MOVE } else { BATCH_DELIVERIES };
        let (work, turns) = (self.waiting.entry(source.clone()).or_default().take(most), self.turns.clone());
        self.under_way.spawn(async move {
            let left = turns.take(&source, work, places).await;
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
