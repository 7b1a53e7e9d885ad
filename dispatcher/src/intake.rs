//! Takes fresh events, finds their webhooks and claims their deliveries.
//!
//! Each app with events in hand has one task, which claims them in batches. That keeps the app's
//! log in the queue's order, and an app that has to be loaded delays no other.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_shared::broker::consumer::{Incoming, Receipt};
use hookladder_shared::broker::envelope;
use hookladder_shared::broker::publisher::Outgoing;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::message::Delivery;
use hookladder_shared::node::registry::AppView;
use hookladder_shared::node::system;
use hookladder_shared::outage::{lock, persist};
use hookladder_shared::store::claims::{self, ClaimEvent, EventClaim, Lease};
use hookladder_shared::telemetry::metrics::METRICS;
use hookladder_shared::telemetry::traces;
use hookladder_shared::{ids, shares};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::flight::{self, Flight};
use crate::hold::{Budget, Share};
use crate::screen::{Arrival, Detour, Screened, screen};
use crate::{Dispatcher, attempt, fence};

const BATCH_DELIVERIES: usize = 128;
const BATCH_BYTES: usize = 1 << 20;

/// How long an app's events are parsed or matched before other tasks get their turn.
const BATCH_TIME: Duration = Duration::from_millis(2);

/// How many apps claim at a time. With all of them in Redis's queue, each claim would be too old
/// to vouch for its app by the time of the attempt, which would have to ask again.
const TURNS: usize = 96;

/// An app whose Redis node is slow or away goes on without a turn.
const LONGEST_TURN: Duration = Duration::from_millis(100);

struct Intake {
    dispatcher: Arc<Dispatcher>,
    budget: Budget,
    turns: Semaphore,
    /// An app has an entry for as long as its task runs.
    waiting: Mutex<HashMap<String, Vec<Incoming>>>,
}

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let node = &dispatcher.node;
    let prefetch = node.settings.prefetch;
    let (budget, turns) = (Budget::new(prefetch), Semaphore::new(TURNS));
    let intake =
        Arc::new(Intake { dispatcher: dispatcher.clone(), budget, turns, waiting: Mutex::default() });
    let max_bytes = dispatcher.memory.intake_bytes / node.settings.shards;
    let (mut queues, mut consumers) = (node.topology.intake_queues(), JoinSet::new());
    loop {
        for shard in consumers.len()..*queues.borrow_and_update() {
            let consumer = node.consumer(node.topology.namespace.intake(shard), prefetch, max_bytes);
            let (intake, shutdown) = (intake.clone(), shutdown.clone());
            consumers.spawn(async move { consumer.run(&shutdown, |message| intake.enqueue(message)).await });
        }
        if shutdown.run_until_cancelled(queues.changed()).await.is_none() {
            break;
        }
    }
    consumers.join_all().await;
}

impl Intake {
    fn enqueue(self: &Arc<Self>, message: Incoming) {
        match lock(&self.waiting).entry(message.routing_key.to_string()) {
            Entry::Occupied(mut entry) => {
                let queue = entry.get_mut();
                // The broker has put back what came over a connection that is now gone.
                if queue.first().is_some_and(|first| !first.receipt.is_open()) {
                    queue.retain(|message| message.receipt.is_open());
                }
                queue.push(message);
            }
            Entry::Vacant(entry) => {
                self.dispatcher.tasks.spawn(self.clone().serve(entry.key().clone()));
                entry.insert(vec![message]);
            }
        }
    }

    fn next_messages(&self, app_id: &str) -> Option<Vec<Incoming>> {
        let mut waiting = lock(&self.waiting);
        let messages = std::mem::take(waiting.get_mut(app_id)?);
        if messages.is_empty() {
            waiting.remove(app_id);
            return None;
        }
        Some(messages)
    }

    async fn serve(self: Arc<Self>, app_id: String) {
        loop {
            let turn = self.turns.acquire().await;
            let Some(messages) = self.next_messages(&app_id) else { return };
            let mut work = pin!(self.dispatch(&app_id, messages));
            if timeout(LONGEST_TURN, &mut work).await.is_err() {
                drop(turn);
                work.await;
            }
        }
    }

