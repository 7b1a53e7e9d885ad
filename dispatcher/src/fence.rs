//! Keeps the queued events of a deleted app from the next app with its id. See [`Fence`].

use hookladder_amqp::envelope::{Envelope, FenceOf};
use hookladder_amqp::names::IntakeQueue;
use hookladder_apps::fences;
use hookladder_model::app::{App, Fence};
use hookladder_queues::subscription::Origin;
use hookladder_shared::time::{CLOCK_SKEW, Millis};
use hookladder_store::apps::Written;
use hookladder_store::{Store, StoreError};

/// A message that a crashed dispatcher held comes back within this time, out of its order.
const REDELIVERY_TIME: Millis = 60_000;

/// Whether one of our own nodes has accepted the event for the app as it was then. A parked event is marked as salvaged if
/// none has; see `republish::park`.
pub fn has_trusted_time(envelope: &Envelope, queue: IntakeQueue) -> bool {
    envelope.checked && !(queue == IntakeQueue::Parked && envelope.salvaged)
}

/// Whether a message may have been queued before `app` was created. Where it cannot tell, it says
/// yes: a dead letter can be replayed, and a leak cannot be undone.
pub fn may_predate_app(app: &App, envelope: &Envelope, queue: IntakeQueue, origin: Origin) -> bool {
    if app.fences.is_empty() || has_trusted_time(envelope, queue) {
        return false;
    }
    match app.fences.get(&fences::name_for(queue)).copied() {
        None => false,
        Some(Fence::Queued) => true,
        Some(Fence::Passed { at, channel }) => {
            // The order is certain only on the channel that received the fence.
            let margin = if origin.redelivered || envelope.salvaged {
                REDELIVERY_TIME
            } else if origin.channel != channel {
                CLOCK_SKEW
            } else {
                0
            };
            envelope.accepted_at.filter(|_| queue == IntakeQueue::Parked).unwrap_or(origin.received_at)
                < at + margin
        }
    }
}

/// Notes that a fence has left `queue`.
pub async fn pass(
    store: &Store,
    fence: &FenceOf,
    queue: IntakeQueue,
    origin: Origin,
) -> Result<(), StoreError> {
    while let Some(mut app) =
        store.apps().get(&fence.app_id).await?.filter(|app| app.value.created_at == fence.app_epoch)
        && let Some(state @ Fence::Queued) = app.value.fences.get_mut(&fences::name_for(queue))
    {
        *state = Fence::Passed { at: origin.received_at, channel: origin.channel };
        if store.apps().update(&app).await? == Written::Ok {
            break;
        }
    }
    Ok(())
}
