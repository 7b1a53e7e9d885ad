//! Decides whether an attempt may begin: the webhook's rate limit, its window, its
//! `max_in_flight`. A short wait happens in memory, and a long one on the broker's disk.

use std::time::{Duration, Instant};

use hookladder_egress::endpoint::Endpoint;
use hookladder_egress::{Failure, Reply};
use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_model::webhook::Webhook;
use hookladder_runtime::shares::Reservation;
use hookladder_shared::time;
use hookladder_store::limits::{Limit, Request};
use tokio::time::sleep;

use crate::context::Dispatcher;
use crate::gate::{Gate, Slot};
use crate::leased::LeasedDelivery;
use crate::outcome::Postponement;
use crate::window::{Park, Signal};

/// The longest wait in memory. A delivery that was parked waits longer, because rungs bring a
/// backlog back in bursts a second apart, and the receiver should not idle between them.
const MAX_WAIT_IN_MEMORY: Duration = Duration::from_millis(500);
const MAX_WAIT_AFTER_PARKING: Duration = Duration::from_millis(2500);

/// One that has a turn is released before it, and being refused would put it behind all the others.
pub const MAX_WAIT_FOR_A_TURN: Duration = Duration::from_secs(4);

/// A turn must still be ahead of the delivery's deadline when the delivery is parked for it.
const TIME_TO_PARK: Duration = Duration::from_millis(500);

/// The resolver, the kernel or a proxy may give up before the webhook's timeout does. A request
/// that fails without an answer after this long has hung all the same.
const MIN_TIME_OF_A_HANG: Duration = Duration::from_secs(4);

const SLOT_POLL_INTERVAL: Duration = Duration::from_millis(25);

/// Permission to send one request.
pub struct Permit {
    slot: Slot,
    _socket: Reservation,
    /// Whether it also holds one of the webhook's `max_in_flight` slots in Redis.
    has_shared_slot: bool,
}

async fn ask_redis(dispatcher: &Dispatcher, leased: &LeasedDelivery, request: Request) -> (bool, Duration) {
    let (granted, micros) = dispatcher.limits.submit(Limit { lease: leased.lease.clone(), request }).await;
    (granted, Duration::from_micros(micros))
}

fn waited(delivery: &Delivery) -> Duration {
    delivery.waiting_since.map_or(Duration::ZERO, |since| time::between(since, time::now()))
}

fn park(dispatcher: &Dispatcher, gate: &Gate, delivery: &Delivery, reason: WaitReason) -> Postponement {
    let wait = match gate.with(|window, now| window.park(waited(delivery), rand::random(), now)) {
        Park::For(wait) => wait,
        Park::AtMost(wait) => dispatcher.node.topology.rungs.next(wait),
    };
    Postponement { reason, wait, reserved_at_rate: None }
}

pub async fn admit(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    webhook: &Webhook,
    endpoint: &Endpoint,
) -> Result<Permit, Postponement> {
    let (delivery, node) = (&leased.delivery, &dispatcher.node);
    let max_wait = if delivery.waiting_since.is_some() { MAX_WAIT_AFTER_PARKING } else { MAX_WAIT_IN_MEMORY };
    let ceiling = webhook.max_in_flight.map_or(node.settings.max_concurrency, |most| most as usize);
    let gate =
        dispatcher.gates.get(&delivery.app_id, &webhook.id, webhook.updated_at, ceiling, endpoint.timeout);
    if delivery.waiting_since.is_some() && delivery.reserved_at_rate.is_none() {
        gate.with(|window, _| window.returned());
    }
    let park = |reason| park(dispatcher, &gate, delivery, reason);
    if leased.payload.is_none() {
        return Err(park(WaitReason::Concurrency));
    }

    if let Some(per_second) = webhook.rate_limit {
        let returning = delivery.reserved_at_rate == Some(per_second);
        let max_wait = if returning { MAX_WAIT_FOR_A_TURN } else { max_wait };
        let horizon = node.settings.max_wait.saturating_sub(waited(delivery) + TIME_TO_PARK);
        let (granted, wait) = ask_redis(
            dispatcher,
            leased,
            Request::Pace { per_second, returning, patience: max_wait, horizon },
        )
        .await;
        if !granted {
            let reserved_at_rate = (wait < horizon).then_some(per_second);
            return Err(Postponement { reason: WaitReason::RateLimit, wait, reserved_at_rate });
        }
        if !wait.is_zero() {
            sleep(wait).await;
        }
    }

    let slot = gate.enter(max_wait).await;
    let socket = slot.as_ref().and_then(|slot| dispatcher.gates.socket_for(&delivery.app_id, slot));
    let Some((slot, socket)) = slot.zip(socket) else {
        let own_limit = webhook.max_in_flight.is_some() && gate.with(|window, _| window.is_at_ceiling());
        return Err(park(if own_limit { WaitReason::MaxInFlight } else { WaitReason::Concurrency }));
    };

    if let Some(most) = webhook.max_in_flight {
        let (hold, until) = (endpoint.timeout + Duration::from_secs(2), Instant::now() + max_wait);
        while !ask_redis(dispatcher, leased, Request::Occupy { most, hold }).await.0 {
            if Instant::now() >= until {
                return Err(park(WaitReason::MaxInFlight));
            }
            sleep(SLOT_POLL_INTERVAL).await;
        }
    }
    Ok(Permit { slot, _socket: socket, has_shared_slot: webhook.max_in_flight.is_some() })
}

impl Permit {
    pub fn report(&self, result: &Result<Reply, Failure>, started: Instant) {
        let signal = match result {
            Ok(Reply { status: 200..300, .. }) => Signal::Healthy,
            Ok(Reply { status: 429 | 502 | 503 | 504, .. }) => Signal::Overloaded,
            Err(Failure::Timeout(_)) => Signal::TimedOut,
            Err(Failure::Network(_)) if started.elapsed() >= MIN_TIME_OF_A_HANG => Signal::TimedOut,
            Ok(_) | Err(Failure::Network(_) | Failure::Blocked(_)) => Signal::Neutral,
        };
        self.slot.report(signal, started);
    }

    /// For a delivery whose request turns out to have no room in memory.
    pub fn postpone(&self, dispatcher: &Dispatcher, delivery: &Delivery) -> Postponement {
        park(dispatcher, self.slot.gate(), delivery, WaitReason::Concurrency)
    }

    pub async fn release(self, dispatcher: &Dispatcher, leased: &LeasedDelivery) {
        if self.has_shared_slot {
            ask_redis(dispatcher, leased, Request::Vacate).await;
        }
    }
}
