//! Takes the events out of a message from an intake queue.

use hookladder_amqp::bundle;
use hookladder_amqp::envelope::{Envelope, PublishedEvent};
use hookladder_queues::receipt::Receipt;
use hookladder_queues::subscription::{Incoming, Origin};

/// An event that has not been parsed yet, or a fence.
pub struct Received {
    pub event: PublishedEvent,
    pub origin: Origin,
    pub receipt: Receipt,
    /// It came in a bundle of several apps, which never goes to a lane.
    pub was_mixed: bool,
}

/// Passes each event of `message` to `handle`, in order. A damaged bundle counts as one event, which is then found to
/// be invalid and becomes a dead letter.
pub fn for_each_event(message: Incoming, mut handle: impl FnMut(Received)) {
    let Incoming { routing_key, properties, body, origin, receipt } = message;
    if let Some(events) = bundle::unpack(routing_key.as_str(), &body) {
        for event in events {
            let was_mixed = event.app_id != routing_key.as_str();
            handle(Received { event, origin, receipt: receipt.another(), was_mixed });
        }
        // The bundle stays unacknowledged until each event's own receipt has been acknowledged too.
        return receipt.ack();
    }
    let envelope = Envelope::read(&properties);
    let app_id = envelope.fence.as_ref().map_or(routing_key.as_str(), |fence| &fence.app_id).to_owned();
    handle(Received { event: PublishedEvent { app_id, envelope, body }, origin, receipt, was_mixed: false });
}
