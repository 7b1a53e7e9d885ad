//! Gives an app whose id was used before its [`Fence`]s.

use std::collections::BTreeMap;

use hookladder_amqp::envelope::FenceOf;
use hookladder_amqp::names::{IntakeQueue, Namespace};
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::app::{App, Fence};
use hookladder_store::StoreError;

use crate::routing::Routing;

/// The name of the fence that `queue` has. An app's events are in only one of the shared queues, so those have one.
/// Parked events have come from there too.
pub fn name_for(queue: IntakeQueue) -> String {
    if let IntakeQueue::Shared(_) | IntakeQueue::Parked = queue { IntakeQueue::Shared(0) } else { queue }
        .to_string()
}

/// The fences for a new app with this id; none unless an earlier one has been deleted.
pub async fn for_new_app(routing: &Routing, app_id: &str) -> Result<BTreeMap<String, Fence>, StoreError> {
    if routing.store.tombstones().app_deleted_at(app_id).await?.is_none() {
        return Ok(BTreeMap::new());
    }
    routing.share_intake_queues().await?;
    let needs_fence = |queue: &&IntakeQueue| match queue {
        IntakeQueue::Shared(_) | IntakeQueue::Lane(_) => true,
        IntakeQueue::Ordered(_) => **queue == IntakeQueue::ordered_for(app_id),
        IntakeQueue::Parked => false,
    };
    let queues = routing.topology.intake_queues();
    let fences =
        queues.borrow().iter().filter(needs_fence).map(|queue| (name_for(*queue), Fence::Queued)).collect();
    Ok(fences)
}

/// The messages of the app's fences that have not passed.
pub fn messages(app: &App, namespace: &Namespace) -> Vec<Outgoing> {
    let fence = FenceOf { app_id: app.id.clone(), app_epoch: app.created_at };
    let queued = app.fences.iter().filter(|(_, fence)| **fence == Fence::Queued);
    queued
        .filter_map(|(name, _)| IntakeQueue::parse(name))
        .map(|queue| fence.message(namespace, queue))
        .collect()
}
