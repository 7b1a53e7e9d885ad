//! Takes deliveries that are due: retries, replays, postponed deliveries and guard copies.

use std::sync::Arc;
use std::time::Instant;

use hookladder_model::message::Delivery;
use hookladder_queues::consumer::Incoming;
use hookladder_queues::deliveries;
use hookladder_store::claims;
use hookladder_store::claims::{ClaimDelivery, DeliveryClaim, Lease};
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;
use crate::deliver::deliver;
use crate::guard_copy::{GUARD_WAIT, guard_other_lease};
use crate::hold::{Hold, Share};
use crate::leased::LeasedDelivery;

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let node = &dispatcher.node;
    // Retries get a small prefetch, as each one being worked on takes processor time from fresh events.
    let prefetch = node.settings.prefetch.div_ceil(8);
    let take = |message: Incoming| {
        if let Some(hold) = Share::default().holds(message.receipt, 1).pop() {
            dispatcher.tasks.spawn(claim(dispatcher.clone(), message.body, hold));
        }
    };
    let consumer =
        node.consumer(node.topology.namespace.retries(), prefetch, dispatcher.memory.retries_bytes);
    consumer.run(shutdown, take).await;
}

async fn claim(dispatcher: Arc<Dispatcher>, body: Vec<u8>, hold: Hold) {
    let node = &dispatcher.node;
    let mut delivery = match Delivery::decode(&body) {
        Ok(delivery) => delivery,
        Err(unreadable) => {
            dispatcher
                .publisher
                .publish_until_confirmed(deliveries::set_aside(unreadable, &node.topology, body))
                .await;
            return hold.release();
        }
    };
    drop(body);
    let digest = claims::digest(delivery.app_epoch, delivery.event.key());
    let lease = Arc::new(Lease::new(&delivery, digest, rand::random()));
    let view = node.registry.cached(&delivery.app_id);
    let asked_at = Instant::now();
    let (claim, version) = dispatcher.claims.submit(ClaimDelivery(lease.clone())).await;
    let view = view.filter(|view| Some(&view.version) == version.as_ref());
    view.iter().for_each(|view| view.confirm(asked_at));
    match claim {
        DeliveryClaim::Granted => {
            let payload = dispatcher.memory.keep(&delivery.app_id, &delivery.event);
            if let Some(payload) = &payload {
                delivery.event = payload.event.clone();
            }
            deliver(dispatcher, LeasedDelivery { delivery, lease, view, may_be_queued: true, payload }, hold)
                .await;
        }
        DeliveryClaim::Busy => guard_other_lease(dispatcher, delivery, GUARD_WAIT, hold).await,
        DeliveryClaim::Done => hold.release(),
    }
}
