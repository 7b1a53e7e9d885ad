//! Keeps a message unacknowledged until each of its deliveries is safe without it.

use std::sync::Arc;

use hookladder_queues::receipt::Receipt;
use hookladder_runtime::shares::{FairSemaphore, Permits};
use tokio::sync::OwnedSemaphorePermit;

/// The most deliveries of fresh events that hold their messages at once. Prefetch cannot limit those: it counts messages,
/// and a message may have many events, each for a thousand webhooks.
const MAX_DELIVERIES: usize = 4096;

pub struct Budget(FairSemaphore);

impl Budget {
    pub fn new() -> Self {
        Self(FairSemaphore::new(MAX_DELIVERIES, MAX_DELIVERIES / 4 * 3))
    }

    pub async fn take(&self, app_id: &str, deliveries: usize) -> Permits {
        self.0.acquire(app_id, deliveries).await
    }

    /// Whether bursts have to wait. The other half is kept for the apps that are in none.
    pub fn is_half_used(&self) -> bool {
        self.0.available() < MAX_DELIVERIES / 2
    }
}

/// Keeps a message unacknowledged on behalf of one of its deliveries. If any hold is dropped without being
/// released, the message goes back to its queue.
pub struct Hold {
    receipt: Receipt,
    /// Only for a fresh event.
    budget: Option<(Arc<Budget>, Permits)>,
    /// Only for a delivery of a burst; see `intake.rs`.
    pub start_permit: Option<OwnedSemaphorePermit>,
}

impl Hold {
    pub fn new(
        receipt: Receipt,
        budget: Arc<Budget>,
        permit: Permits,
        start_permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        Self { receipt, budget: Some((budget, permit)), start_permit }
    }

    /// For a message that is one delivery, which needs no budget apart from the prefetch.
    pub fn alone(receipt: Receipt) -> Self {
        Self { receipt, budget: None, start_permit: None }
    }

    /// Whether other deliveries may be waiting: for the budget, in the queue, or for the channel to close.
    pub fn is_delaying_others(&self) -> bool {
        self.budget.as_ref().is_some_and(|(budget, _)| budget.is_half_used())
            || self.receipt.is_consumer_full()
            || self.receipt.is_channel_closing()
    }

    /// How many deliveries and events still hold the message, this one included.
    pub fn holders(&self) -> usize {
        self.receipt.unacknowledged()
    }

    /// The delivery has ended, or the broker has confirmed a message of its own.
    pub fn release(self) {
        self.receipt.ack();
    }
}
