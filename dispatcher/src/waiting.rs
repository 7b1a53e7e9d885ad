//! Where a delivery goes that cannot be attempted now, and how long it may wait there.

use std::time::Duration;

use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_queues::deliveries;
use hookladder_shared::time::{self, Millis};
use hookladder_store::backlogs::{Borrower, Joined};
use hookladder_store::claims::{Record, Step};
use hookladder_telemetry::metrics::METRICS;

use crate::context::Dispatcher;
use crate::leased::LeasedDelivery;
use crate::outcome::Postponement;

/// Returns the limit that a delivery has exceeded by waiting since `since`, if any.
///
/// `max_wait` counts from the webhook's last change, so that the end of a long pause does not fail the whole
/// backlog. No series of changes makes a delivery wait for longer than both limits together.
pub fn exceeded_limit(
    dispatcher: &Dispatcher,
    postponement: Postponement,
    since: Millis,
) -> Option<Duration> {
    let settings = &dispatcher.node.settings;
    let (limit, counted_from) = match postponement.reason {
        WaitReason::Paused => (settings.max_pause, since),
        _ => (
            settings.max_wait,
            postponement.changed_at.clamp(since, since.saturating_add(time::millis(settings.max_pause))),
        ),
    };
    (time::between(counted_from, time::now()) >= limit).then_some(limit)
}

/// The record of a delivery whose message waits in a queue.
pub fn record(leased: &LeasedDelivery, reason: WaitReason) -> Record {
    let mut record = leased.record(Step::Postpone);
    let since = leased.delivery.waiting_since.unwrap_or_else(time::now);
    record.progress.waiting = Some((reason.for_history(), since));
    record
}

/// Puts the delivery in its webhook's backlog, or else sends it on a lap to ask again. Returns once the broker
/// has confirmed that.
pub async fn enqueue(dispatcher: &Dispatcher, leased: &LeasedDelivery, reason: WaitReason) {
    METRICS.postponed(reason);
    let delivery = Delivery {
        waiting_since: Some(leased.delivery.waiting_since.unwrap_or_else(time::now)),
        handed_over_by: Some(leased.lease.owner),
        ..leased.delivery.clone()
    };
    // A backlog has one reader. After a lap, the delivery may reach a node that has the missing key or profile.
    if reason != WaitReason::Configuration {
        if join_backlog(dispatcher, &delivery, reason).await {
            return;
        }
        METRICS.backlog_refusals.inc();
    }
    let _room = dispatcher.memory.room_to_publish(&delivery).await;
    dispatcher
        .publisher
        .publish_until_confirmed([deliveries::lap(&delivery, &dispatcher.node.topology)])
        .await;
}

/// Returns whether the message is now certain to be read. If not, the caller publishes a second one.
/// The first may be in the queue all the same, and the claims then let only one of them through.
async fn join_backlog(dispatcher: &Dispatcher, delivery: &Delivery, reason: WaitReason) -> bool {
    let borrower = Borrower { app_id: delivery.app_id.clone(), webhook_id: delivery.webhook_id.clone() };
    let Some(queue) = dispatcher.pool.borrow(&borrower, reason).await else { return false };
    let room = dispatcher.memory.room_to_publish(delivery).await;
    let message = deliveries::to_queue(delivery, dispatcher.node.topology.namespace.backlog(queue));
    let joined = Joined { queue, borrower, bytes: message.body.len() };
    let published = dispatcher.publisher.publish([message]).await;
    drop(room);
    dispatcher.pool.note_publish(joined, published).await
}
