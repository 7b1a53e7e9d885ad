//! Claims fresh events, and starts the first attempt of each of their deliveries.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use hookladder_apps::registry::AppView;
use hookladder_database::record::{EventContent, EventRecord, Record, next_position};
use hookladder_model::message::Delivery;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::shares;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_store::claims::{ClaimEvent, EventClaim, Lease, Repeat};
use hookladder_store::log;
use hookladder_telemetry::metrics::METRICS;
use hookladder_telemetry::traces;
use tokio::sync::OwnedSemaphorePermit;

use crate::context::Dispatcher;
use crate::deliver::deliver;
use crate::guard_copy::publish_guard_copy;
use crate::hold::{Budget, Hold};
use crate::leased::LeasedDelivery;
use crate::order::Tickets;
use crate::plan::{BATCH_DELIVERIES, plan_batch};
use crate::republish;
use crate::screen::{Arrival, Detour};

pub struct FirstAttempts {
    dispatcher: Arc<Dispatcher>,
    pub budget: Arc<Budget>,
    tickets: Tickets,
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
    order_number: Option<u64>,
    /// The ordered webhooks at which it is first in line.
    first_at: Vec<String>,
    is_conflict: bool,
}

impl Claimed {
    fn new((asked, answer): (ClaimEvent<'_>, EventClaim)) -> Self {
        let EventClaim { sequence, repeat, order_number, first_at, is_conflict } = answer;
        let is_repeat = repeat.is_some();
        let Repeat { granted, busy } = match (asked.owner, repeat) {
            (None, _) => Repeat::default(),
            (Some(_), Some(repeat)) => repeat,
            (Some(_), None) => Repeat {
                granted: asked.webhook_ids.iter().map(ToString::to_string).collect(),
                busy: Vec::new(),
            },
        };
        Self {
            digest: asked.digest,
            owner: asked.owner.unwrap_or_default(),
            sequence,
            granted,
            busy,
            is_repeat,
            order_number,
            first_at,
            is_conflict,
        }
    }
}

/// What the database is to learn of a claim. A repeat has a record too, as a crash may have lost that of the first claim.
fn event_record(view: &AppView, asked: &ClaimEvent<'_>, answer: &EventClaim) -> Option<Record> {
    let is_repeat = answer.repeat.is_some();
    // The message that has reserved an event's places is acknowledged only after its record.
    if answer.is_conflict || (asked.is_reserved && is_repeat) {
        return None;
    }
    let event = if asked.is_erased { asked.event.without_payload() } else { asked.event.clone() };
    let missed_by = asked.missed_by.iter().map(ToString::to_string).collect();
    let content = EventContent::new(event, missed_by, Some(&log::tags(&asked.webhook_ids)));
    Some(Record::Event(EventRecord {
        app: (&view.app).into(),
        position: next_position(),
        sequence: answer.sequence,
        is_repeat,
        content,
    }))
}

impl FirstAttempts {
    pub fn new(dispatcher: Arc<Dispatcher>) -> Self {
        Self { budget: Arc::new(Budget::new()), tickets: Tickets::default(), dispatcher }
    }