    /// Handles the messages in their order: the events up to a fence, the fence, and so on.
    async fn dispatch(&self, app_id: &str, mut messages: Vec<Incoming>) {
        let fence_at =
            |(index, message): (usize, &Incoming)| Some((index, envelope::fence_of(&message.properties)?));
        while let Some((index, app_epoch)) = messages.iter().enumerate().find_map(fence_at) {
            Box::pin(self.dispatch_events(app_id, messages.drain(..index).collect())).await;
            let Incoming { origin, receipt, .. } = messages.remove(0);
            if ids::is_app_id(app_id) {
                Box::pin(persist(|| fence::pass(&self.dispatcher.node.store, app_id, app_epoch, origin)))
                    .await;
            }
            receipt.ack();
        }
        self.dispatch_events(app_id, messages).await;
    }

    async fn dispatch_events(&self, app_id: &str, messages: Vec<Incoming>) {
        let node = &self.dispatcher.node;
        let catalogue = persist(|| node.registry.catalogue()).await;
        let mut arrivals = VecDeque::with_capacity(messages.len());
        let mut unyielded_since = Instant::now();
        for message in messages {
            match shares::compute(message.body.len(), || screen(message, &node.settings, &catalogue)) {
                Screened::Deliver(arrival) => arrivals.push_back(*arrival),
                Screened::Replace(successors, receipt) => self.replace(app_id, successors, receipt).await,
            }
            if unyielded_since.elapsed() >= BATCH_TIME {
                tokio::task::yield_now().await;
                unyielded_since = Instant::now();
            }
        }
        let mut known = node.registry.cached(app_id);
        while !arrivals.is_empty() {
            let view = match known.take() {
                Some(view) => view,
                None => match Box::pin(attempt::load(|| node.registry.reload(app_id))).await {
                    Ok(view) => view,
                    Err(cause) => return Box::pin(self.refuse(app_id, &cause, arrivals)).await,
                },
            };
            known = self.claim(&view, &mut arrivals).await.then_some(view);
        }
    }

    async fn replace(&self, app_id: &str, successors: Vec<Outgoing>, receipt: Receipt) {
        if successors.is_empty() {
            return receipt.ack();
        }
        let (dispatcher, share) = (self.dispatcher.clone(), self.budget.take(app_id, 1).await);
        self.dispatcher.tasks.spawn(async move {
            dispatcher.publisher.persist(successors).await;
            receipt.ack();
            drop(share);
        });
    }

    async fn divert(&self, app_id: &str, arrival: Arrival, detour: Detour<'_>) {
        let (successors, receipt) = arrival.divert(detour, &self.dispatcher.node.settings, app_id);
        self.replace(app_id, successors, receipt).await;
    }

    async fn refuse(&self, app_id: &str, cause: &str, arrivals: VecDeque<Arrival>) {
        let deleted_at = match ids::is_app_id(app_id) {
            true => persist(|| self.dispatcher.node.store.app_deleted_at(app_id)).await,
            false => None,
        };
        for arrival in arrivals {
            let detour = arrival.detour_without_app(cause, deleted_at);
            self.divert(app_id, arrival, detour).await;
        }
    }

    /// Claims and starts some of the first `arrivals`. Returns false if `view` is out of date.
    async fn claim(&self, view: &Arc<AppView>, arrivals: &mut VecDeque<Arrival>) -> bool {
        let largest = arrivals.iter().take(BATCH_DELIVERIES).map(|arrival| arrival.event.size()).max();
        let work = view.bytes.max(largest.unwrap_or(0));
        let (plans, deliveries) = shares::compute(work, || plan_batch(view, arrivals));
        let heard: Vec<bool> = plans.iter().map(Option::is_some).collect();
        let claims: Vec<ClaimEvent<'_>> = plans.into_iter().flatten().collect();
        let mut share = self.budget.take(&view.app.id, deliveries).await;
        let asked_at = Instant::now();
        let store = &self.dispatcher.node.store;
        let Some(replies) = persist(|| store.claim_events(&view.app.id, &view.version, &claims)).await else {
            return false;
        };
        view.confirm(asked_at);

        let claimed: Vec<Claimed> = claims.into_iter().zip(replies).map(Claimed::new).collect();
        let mut claimed = claimed.into_iter();
        let mut detours = Vec::new();
        for (heard, arrival) in heard.iter().zip(arrivals.drain(..heard.len())) {
            if !heard {
                match arrival.detour(view) {
                    Some(detour) => detours.push((arrival, detour)),
                    None => arrival.receipt.ack(),
                }
            } else if let Some(claimed) = claimed.next() {
                self.start(view, arrival, claimed, &mut share);
            }
        }
        drop(share);
        for (arrival, detour) in detours {
            self.divert(&view.app.id, arrival, detour).await;
        }
        true
    }

