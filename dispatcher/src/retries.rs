//! Takes deliveries that are due: retries, replays, postponed deliveries and guard copies.

use std::sync::Arc;
use std::time::Instant;

use hookladder_shared::broker::consumer::Incoming;
use hookladder_shared::message::Delivery;
use hookladder_shared::store::claims::{self, ClaimDelivery, DeliveryClaim, Lease};
use tokio_util::sync::CancellationToken;

use crate::Dispatcher;
use crate::flight::{self, Flight};
use crate::hold::{Hold, Share};

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let node = &dispatcher.node;
    // Whatever is in hand competes with fresh events for the processor, and so for their latency.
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
            dispatcher.publisher.persist(unreadable.set_aside(&node.topology, body)).await;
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
            Flight { delivery, lease, view, queued: true, payload }.fly(dispatcher, hold).await;
        }
        DeliveryClaim::Busy => flight::look_again(dispatcher, delivery, flight::GUARD_WAIT, hold).await,
        DeliveryClaim::Done => hold.release(),
    }
}
