//! Takes fresh events from the intake queues, and has them claimed in their order.
//!
//! Each app has one task for each queue that its events are coming from, which handles them in batches. That keeps
//! them in the queue's order, and an app that has to be loaded delays no other.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::registry::AppView;
use hookladder_queues::prefetch::ByteBudget;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_runtime::{lock, shares};
use hookladder_shared::ids;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;
use crate::first_attempts::FirstAttempts;
use crate::plan::TIME_SLICE;
use crate::received::{Received, for_each_event};
use crate::screen::{Arrival, Detour, Screened, parse, screen};
use crate::{fence, lookup, republish};

/// How many apps claim at a time. A claim also checks that the cached app is current, and that check is good
/// only for a moment. If every app's claim queued in Redis at once, each attempt would have to check again.
const MAX_APPS_CLAIMING: usize = 96;

/// After this long an app no longer counts towards that limit, so that a slow Redis node delays only its own apps.
const MAX_CLAIMING_TIME: Duration = Duration::from_millis(100);

/// An app is behind if its consumer is full, and its unclaimed events are at least the prefetch divided by this.
const BEHIND_DIVISOR: usize = 32;

/// Where some events come from.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Source {
    queue: IntakeQueue,
    app_id: String,
}

impl Source {
    fn is_lane(&self) -> bool {
        matches!(self.queue, IntakeQueue::Lane(_))
    }
}

struct Intake {
    dispatcher: Arc<Dispatcher>,
    first_attempts: FirstAttempts,
    claiming: Semaphore,
    /// A source has an entry for as long as its task runs.
    waiting: Mutex<HashMap<Source, Vec<Received>>>,
}

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let node = &dispatcher.node;
    let intake = Arc::new(Intake {
        dispatcher: dispatcher.clone(),
        first_attempts: FirstAttempts::new(dispatcher.clone()),
        claiming: Semaphore::new(MAX_APPS_CLAIMING),
        waiting: Mutex::default(),
    });
    let budget = ByteBudget::new(dispatcher.memory.intake_bytes);
    let (mut queues, mut consumed, mut consumers) =
        (node.topology.intake_queues(), BTreeSet::new(), JoinSet::new());
    loop {
        let known = queues.borrow_and_update().clone();
        for queue in known.into_iter().filter(|queue| consumed.insert(*queue)) {
            let consumer = node.consumer(
                node.topology.namespace.intake(queue),
                node.settings.prefetch,
                budget.clone(),
                dispatcher.publisher.clone(),
            );
            let (intake, shutdown) = (intake.clone(), shutdown.clone());
            consumers.spawn(async move {
                let enqueue = |message| for_each_event(message, |received| intake.enqueue(queue, received));
                consumer.run(&shutdown, enqueue).await;
            });
        }
        if shutdown.run_until_cancelled(queues.changed()).await.is_none() {
            break;
        }
    }
    consumers.join_all().await;
}

impl Intake {
    fn enqueue(self: &Arc<Self>, queue: IntakeQueue, message: Received) {
        match lock(&self.waiting).entry(Source { queue, app_id: message.event.app_id.clone() }) {
            Entry::Occupied(mut entry) => {
                let messages = entry.get_mut();
                messages.push(message);
                // The broker has put back what came over a connection that is now gone. All of that is dropped
                // together, so that no event is claimed ahead of an earlier one.
                if messages.first().is_some_and(|first| !first.receipt.is_open()) {
                    messages.retain(|message| message.receipt.is_open());
                }
            }
            Entry::Vacant(entry) if message.receipt.is_open() => {
                self.dispatcher.tasks.spawn(self.clone().serve(entry.key().clone()));
                entry.insert(vec![message]);
            }
            Entry::Vacant(_) => {}
        }
    }

    fn next_messages(&self, source: &Source) -> Option<Vec<Received>> {
        let mut waiting = lock(&self.waiting);
        let mut messages = std::mem::take(waiting.get_mut(source)?);
        messages.retain(|message| message.receipt.is_open());
        if messages.is_empty() {
            waiting.remove(source);
            return None;
        }
        Some(messages)
    }

    /// The task of one source. It ends when the source has no more messages.
    async fn serve(self: Arc<Self>, source: Source) {
        loop {
            let permit = self.claiming.acquire().await;
            let Some(messages) = self.next_messages(&source) else { return };
            let mut work = pin!(self.dispatch(&source, messages));
            if timeout(MAX_CLAIMING_TIME, &mut work).await.is_err() {
                drop(permit);
                work.await;
            }
        }
    }

    /// Handles the messages in their order: the events up to a fence, the fence, and so on.
    async fn dispatch(&self, source: &Source, mut messages: Vec<Received>) {
        let fence_at =
            |(index, message): (usize, &Received)| Some((index, message.event.envelope.fence.clone()?));
        while let Some((index, fence)) = messages.iter().enumerate().find_map(fence_at) {
            Box::pin(self.dispatch_events(source, messages.drain(..index).collect())).await;
            let Received { origin, receipt, .. } = messages.remove(0);
            if ids::is_app_id(&source.app_id) {
                // If the app cannot be read, its events become dead letters whatever the fence says.
                let _ = Box::pin(retry(|| {
                    fence::pass(&self.dispatcher.node.store, &fence, source.queue, origin)
                }))
                .await;
            }
            receipt.ack();
        }
        self.dispatch_events(source, messages).await;
    }

