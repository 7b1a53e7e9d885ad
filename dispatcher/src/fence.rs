//! Keeps the queued events of a deleted app from the next app with its id. See [`Fence`].

use hookladder_amqp::envelope::{Envelope, FenceOf};
use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::app::{App, Fence};
use hookladder_queues::consumer::Origin;
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_shared::time::{CLOCK_SKEW, Millis};
use hookladder_store::apps::Written;
use hookladder_store::{Store, StoreError};

use crate::context::Dispatcher;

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

/// Handles a fence that has come out of `queue`. The earlier app's events may also be in a lane or an ordered queue,
/// so the fence goes through each of those in turn before it counts as passed.
pub async fn handle(dispatcher: &Dispatcher, fence: &FenceOf, queue: IntakeQueue, origin: Origin) {
    let (node, FenceOf { app_id, app_epoch }) = (&dispatcher.node, fence);
    let loans = retry_forever(|| node.store.sync_lanes(&[], &[])).await;
    retry_forever(|| node.share_intake_queues()).await;
    let lane = loans.get(app_id).map(|loan| IntakeQueue::Lane(loan.lane));
    let later_queues = match queue {
        IntakeQueue::Shared(_) => [lane, Some(IntakeQueue::ordered_for(app_id))],
        IntakeQueue::Lane(_) => [None, Some(IntakeQueue::ordered_for(app_id))],
        IntakeQueue::Ordered(_) => [None, None],
    };
    let next = later_queues
        .into_iter()
        .flatten()
        .find(|queue| node.topology.intake_queues().borrow().contains(queue));
    if let Some(next) = next {
        let names = &node.topology.namespace;
        let message = Outgoing {
            exchange: Default::default(),
            routing_key: names.intake(next),
            ..fence.message(names)
        };
        dispatcher.publisher.publish_until_confirmed([message]).await;
    } else {
        // If the app cannot be read, its events become dead letters whatever the fence says.
        let _ = retry(|| note_passed(&node.store, app_id, *app_epoch, origin)).await;
    }
}

async fn note_passed(
    store: &Store,
    app_id: &str,
    app_epoch: Millis,
    origin: Origin,
) -> Result<(), StoreError> {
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
