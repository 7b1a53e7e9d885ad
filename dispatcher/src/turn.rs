//! One app's turn at the intake: it screens some of the app's events, and claims a batch of them or moves them elsewhere.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::registry::AppView;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_runtime::shares;
use hookladder_shared::ids;
use tokio::sync::OwnedSemaphorePermit;

use crate::context::Dispatcher;
use crate::first_attempts::FirstAttempts;
use crate::plan::TIME_SLICE;
use crate::received::Received;
use crate::screen::{Arrival, Detour, Screened, parse, screen};
use crate::{fence, lookup, republish};

/// Where some events come from.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Source {
    pub queue: IntakeQueue,
    pub app_id: String,
}

pub enum Work {
    /// Events that have not been screened, up to the app's next fence.
    Received(Vec<Received>),
    /// What the last turn has left.
    Screened(VecDeque<Arrival>),
    Fence(Received),
}

pub struct Turns {
    pub dispatcher: Arc<Dispatcher>,
    pub first_attempts: FirstAttempts,
}

impl Turns {
    /// Whether the source's events are to leave a queue that other apps use, for their app's lane.
    pub fn must_move(&self, source: &Source) -> bool {
        matches!(source.queue, IntakeQueue::Shared(_) | IntakeQueue::Ordered(_))
            && self.dispatcher.lanes.has_lane(&source.app_id)
    }

    /// Returns the events that are left for the source's next turn. The deliveries get the `start_permits`, if there are any.
    pub async fn take(
        &self,
        source: &Source,
        work: Work,
        start_permits: Option<OwnedSemaphorePermit>,
    ) -> VecDeque<Arrival> {
        let mut arrivals = match work {
            Work::Received(messages) => self.screen_all(source, messages).await,
            Work::Screened(arrivals) => arrivals,
            Work::Fence(message) => {
                let passing = tokio::spawn(pass_fence(self.dispatcher.clone(), source.clone(), message));
                // The events behind it must be parked even if it cannot pass yet.
                tokio::select! {
                    _ = passing => {}
                    () = self.must_park(source) => {}
                }
                return VecDeque::new();
            }
        };
        tokio::select! {
            biased;
            () = self.must_park(source) => {
                Box::pin(republish::park(&self.dispatcher, &source.app_id, std::mem::take(&mut arrivals))).await;
            }
            () = self.claim_batch(source, &mut arrivals, start_permits) => {}
        }
        arrivals
    }

    /// Returns once the source's events hold up others, because their app's part of a Redis Cluster is down.
    async fn must_park(&self, source: &Source) {
        let store = &self.dispatcher.node.store;
        match store.is_cluster() && source.queue.is_shared() {
            true => store.until_shard_is_down(&source.app_id).await,
            false => std::future::pending().await,
        }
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

    async fn claim_batch(
        &self,
        source: &Source,
        arrivals: &mut VecDeque<Arrival>,
        mut start_permits: Option<OwnedSemaphorePermit>,
    ) {
        let (node, app_id, must_move) = (&self.dispatcher.node, &source.app_id, self.must_move(source));
        // An old cached app is safe for a claim: Redis refuses its version, and the loop below loads it again. Nothing checks
        // the version when an event is published again, so that needs a current one.
        let lacks_id = arrivals.front().is_some_and(|first| first.has_unsaved_id);
        let will_republish = |view: &AppView| must_move || (lacks_id && view.has_ordered_webhook);
        let mut known =
            node.registry.cached(app_id).filter(|view| !will_republish(view) || view.is_current());
        while !arrivals.is_empty() {
            let view = match known.take() {
                Some(view) => view,
                None => match Box::pin(lookup::load_app(node, app_id)).await {
                    Ok(view) => view,
                    Err(cause) => {
                        return Box::pin(self.refuse(source, &cause.to_string(), std::mem::take(arrivals)))
                            .await;
                    }
                },
            };
            let is_moved = arrivals.front().is_some_and(|first| first.envelope.moved);
            self.dispatcher.lanes.note_route(&view, source.queue, is_moved);
            match source.queue {
                _ if !must_move => {}
                IntakeQueue::Ordered(_) => republish::move_to_lane_after_claim(arrivals),
                _ => republish::move_to_lane(&self.dispatcher, &view, arrivals),
            }
            if view.has_ordered_webhook && arrivals.front().is_some_and(|first| first.needs_copy(&view)) {
                Box::pin(republish::copy_with_ids(&self.dispatcher, &view, arrivals)).await;
            }
            if !arrivals.is_empty()
                && let Some(detours) =
                    self.first_attempts.claim(&view, arrivals, start_permits.as_mut()).await
            {
                for (arrival, detour) in detours {
                    Box::pin(self.divert(source, arrival, detour)).await;
                }
                return;
            }
        }
    }

    /// Publishes `successors` in place of a message, and then acknowledges it.
    async fn replace(&self, source: &Source, successors: Vec<Outgoing>, receipt: Receipt) {
        if successors.is_empty() {
            return receipt.ack();
        }
        let share = self.first_attempts.budget.take(&source.app_id, 1).await;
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

async fn pass_fence(
    dispatcher: Arc<Dispatcher>,
    source: Source,
    Received { event, origin, receipt, .. }: Received,
) {
    if let Some(fence) = event.envelope.fence.filter(|_| ids::is_app_id(&source.app_id)) {
        // If the app cannot be read, its events become dead letters whatever the fence says.
        let _ = retry(|| fence::pass(&dispatcher.node.store, &fence, source.queue, origin)).await;
    }
    receipt.ack();
}