    async fn screen_all(&self, source: &Source, messages: Vec<Received>) -> VecDeque<Arrival> {
        let node = &self.dispatcher.node;
        let catalogue = retry_forever(|| node.registry.catalogue()).await;
        let limits = node.settings.event_limits();
        let mut arrivals = VecDeque::with_capacity(messages.len());
        let mut unyielded_since = Instant::now();
        for message in messages {
            let size = message.event.body.len();
            let mut checked = shares::compute(size, || parse(&message.event, limits)).map_err(Into::into);
            if let Ok(event) = &checked
                && !message.event.envelope.checked
                && !matches!(catalogue.schema_for(event), Ok(None))
                && let Err(error) =
                    Box::pin(retry(|| node.schemas.check(&source.app_id, &catalogue, event))).await
            {
                checked = Err(error);
            }
            match shares::compute(size, || {
                screen(message, checked, source.queue, &node.topology.namespace, &catalogue)
            }) {
                Screened::Deliver(arrival) => arrivals.push_back(*arrival),
                Screened::Replace(successors, receipt) => self.replace(source, successors, receipt).await,
            }
            if unyielded_since.elapsed() >= TIME_SLICE {
                tokio::task::yield_now().await;
                unyielded_since = Instant::now();
            }
        }
        arrivals
    }

    async fn dispatch_events(&self, source: &Source, messages: Vec<Received>) {
        let (node, app_id) = (&self.dispatcher.node, &source.app_id);
        let mut arrivals = self.screen_all(source, messages).await;
        let mut known = node.registry.cached(app_id);
        while !arrivals.is_empty() {
            let must_move = source.queue.is_shared() && self.dispatcher.lanes.has_lane(app_id);
            let lacks_id = arrivals.front().is_some_and(|first| first.has_unsaved_id);
            // A claim finds out by itself if the view is out of date. Publishing an event again does not.
            let will_republish = |view: &AppView| must_move || (lacks_id && view.has_ordered_webhook);
            known.take_if(|view| will_republish(view) && !view.is_current());
            let view = match known.take() {
                Some(view) => view,
                None => match Box::pin(lookup::load_app(node, app_id)).await {
                    Ok(view) => view,
                    Err(cause) => return Box::pin(self.refuse(source, &cause.to_string(), arrivals)).await,
                },
            };
            if must_move {
                republish::move_to_lane(&self.dispatcher, &view, &mut arrivals);
            }
            if view.has_ordered_webhook && arrivals.front().is_some_and(|first| first.needs_copy(&view)) {
                Box::pin(republish::copy_with_ids(&self.dispatcher, &view, &mut arrivals)).await;
            }
            let is_behind = self.is_behind(source, &arrivals);
            self.report_to_lanes(source, &view, is_behind);
            if arrivals.is_empty() {
                return;
            }
            let is_burst = is_behind || source.is_lane();
            let Some(detours) = self.first_attempts.claim(&view, &mut arrivals, is_burst).await else {
                continue;
            };
            for (arrival, detour) in detours {
                self.divert(source, arrival, detour).await;
            }
            known = Some(view);
        }
    }

    /// Whether the app's events are what keeps others in their queue.
    fn is_behind(&self, source: &Source, arrivals: &VecDeque<Arrival>) -> bool {
        let Some(Arrival { receipt, .. }) = arrivals.front().filter(|first| first.receipt.is_consumer_full())
        else {
            return false;
        };
        let unclaimed = arrivals.len() + lock(&self.waiting).get(source).map_or(0, Vec::len);
        unclaimed > 1 && unclaimed * BEHIND_DIVISOR >= receipt.consumer_prefetch()
    }

    fn report_to_lanes(&self, Source { queue, app_id }: &Source, view: &AppView, is_behind: bool) {
        let lanes = &self.dispatcher.lanes;
        match *queue {
            IntakeQueue::Shared(_) if is_behind => lanes.note_behind(app_id),
            IntakeQueue::Lane(lane) => lanes.note_in_lane(app_id, lane),
            IntakeQueue::Shared(_) | IntakeQueue::Ordered(_) => {}
        }
        if view.has_ordered_webhook != matches!(queue, IntakeQueue::Ordered(_)) {
            lanes.note_misrouted(app_id);
        }
    }

    /// Publishes `successors` in place of a message, and then acknowledges it.
    async fn replace(&self, source: &Source, successors: Vec<Outgoing>, receipt: Receipt) {
        if successors.is_empty() {
            return receipt.ack();
        }
        let share = self.first_attempts.budget.take(&source.app_id, 1, source.is_lane()).await;
        let dispatcher = self.dispatcher.clone();
        self.dispatcher.tasks.spawn(async move {
            dispatcher.publisher.publish_until_confirmed(successors).await;
            receipt.ack();
            drop(share);
        });
    }

    async fn divert(&self, source: &Source, arrival: Arrival, detour: Detour<'_>) {
        if matches!(detour, Detour::Republish)
            && !republish::make_room_for_copy(&self.dispatcher, &source.app_id, &arrival.receipt).await
        {
            return;
        }
        let (successors, receipt) =
            arrival.divert(detour, &self.dispatcher.node.topology.namespace, &source.app_id);
        self.replace(source, successors, receipt).await;
    }

    /// For the events of an app that does not exist or cannot be read.
    async fn refuse(&self, source: &Source, cause: &str, arrivals: VecDeque<Arrival>) {
        let app_id = &source.app_id;
        let deleted_at = match ids::is_app_id(app_id) {
            true => retry_forever(|| self.dispatcher.node.store.tombstones().app_deleted_at(app_id)).await,
            false => None,
        };
        for arrival in arrivals {
            let detour = arrival.detour_without_app(cause, deleted_at);
            self.divert(source, arrival, detour).await;
        }
    }
}
