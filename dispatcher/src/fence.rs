//! Keeps the queued events of a deleted app from the next app with its id. See [`Fence`].

use hookladder_amqp::envelope::Envelope;
use hookladder_model::app::{App, Fence};
use hookladder_queues::consumer::Origin;
use hookladder_shared::time::{CLOCK_SKEW, Millis};
use hookladder_store::apps::Written;
use hookladder_store::{Store, StoreError};

/// A message that a crashed dispatcher held comes back within this time, out of its order.
const REDELIVERY_TIME: Millis = 60_000;

/// Whether a message may have been queued before `app` was created. Where it cannot tell, it says
/// yes: a dead letter can be replayed, and a leak cannot be undone.
pub fn may_predate_app(app: &App, envelope: &Envelope, origin: Origin) -> bool {
    match app.fence {
        // What one of our own nodes accepted has a time that we trust.
        _ if envelope.checked => false,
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
            origin.received_at < at + margin
        }
    }
}

/// Notes that the fence of the app that was created at `app_epoch` has left the queue.
pub async fn pass(store: &Store, app_id: &str, app_epoch: Millis, origin: Origin) -> Result<(), StoreError> {
    loop {
        let mut app = match store.app(app_id).await {
            Ok(Some(app)) if app.value.created_at == app_epoch && app.value.fence == Some(Fence::Queued) => {
                app
            }
            Ok(_) => return Ok(()),
            Err(error) => return Err(error),
        };
        app.value.fence = Some(Fence::Passed { at: origin.received_at, channel: origin.channel });
        if store.update_app(&app).await? == Written::Ok {
            return Ok(());
        }
    }
}
