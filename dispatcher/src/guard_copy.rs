//! Guard copies: messages that make a delivery happen if the dispatcher with its lease dies.
//!
//! A guard copy takes one lap through a rung, and is then claimed like any other message. If the attempt has
//! been recorded by then, the copy is dropped. If the lease is still held, it takes another lap. If the lease
//! has run out, the copy makes the attempt.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use hookladder_model::message::Delivery;
use hookladder_queues::deliveries;
use hookladder_runtime::intervals::POLL;
use hookladder_store::records::Step;
use tokio::time::sleep;

use crate::context::Dispatcher;
use crate::hold::Hold;
use crate::leased::LeasedDelivery;

/// A request that takes longer than this gets a guard copy, and its message is acknowledged. It gets
/// the copy sooner if its message keeps others waiting.
const MAX_HOLD_TIME: Duration = Duration::from_secs(1);

/// Each delivery's guard copy holds the whole event. Where one message's copies would come to more
/// than this, it is cheaper to keep the message, for as long as that holds up no other.
const MAX_BYTES_OF_COPIES: usize = 16 << 20;

/// Runs beside a request, and keeps a slow one from using up the consumer's prefetch. It sets `has_copy`,
/// publishes a guard copy, and then releases `hold`.
pub async fn guard_if_slow(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    hold: &mut Option<Hold>,
    has_copy: &mut bool,
) -> Infallible {
    let started = Instant::now();
    while let Some(hold) = hold {
        sleep(POLL).await;
        let is_costly = hold.holders() * leased.delivery.event.size() > MAX_BYTES_OF_COPIES;
        if hold.is_delaying_others() || (started.elapsed() >= MAX_HOLD_TIME && !is_costly) {
            break;
        }
    }
    *has_copy = true;
    Box::pin(async {
        publish_guard_copy(dispatcher, &leased.delivery).await;
        dispatcher.record(&leased.delivery, leased.new_record(Step::Guard)).await;
    })
    .await;
    if let Some(hold) = hold.take() {
        hold.release();
    }
    std::future::pending().await
}

/// Also for a message whose lease another dispatcher holds. Dropping that as a duplicate would lose the
/// delivery if the other dispatcher crashed.
pub async fn publish_guard_copy(dispatcher: &Dispatcher, delivery: &Delivery) {
    let _room = dispatcher.memory.room_to_publish(delivery).await;
    dispatcher
        .publisher
        .publish_until_confirmed([deliveries::lap(delivery, &dispatcher.node.topology)])
        .await;
}
