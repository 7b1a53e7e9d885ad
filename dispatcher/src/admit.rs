//! Decides whether an attempt may begin: the webhook's rate limit, its window, its
//! `max_in_flight`. A short wait happens in memory, and a long one on the broker's disk.

use std::time::{Duration, Instant};

use hookladder_shared::message::Delivery;
use hookladder_shared::model::delivery::WaitReason;
use hookladder_shared::model::webhook::Webhook;
use hookladder_shared::sender::endpoint::Endpoint;
use hookladder_shared::sender::{Failure, Reply};
use hookladder_shared::shares::Reservation;
use hookladder_shared::store::limits::{Limit, Request};
use hookladder_shared::time;
use tokio::time::sleep;

use crate::Dispatcher;
use crate::flight::Flight;
use crate::lane::{Lane, Slot};
use crate::outcome::Postponement;
use crate::window::{Park, Signal};

/// The longest wait in memory. A delivery that was parked waits longer, because rungs bring a
/// backlog back in bursts a second apart, and the receiver should not idle between them.
const PATIENCE: Duration = Duration::from_millis(500);
const PATIENCE_AFTER_PARKING: Duration = Duration::from_millis(2500);

/// One that has a turn is released before it, and being refused would put it behind all the others.
pub const PATIENCE_FOR_A_TURN: Duration = Duration::from_secs(4);

/// A turn must still be ahead of the delivery's deadline when the delivery is parked for it.
const TIME_TO_PARK: Duration = Duration::from_millis(500);

/// The resolver, the kernel or a proxy may give up before the webhook's timeout does. A request
/// that fails without an answer after this long has hung all the same.
const HUNG: Duration = Duration::from_secs(4);

const SLOT_POLL: Duration = Duration::from_millis(25);

/// Leave to send one request.
pub struct Pass {
    slot: Slot,
    _socket: Reservation,
    /// Whether it also holds one of the webhook's `max_in_flight` slots in Redis.
    occupies: bool,
}

async fn ask(dispatcher: &Dispatcher, flight: &Flight, request: Request) -> (bool, Duration) {
    let (granted, micros) = dispatcher.limits.submit(Limit { lease: flight.lease.clone(), request }).await;
    (granted, Duration::from_micros(micros))
}

fn waited(delivery: &Delivery) -> Duration {
    delivery.waiting_since.map_or(Duration::ZERO, |since| time::between(since, time::now()))
}

fn park(dispatcher: &Dispatcher, lane: &Lane, delivery: &Delivery, reason: WaitReason) -> Postponement {
    let wait = match lane.with(|window, now| window.park(waited(delivery), rand::random(), now)) {
        Park::For(wait) => wait,
        Park::AtMost(wait) => dispatcher.node.topology.rungs.next(wait),
    };
    Postponement { reason, wait, paced_at: None }
}

pub async fn admit(
    dispatcher: &Dispatcher,
    flight: &Flight,
    webhook: &Webhook,
    endpoint: &Endpoint,
) -> Result<Pass, Postponement> {
    let (delivery, node) = (&flight.delivery, &dispatcher.node);
    let patience = if delivery.waiting_since.is_some() { PATIENCE_AFTER_PARKING } else { PATIENCE };
    let ceiling = webhook.max_in_flight.map_or(node.settings.max_concurrency, |most| most as usize);
    let lane =
        dispatcher.lanes.get(&delivery.app_id, &webhook.id, webhook.updated_at, ceiling, endpoint.timeout);
    if delivery.waiting_since.is_some() && delivery.paced_at.is_none() {
        lane.with(|window, _| window.returned());
    }
    let park = |reason| park(dispatcher, &lane, delivery, reason);
    if flight.payload.is_none() {
        return Err(park(WaitReason::Concurrency));
    }

    if let Some(per_second) = webhook.rate_limit {
        let returning = delivery.paced_at == Some(per_second);
        let patience = if returning { PATIENCE_FOR_A_TURN } else { patience };
        let horizon = node.settings.max_wait.saturating_sub(waited(delivery) + TIME_TO_PARK);
        let (granted, wait) =
            ask(dispatcher, flight, Request::Pace { per_second, returning, patience, horizon }).await;
        if !granted {
            let paced_at = (wait < horizon).then_some(per_second);
            return Err(Postponement { reason: WaitReason::RateLimit, wait, paced_at });
        }
        if !wait.is_zero() {
            sleep(wait).await;
        }
    }

    let slot = lane.enter(patience).await;
    let socket = slot.as_ref().and_then(|slot| dispatcher.lanes.socket_for(&delivery.app_id, slot));
    let Some((slot, socket)) = slot.zip(socket) else {
        let own_limit = webhook.max_in_flight.is_some() && lane.with(|window, _| window.is_at_ceiling());
        return Err(park(if own_limit { WaitReason::MaxInFlight } else { WaitReason::Concurrency }));
    };

    if let Some(most) = webhook.max_in_flight {
        let (hold, until) = (endpoint.timeout + Duration::from_secs(2), Instant::now() + patience);
        while !ask(dispatcher, flight, Request::Occupy { most, hold }).await.0 {
            if Instant::now() >= until {
                return Err(park(WaitReason::MaxInFlight));
            }
            sleep(SLOT_POLL).await;
        }
    }
    Ok(Pass { slot, _socket: socket, occupies: webhook.max_in_flight.is_some() })
}

impl Pass {
    pub fn report(&self, result: &Result<Reply, Failure>, started: Instant) {
        let signal = match result {
            Ok(Reply { status: 200..300, .. }) => Signal::Healthy,
            Ok(Reply { status: 429 | 502 | 503 | 504, .. }) => Signal::Overloaded,
            Err(Failure::Timeout(_)) => Signal::TimedOut,
            Err(Failure::Network(_)) if started.elapsed() >= HUNG => Signal::TimedOut,
            Ok(_) | Err(Failure::Network(_) | Failure::Blocked(_)) => Signal::Neutral,
        };
        self.slot.report(signal, started);
    }

    /// For a delivery whose request turns out to have no room in memory.
    pub fn postpone(&self, dispatcher: &Dispatcher, delivery: &Delivery) -> Postponement {
        park(dispatcher, self.slot.lane(), delivery, WaitReason::Concurrency)
    }

    pub async fn leave(self, dispatcher: &Dispatcher, flight: &Flight) {
        if self.occupies {
            ask(dispatcher, flight, Request::Vacate).await;
        }
    }
}
