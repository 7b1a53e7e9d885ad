//! Where a delivery goes that cannot be attempted now, and how long it may wait there.

use std::time::Duration;

use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_queues::deliveries;
use hookladder_shared::time::{self, Millis};
use hookladder_store::backlogs::{Borrower, Joined, Part};
use hookladder_store::digests;
use hookladder_store::lines::{FindPosition, Position};
use hookladder_store::records::{Record, Step};
use hookladder_telemetry::metrics::METRICS;

use crate::context::Dispatcher;
use crate::leased::LeasedDelivery;
use crate::outcome::Postponement;

/// A line is long from this many deliveries on. See [`Part`].
const LONG_LINE: u64 = 100;

/// Returns the limit that a delivery has exceeded by waiting since `since`, if any.
///
/// `max_wait` counts from the webhook's last change, so that the end of a long pause does not fail the whole
/// backlog. No series of changes makes a delivery wait for longer than both limits together.
///
/// An ordered delivery may wait for as long as a paused one, as the retries before it can outlast `max_wait`.
pub fn exceeded_limit(
    dispatcher: &Dispatcher,
    postponement: Postponement,
    since: Millis,
    is_ordered: bool,
) -> Option<Duration> {
    let settings = &dispatcher.node.settings;
    let (limit, counted_from) = if is_ordered || postponement.reason == WaitReason::Paused {
        (settings.max_pause, since)
    } else {
        (
            settings.max_wait,
            postponement.changed_at.clamp(since, since.saturating_add(time::millis(settings.max_pause))),
        )
    };
    (time::between(counted_from, time::now()) >= limit).then_some(limit)
}

/// The record of a delivery whose message waits in `part` of its webhook's backlog, or else in a rung.
pub fn record(leased: &LeasedDelivery, reason: WaitReason, part: Option<Part>) -> Record {
    let mut record = leased.new_record(Step::Postpone(part));
    record.progress.set_waiting(reason, leased.delivery.waiting_since.unwrap_or_else(time::now));
    record
}

/// Puts the delivery in its webhook's backlog and returns the part, or else sends it on a lap to ask again. Returns
/// once the broker has confirmed that.
pub async fn enqueue(dispatcher: &Dispatcher, leased: &LeasedDelivery, reason: WaitReason) -> Option<Part> {
    METRICS.postponed(reason);
    let position = match leased.delivery.order_number {
        Some(_) => dispatcher.positions.submit(FindPosition::of(&leased.delivery)).await,
        None => None,
    };
    let delivery = Delivery {
        waiting_since: Some(leased.delivery.waiting_since.unwrap_or_else(time::now)),
        handed_over_by: Some(leased.lease.owner),
        // One that is in no line may arrive after later ones. With its number, the receiver would discard it.
        order_number: position.map(|position| position.order_number),
        ..leased.delivery.clone()
    };
    // A backlog has one reader. After a lap, the delivery may reach a node that has the missing key or profile.
    if reason != WaitReason::Configuration {
        let part = position.map_or(Part::PLAIN, |position| ordered_part(&delivery, position));
        if join_backlog(dispatcher, &delivery, part, reason).await {
            return Some(part);
        }
        METRICS.backlog_refusals.inc();
    }
    let _room = dispatcher.memory.room_to_publish(&delivery).await;
    dispatcher
        .publisher
        .publish_until_confirmed([deliveries::lap(&delivery, &dispatcher.node.topology)])
        .await;
    None
}

/// A line that has become long keeps its part until it has drained, or it would go back and forth between two.
fn ordered_part(delivery: &Delivery, position: Position) -> Part {
    let own_part = Part::for_long_line(&digests::key_digest(&delivery.event));
    if position.ahead >= LONG_LINE || position.head_is_in == Some(own_part) {
        own_part
    } else {
        Part::SHORT_LINES
    }
}

/// Returns whether the message is now certain to be read. If not, the caller publishes a second one.
/// The first may be in the queue all the same, and the claims then let only one of them through.
async fn join_backlog(dispatcher: &Dispatcher, delivery: &Delivery, part: Part, reason: WaitReason) -> bool {
    let borrower =
        Borrower { app_id: delivery.app_id.clone(), webhook_id: delivery.webhook_id.clone(), part };
    let Some(queue) = dispatcher.pool.borrow(&borrower, reason, delivery.has_waited_since()).await else {
        return false;
    };
    let room = dispatcher.memory.room_to_publish(delivery).await;
    let message = deliveries::to_queue(delivery, dispatcher.node.topology.namespace.backlog(queue));
    let joined = Joined { queue, borrower, bytes: message.body.len() };
    let published = dispatcher.publisher.publish([message]).await;
    drop(room);
    dispatcher.pool.note_publish(joined, published).await
}