    fn start(&self, view: &Arc<AppView>, arrival: Arrival, claimed: Claimed, share: &mut Share) {
        let Claimed { digest, owner, sequence, granted, busy, again } = claimed;
        let Arrival { event, mut envelope, origin, receipt, .. } = arrival;
        let received_at = origin.received_at;
        let _span = traces::follow(&mut envelope.traceparent, || {
            let (app_id, event_id, event_type) = (&view.app.id, event.key(), event.event_type());
            tracing::trace_span!("dispatch", otel.kind = "consumer", app_id, event_id, event_type)
        });
        let event = Arc::new(event);
        let payload = self.dispatcher.memory.keep(&view.app.id, &event);
        let event = payload.as_ref().map_or(event, |payload| payload.event.clone());
        let holds = share.holds(receipt, granted.len() + busy.len());
        for (index, (webhook_id, hold)) in granted.iter().chain(&busy).zip(holds).enumerate() {
            let delivery = Delivery {
                sequence,
                accepted_at: envelope.accepted_at.map_or(received_at, |at| at.min(received_at)),
                traceparent: envelope.traceparent.clone(),
                ..Delivery::new(&view.app.id, view.app.created_at, webhook_id, event.clone())
            };
            let dispatcher = self.dispatcher.clone();
            if index < granted.len() {
                let lease = Arc::new(Lease::new(&delivery, digest.clone(), owner));
                let flight = Flight {
                    delivery,
                    lease,
                    view: Some(view.clone()),
                    queued: again,
                    payload: payload.clone(),
                };
                self.dispatcher.tasks.spawn(flight.fly(dispatcher, hold));
            } else {
                self.dispatcher.tasks.spawn(flight::look_again(dispatcher, delivery, claims::LEASE, hold));
            }
        }
    }
}

/// The plans of the first few `arrivals`, and how much of the budget their deliveries need.
fn plan_batch<'a>(
    view: &'a AppView,
    arrivals: &'a VecDeque<Arrival>,
) -> (Vec<Option<ClaimEvent<'a>>>, usize) {
    let (mut plans, mut deliveries, mut bytes, started) = (Vec::new(), 0, 0, Instant::now());
    for arrival in arrivals {
        let plan = arrival.plan(view);
        deliveries += plan.as_ref().map_or(0, |plan| plan.webhook_ids.len()).max(1);
        bytes += arrival.event.size();
        plans.push(plan);
        if deliveries >= BATCH_DELIVERIES || bytes >= BATCH_BYTES || started.elapsed() >= BATCH_TIME {
            break;
        }
    }
    (plans, deliveries)
}

struct Claimed {
    digest: String,
    owner: u64,
    sequence: u64,
    granted: Vec<String>,
    busy: Vec<String>,
    /// The event has been claimed before, so other messages may exist for it.
    again: bool,
}

impl Claimed {
    fn new((claim, (sequence, unsettled)): (ClaimEvent<'_>, EventClaim)) -> Self {
        let again = unsettled.is_some();
        if again { &METRICS.duplicates } else { &METRICS.events_dispatched }.inc();
        let all = || (claim.webhook_ids.iter().map(ToString::to_string).collect(), Vec::new());
        let (granted, busy) = unsettled.unwrap_or_else(all);
        Self { digest: claim.digest, owner: claim.owner, sequence, granted, busy, again }
    }
}

impl Arrival {
    /// What to claim; `None` if the event takes a detour or the app does not hear it.
    fn plan<'a>(&'a self, view: &'a AppView) -> Option<ClaimEvent<'a>> {
        let (app, event) = (&view.app, &self.event);
        let indexed = IndexedEvent::new(event);
        if !app.subscription.hears(&indexed) || self.detour(view).is_some() {
            return None;
        }
        let (mut webhook_ids, mut missed_by) = (Vec::new(), Vec::new());
        for webhook in view.targets.iter().map(|target| &target.webhook) {
            if system::hears(&app.id, &webhook.subscription, &indexed) {
                let list = if webhook.takes_events(self.origin.received_at) {
                    &mut webhook_ids
                } else {
                    &mut missed_by
                };
                list.push(webhook.id.as_str());
            }
        }
        let (digest, generated_id) =
            (claims::digest(app.created_at, event.key()), self.envelope.generated_id);
        Some(ClaimEvent { digest, owner: rand::random(), generated_id, event, webhook_ids, missed_by })
    }
}
