//! Which queue a delivery goes to next.

use std::time::Duration;

use hookladder_amqp::publisher::Outgoing;
use hookladder_model::message::{DeadLetter, Delivery, UNKNOWN_APP, Unreadable};
use hookladder_shared::event::json;
use hookladder_shared::time::{self, MINUTE, Millis};
use hookladder_telemetry::metrics::METRICS;

use crate::dead_letters;
use crate::rungs::MAX_PARK_TIME;
use crate::topology::Topology;

/// The message that moves `delivery` on: to a rung, or to the dispatchers once it is due.
pub fn route(delivery: &Delivery, topology: &Topology, now: Millis) -> Outgoing {
    let longest = match topology.rungs.far() {
        _ if delivery.waiting_since.is_none() => Duration::MAX,
        Some(far) if delivery.may_wait_far() => far,
        _ => MAX_PARK_TIME,
    };
    route_within(delivery, longest, topology, now)
}

/// Like [`route`], with no rung above `longest`.
pub fn route_within(delivery: &Delivery, longest: Duration, topology: &Topology, now: Millis) -> Outgoing {
    let queue = match time::between(now, delivery.due_at) {
        Duration::ZERO => topology.namespace.retries(),
        remaining => topology.namespace.rung(topology.rungs.next(remaining.min(longest))),
    };
    Outgoing::to_queue(queue, json::to_vec(delivery, delivery.event.data().len() + 512))
}

/// What to publish in place of a message that is no readable delivery. One from a newer version waits a
/// minute for a node that can read it, and any other becomes a dead letter.
pub fn set_aside(unreadable: Unreadable, topology: &Topology, body: Vec<u8>) -> Vec<Outgoing> {
    match unreadable {
        Unreadable::Newer => {
            METRICS.set_aside("newer_format");
            vec![Outgoing::to_queue(topology.namespace.rung(topology.rungs.next(MINUTE)), body)]
        }
        Unreadable::Garbled(cause) => {
            let error = format!("a queued delivery is unreadable: {cause}");
            dead_letters::messages(DeadLetter::invalid(UNKNOWN_APP, error, body), &topology.namespace)
        }
    }
}