    /// Claims and starts some of the first `arrivals`, and returns those of them that take a detour instead.
    /// Returns `None`, having done nothing, if `view` is out of date.
    pub async fn claim(
        &self,
        view: &Arc<AppView>,
        arrivals: &mut VecDeque<Arrival>,
        mut start_permits: Option<&mut OwnedSemaphorePermit>,
    ) -> Option<Vec<(Arrival, Detour<'static>)>> {
        let largest = arrivals.iter().take(BATCH_DELIVERIES).map(|arrival| arrival.event.size()).max();
        let work = view.bytes.max(largest.unwrap_or(0));
        let most =
            start_permits.as_ref().map_or(BATCH_DELIVERIES, |start_permits| start_permits.num_permits());
        let (plans, deliveries) = shares::compute(work, || plan_batch(view, arrivals, most));
        let has_claim: Vec<bool> = plans.iter().map(Option::is_some).collect();
        let claims: Vec<ClaimEvent<'_>> = plans.into_iter().flatten().collect();
        // An app whose claim fails gives its part of the budget back, as other apps' primaries may be well.
        let try_once = || async {
            let (permits, asked_at) = (self.budget.take(&view.app.id, deliveries).await, Instant::now());
            let replies =
                self.dispatcher.node.store.claims().claim_events(&view.app.id, &view.version, &claims).await;
            replies.map(|replies| Some((replies?, permits, asked_at)))
        };
        let (replies, mut permits, asked_at) = retry_forever(try_once).await?;
        let mut new_hold = |receipt| {
            let start_permit = start_permits.as_mut().and_then(|start_permits| start_permits.split(1));
            Hold::new(receipt, self.budget.clone(), permits.split(1), start_permit)
        };
        view.confirm(asked_at);

        if let Some(long_history) = self.dispatcher.node.history.long() {
            let with_claims = arrivals.iter().zip(&has_claim).filter(|(_, has_claim)| **has_claim);
            for (((arrival, _), asked), answer) in with_claims.zip(&claims).zip(&replies) {
                if let Some(record) = event_record(view, asked, answer) {
                    long_history.recorder.record_before_ack(&record, arrival.receipt.another());
                }
            }
        }
        let claimed: Vec<Claimed> = claims.into_iter().zip(replies).map(Claimed::new).collect();
        let mut claimed = claimed.into_iter();
        let (mut detours, mut for_lane) = (Vec::new(), Vec::new());
        for (has_claim, arrival) in has_claim.iter().zip(arrivals.drain(..has_claim.len())) {
            if !has_claim {
                match arrival.detour(view) {
                    Some(detour) => detours.push((arrival, detour)),
                    None => arrival.receipt.ack(),
                }
            } else if let Some(claimed) = claimed.next() {
                if arrival.moves_after_claim && !claimed.is_conflict {
                    for_lane.push((arrival.copy_for_lane(&view.app.id), arrival.receipt.another()));
                }
                match claimed.is_conflict {
                    true => detours.push((arrival, Detour::IdConflict(claimed.sequence))),
                    false => self.start(view, arrival, claimed, &mut new_hold),
                }
            }
        }
        republish::replace_with_bundles(&self.dispatcher, for_lane);
        Some(detours)
    }

    /// Starts a task for each delivery of a claimed event.
    fn start(
        &self,
        view: &Arc<AppView>,
        arrival: Arrival,
        claimed: Claimed,
        new_hold: &mut impl FnMut(Receipt) -> Hold,
    ) {
        let Claimed { digest, owner, sequence, granted, busy, is_repeat, order_number, first_at, .. } =
            claimed;
        let Arrival { event, mut envelope, origin, receipt, .. } = arrival;
        match is_repeat {
            false => {
                METRICS.events_dispatched.inc();
                METRICS.app_events.inc_by((view.app.id != SYSTEM_APP).into());
                METRICS.ordered_events.inc_by(order_number.is_some().into());
            }
            true if envelope.reserved => {}
            true => METRICS.duplicates.inc(),
        }
        let received_at = origin.received_at;
        let _span = traces::follow(&mut envelope.traceparent, || {
            let (app_id, event_id, event_type) = (&view.app.id, event.key(), event.event_type());
            tracing::trace_span!("dispatch", otel.kind = "consumer", app_id, event_id, event_type)
        });
        let event = Arc::new(event);
        let payload = self.dispatcher.memory.keep(&view.app.id, &event);
        let event = payload.as_ref().map_or(event, |payload| payload.event.clone());
        for (index, webhook_id) in granted.iter().chain(&busy).enumerate() {
            let delivery = Delivery {
                sequence,
                accepted_at: envelope.accepted_at.map_or(received_at, |at| at.min(received_at)),
                order_number: order_number
                    .filter(|_| view.target(webhook_id).is_some_and(|target| target.webhook.ordered)),
                traceparent: envelope.traceparent.clone(),
                ..Delivery::new(&view.app.id, view.app.created_at, webhook_id, event.clone())
            };
            let (dispatcher, hold) = (self.dispatcher.clone(), new_hold(receipt.another()));
            if index < granted.len() {
                let leased = LeasedDelivery {
                    lease: Arc::new(Lease::new(&delivery, digest.clone(), owner)),
                    ticket: delivery
                        .order_number
                        .map(|_| self.tickets.issue(&delivery, first_at.contains(webhook_id))),
                    delivery,
                    view: Some(view.clone()),
                    may_have_own_message: is_repeat,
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
        receipt.ack();
    }
}
