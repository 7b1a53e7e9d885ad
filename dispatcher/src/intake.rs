//! Takes fresh events, finds their webhooks and claims their deliveries.
//!
//! Each app with events to claim has one task, which claims them in batches. That keeps the app's
//! log in the queue's order, and an app that has to be loaded delays no other.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_amqp::envelope;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::message::Delivery;
use hookladder_node::registry::AppView;
use hookladder_queues::consumer::Incoming;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_runtime::{lock, shares};
use hookladder_shared::ids;
use hookladder_store::claims::{ClaimEvent, EventClaim, Lease, Repeat};
use hookladder_telemetry::metrics::METRICS;
use hookladder_telemetry::traces;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;
use crate::deliver::deliver;
use crate::guard_copy::publish_guard_copy;
use crate::hold::{Budget, Share};
use crate::leased::LeasedDelivery;
use crate::plan::{BATCH_DELIVERIES, BATCH_TIME, plan_batch};
use crate::screen::{Arrival, Detour, Screened, screen};
use crate::{fence, lookup};

/// How many apps claim at a time. A claim also checks that the cached app is current, and that check is good
/// only for a moment. If every app's claim queued in Redis at once, each attempt would have to check again.
const MAX_APPS_CLAIMING: usize = 96;

/// After this long an app no longer counts towards that limit, so that a slow Redis node delays only its own apps.
const MAX_CLAIMING_TIME: Duration = Duration::from_millis(100);

struct Intake {
    dispatcher: Arc<Dispatcher>,
    budget: Budget,
    claiming: Semaphore,
    /// An app has an entry for as long as its task runs.
    waiting: Mutex<HashMap<String, Vec<Incoming>>>,
}

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let node = &dispatcher.node;
    let prefetch = node.settings.prefetch;
    let (budget, claiming) = (Budget::new(prefetch), Semaphore::new(MAX_APPS_CLAIMING));
    let intake =
        Arc::new(Intake { dispatcher: dispatcher.clone(), budget, claiming, waiting: Mutex::default() });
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

    /// The task of one app. It ends when the app has no more messages.
    async fn serve(self: Arc<Self>, app_id: String) {
        loop {
            let permit = self.claiming.acquire().await;
            let Some(messages) = self.next_messages(&app_id) else { return };
            let mut work = pin!(self.dispatch(&app_id, messages));
            if timeout(MAX_CLAIMING_TIME, &mut work).await.is_err() {
                drop(permit);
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
                // If the app cannot be read, its events become dead letters whatever the fence says.
                let _ =
                    Box::pin(retry(|| fence::pass(&self.dispatcher.node.store, app_id, app_epoch, origin)))
                        .await;
            }
            receipt.ack();
        }
        self.dispatch_events(app_id, messages).await;
    }

    async fn dispatch_events(&self, app_id: &str, messages: Vec<Incoming>) {
        let node = &self.dispatcher.node;
        let catalogue = retry_forever(|| node.registry.catalogue()).await;
        let limits = node.settings.event_limits();
        let mut arrivals = VecDeque::with_capacity(messages.len());
        let mut unyielded_since = Instant::now();
        for message in messages {
            match shares::compute(message.body.len(), || {
                screen(message, &node.topology.namespace, limits, &catalogue)
            }) {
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
                None => match Box::pin(lookup::load_app(node, app_id)).await {
                    Ok(view) => view,
                    Err(cause) => return Box::pin(self.refuse(app_id, &cause.to_string(), arrivals)).await,
                },
            };
            known = self.claim(&view, &mut arrivals).await.then_some(view);
        }
    }

    /// Publishes `successors` in place of a message, and then acknowledges it.
    async fn replace(&self, app_id: &str, successors: Vec<Outgoing>, receipt: Receipt) {
        if successors.is_empty() {
            return receipt.ack();
        }
        let (dispatcher, share) = (self.dispatcher.clone(), self.budget.take(app_id, 1).await);
        self.dispatcher.tasks.spawn(async move {
            dispatcher.publisher.publish_until_confirmed(successors).await;
            receipt.ack();
            drop(share);
        });
    }

    async fn divert(&self, app_id: &str, arrival: Arrival, detour: Detour<'_>) {
        let (successors, receipt) = arrival.divert(detour, &self.dispatcher.node.topology.namespace, app_id);
        self.replace(app_id, successors, receipt).await;
    }

    /// For the events of an app that does not exist or cannot be read.
    async fn refuse(&self, app_id: &str, cause: &str, arrivals: VecDeque<Arrival>) {
        let deleted_at = match ids::is_app_id(app_id) {
            true => retry_forever(|| self.dispatcher.node.store.app_deleted_at(app_id)).await,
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
        let has_claim: Vec<bool> = plans.iter().map(Option::is_some).collect();
        let claims: Vec<ClaimEvent<'_>> = plans.into_iter().flatten().collect();
        let mut share = self.budget.take(&view.app.id, deliveries).await;
        let asked_at = Instant::now();
        let store = &self.dispatcher.node.store;
        let Some(replies) = retry_forever(|| store.claim_events(&view.app.id, &view.version, &claims)).await
        else {
            return false;
        };
        view.confirm(asked_at);

        let claimed: Vec<Claimed> = claims.into_iter().zip(replies).map(Claimed::new).collect();
        let mut claimed = claimed.into_iter();
        let mut detours = Vec::new();
        for (has_claim, arrival) in has_claim.iter().zip(arrivals.drain(..has_claim.len())) {
            if !has_claim {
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

    /// Starts a task for each delivery of a claimed event.
    fn start(&self, view: &Arc<AppView>, arrival: Arrival, claimed: Claimed, share: &mut Share) {
        let Claimed { digest, owner, sequence, granted, busy, is_repeat } = claimed;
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
                let leased = LeasedDelivery {
                    delivery,
                    lease,
                    view: Some(view.clone()),
                    may_be_queued: is_repeat,
                    payload: payload.clone(),
                };
                self.dispatcher.tasks.spawn(deliver(dispatcher, leased, hold));
            } else {
                self.dispatcher.tasks.spawn(async move {
                    publish_guard_copy(&dispatcher, &delivery).await;
                    hold.release();
                });
            }
        }
    }
}

/// An event's claim, with its answer.
struct Claimed {
    digest: String,
    owner: u64,
    sequence: u64,
    /// The webhooks whose first attempt is leased to this dispatcher, and to another.
    granted: Vec<String>,
    busy: Vec<String>,
    /// The event has been claimed before, so other messages may exist for it.
    is_repeat: bool,
}

impl Claimed {
    fn new((asked, answer): (ClaimEvent<'_>, EventClaim)) -> Self {
        let is_repeat = answer.repeat.is_some();
        if is_repeat { &METRICS.duplicates } else { &METRICS.events_dispatched }.inc();
        let (granted, busy) = match answer.repeat {
            Some(Repeat { granted, busy }) => (granted, busy),
            None => (asked.webhook_ids.iter().map(ToString::to_string).collect(), Vec::new()),
        };
        Self { digest: asked.digest, owner: asked.owner, sequence: answer.sequence, granted, busy, is_repeat }
    }
}
