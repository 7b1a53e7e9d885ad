//! Which queue a delivery goes to next.

use std::time::Duration;

use hookladder_amqp::publisher::Outgoing;
use hookladder_model::message::{DeadLetter, Delivery, UNKNOWN_APP, Unreadable};
use hookladder_shared::event::json;
use hookladder_shared::time::{self, MINUTE, Millis};
use hookladder_telemetry::metrics::METRICS;
use lapin::types::ShortString;

use crate::dead_letters;
use crate::rungs::LAP;
use crate::topology::Topology;

/// The message that moves `delivery` on: to a rung, or to the dispatchers once it is due.
pub fn route(delivery: &Delivery, topology: &Topology, now: Millis) -> Outgoing {
    let queue = match time::between(now, delivery.due_at) {
        Duration::ZERO => topology.namespace.retries(),
        remaining => topology.namespace.rung(topology.rungs.next(remaining)),
    };
    to_queue(delivery, queue)
}

/// The message that has `delivery` claimed again after one [`LAP`].
pub fn lap(delivery: &Delivery, topology: &Topology) -> Outgoing {
    // It is due as soon as it leaves the rung.
    let delivery = Delivery { due_at: time::now(), ..delivery.clone() };
    to_queue(&delivery, topology.namespace.rung(topology.rungs.next(LAP)))
}

pub fn to_queue(delivery: &Delivery, queue: ShortString) -> Outgoing {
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
