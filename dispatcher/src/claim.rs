//! Claims a delivery that has come as a message of its own, from a rung or from a backlog.

use std::sync::Arc;
use std::time::Instant;

use hookladder_model::message::{Delivery, Unreadable};
use hookladder_queues::deliveries;
use hookladder_queues::receipt::Receipt;
use hookladder_store::claims::{ClaimDelivery, DeliveryClaim, Lease};
use hookladder_store::digests;

use crate::context::Dispatcher;
use crate::deliver::deliver;
use crate::guard_copy::publish_guard_copy;
use crate::hold::Hold;
use crate::leased::LeasedDelivery;

/// Returns `None` if the message is needed no more, and can be acknowledged.
pub async fn claim(dispatcher: &Dispatcher, mut delivery: Delivery) -> Option<LeasedDelivery> {
    let digest = digests::event_digest(delivery.app_epoch, delivery.event.key());
    let lease = Arc::new(Lease::new(&delivery, digest, rand::random()));
    let view = dispatcher.node.registry.cached(&delivery.app_id);
    let asked_at = Instant::now();
    let request = ClaimDelivery { lease: lease.clone(), handed_over_by: delivery.handed_over_by.take() };
    let ((answer, version), ()) =
        tokio::join!(dispatcher.claims.submit(request), dispatcher.node.registry.refresh_shared());
    let view = view.filter(|view| Some(&view.version) == version.as_ref());
    view.iter().for_each(|view| view.confirm(asked_at));
    match answer {
        DeliveryClaim::Granted => {
            let payload = dispatcher.memory.keep(&delivery.app_id, &delivery.event);
            if let Some(payload) = &payload {
                delivery.event = payload.event.clone();
            }
            Some(LeasedDelivery { delivery, lease, view, may_have_own_message: true, payload, ticket: None })
        }
        DeliveryClaim::Busy => {
            publish_guard_copy(dispatcher, &delivery).await;
            None
        }
        DeliveryClaim::Done => None,
    }
}

/// Takes a message from its claim to its acknowledgement, admission included.
pub async fn claim_and_deliver(dispatcher: Arc<Dispatcher>, delivery: Delivery, receipt: Receipt) {
    let Some(leased) = claim(&dispatcher, delivery).await else { return receipt.ack() };
    deliver(dispatcher, leased, Hold::alone(receipt)).await;
}

/// Moves a message that is no readable delivery out of the way.
pub async fn set_aside(dispatcher: Arc<Dispatcher>, unreadable: Unreadable, body: Vec<u8>, receipt: Receipt) {
    // If the connection was lost meanwhile, the broker has put the message back.
    if !receipt.is_open() {
        return;
    }
    let successors = deliveries::set_aside(unreadable, &dispatcher.node.topology, body);
    dispatcher.publisher.publish_until_confirmed(successors).await;
    receipt.ack();
}
