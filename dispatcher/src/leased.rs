//! A delivery whose next attempt this dispatcher has the right to make.

use std::sync::Arc;

use hookladder_apps::registry::AppView;
use hookladder_model::message::Delivery;
use hookladder_store::claims::Lease;
use hookladder_store::records::{Record, Step};

use crate::memory::Payload;
use crate::order::Ticket;

pub struct LeasedDelivery {
    pub delivery: Delivery,
    pub lease: Arc<Lease>,
    /// The app as the claim found it, if this node had it in its cache.
    pub view: Option<Arc<AppView>>,
    /// Whether a queue may hold, or may deliver again, a message for this delivery alone, such as a retry or a guard copy.
    /// Its end then leaves a mark in Redis, by which spare copies are dropped.
    pub may_have_own_message: bool,
    /// The event's room in memory. Without any, the delivery is postponed.
    pub payload: Option<Arc<Payload>>,
    /// Only for an ordered delivery of a fresh event.
    pub ticket: Option<Ticket>,
}

impl LeasedDelivery {
    pub fn new_record(&self, step: Step) -> Record {
        Record::new(&self.delivery, self.lease.clone(), step, self.may_have_own_message)
    }
}
