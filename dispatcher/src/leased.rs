//! A delivery whose next attempt this dispatcher has the right to make.

use std::sync::Arc;

use hookladder_model::delivery::Progress;
use hookladder_model::message::Delivery;
use hookladder_node::registry::AppView;
use hookladder_store::claims::{Lease, Record, Step};

use crate::memory::Payload;

pub struct LeasedDelivery {
    pub delivery: Delivery,
    pub lease: Arc<Lease>,
    /// The app as the claim found it, if this node had it in its cache.
    pub view: Option<Arc<AppView>>,
    /// Whether a queue may hold, or may deliver again, a message for this delivery alone.
    pub may_be_queued: bool,
    /// The event's room in memory. Without any, the delivery is postponed.
    pub payload: Option<Arc<Payload>>,
}

impl LeasedDelivery {
    /// A record of `step`, to which the caller adds what else there is to tell.
    pub fn record(&self, step: Step) -> Record {
        let delivery = &self.delivery;
        let progress = Progress {
            webhook_id: delivery.webhook_id.clone(),
            event_id: delivery.event.key().to_owned(),
            event_type: delivery.event.event_type().to_owned(),
            sequence: delivery.sequence,
            attempt_number: delivery.attempt,
            next_attempt_at: None,
            waiting: None,
            dead_letter: None,
        };
        let (lease, may_be_queued) = (self.lease.clone(), self.may_be_queued);
        Record { lease, step, may_be_queued, delivery_id: delivery.id(), progress, attempt: None }
    }
}
