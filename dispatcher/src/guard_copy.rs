//! Guard copies: messages that make a delivery happen if the dispatcher with its lease dies.
//!
//! A guard copy waits in a rung, and is then claimed like any other message. If the attempt has been recorded
//! by then, the copy is dropped. If the lease is still held, it waits again. If the lease has run out, the
//! copy makes the attempt.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hookladder_model::message::Delivery;
use hookladder_queues::deliveries;
use hookladder_shared::time::{self, Millis};
use hookladder_store::claims::Step;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::admit::MAX_WAIT_FOR_A_TURN;
use crate::context::Dispatcher;
use crate::hold::Hold;
use crate::leased::LeasedDelivery;

/// An attempt that takes longer than this gets a guard copy, and its message is acknowledged.
const MAX_HOLD_TIME: Duration = Duration::from_secs(1);

/// How often an attempt checks whether its message keeps others waiting. If so, it gets its copy early.
const PREFETCH_CHECK_INTERVAL: Duration = Duration::from_millis(300);

/// Each delivery's guard copy holds the whole event. Where one message's copies would come to more
/// than this, it is cheaper to keep the message, for as long as that holds up no other.
const MAX_BYTES_OF_COPIES: usize = 16 << 20;

/// How long a guard copy waits. It bounds the delay after a crash. If it were shorter, each hanging
/// request would send its copy through the queues more often.
pub const GUARD_WAIT: Duration = Duration::from_secs(15);

/// Runs beside an attempt, and keeps a slow one from using up the consumer's prefetch. It publishes a guard
/// copy into `copy`, and then releases `hold`.
pub async fn guard_if_slow(
    dispatcher: &Arc<Dispatcher>,
    leased: &LeasedDelivery,
    hold: &mut Option<Hold>,
    copy: &mut Option<GuardCopy>,
) -> Infallible {
    // One that has come back for its turn under a rate limit is expected to wait for it.
    let turn = leased.delivery.reserved_at_rate.map_or(Duration::ZERO, |_| MAX_WAIT_FOR_A_TURN);
    let mut left = MAX_HOLD_TIME + turn;
    while let Some(hold) = hold {
        sleep(if left.is_zero() { PREFETCH_CHECK_INTERVAL } else { left.min(PREFETCH_CHECK_INTERVAL) }).await;
        left = left.saturating_sub(PREFETCH_CHECK_INTERVAL);
        let is_costly = hold.holders() * leased.delivery.event.size() > MAX_BYTES_OF_COPIES;
        if hold.is_delaying_others() || (left.is_zero() && !is_costly) {
            break;
        }
    }
    Box::pin(async {
        copy.insert(GuardCopy::publish(dispatcher, leased)).confirmed().await;
        dispatcher.records.submit(leased.record(Step::Guard)).await;
    })
    .await;
    if let Some(hold) = hold.take() {
        hold.release();
    }
    std::future::pending().await
}

/// For a message whose lease another dispatcher holds. Dropping it as a duplicate would lose the delivery if
/// that one crashed, so it becomes a guard copy that is due after `wait`.
pub async fn guard_other_lease(dispatcher: Arc<Dispatcher>, delivery: Delivery, wait: Duration, hold: Hold) {
    publish_copy(&dispatcher, delivery, wait).await;
    hold.release();
}

/// The guard copy of one of this dispatcher's attempts. Its publish goes on even if the attempt ends first.
pub struct GuardCopy {
    pub due_at: Millis,
    confirmed: CancellationToken,
}

impl GuardCopy {
    fn publish(dispatcher: &Arc<Dispatcher>, leased: &LeasedDelivery) -> Self {
        let (delivery, payload) = (&leased.delivery, leased.payload.clone());
        let (owner, confirmed, now) = (dispatcher.clone(), CancellationToken::new(), time::now());
        // If the attempt is postponed, this copy is the message that waits, and `max_wait` counts from now.
        let delivery = Delivery { waiting_since: delivery.waiting_since.or(Some(now)), ..delivery.clone() };
        let signal = confirmed.clone();
        dispatcher.tasks.spawn(async move {
            publish_copy(&owner, delivery, GUARD_WAIT).await;
            drop(payload);
            signal.cancel();
        });
        Self { due_at: now + time::millis(GUARD_WAIT), confirmed }
    }

    pub async fn confirmed(&self) {
        self.confirmed.cancelled().await;
    }
}

async fn publish_copy(dispatcher: &Dispatcher, mut delivery: Delivery, wait: Duration) {
    let _room = dispatcher.memory.room_to_publish(&delivery).await;
    let now = time::now();
    (delivery.due_at, delivery.reserved_at_rate) = (now + time::millis(wait), None);
    let message = deliveries::route(&delivery, &dispatcher.node.topology, now);
    dispatcher.publisher.publish_until_confirmed([message]).await;
}
