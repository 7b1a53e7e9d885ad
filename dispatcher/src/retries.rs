//! Takes deliveries that are due: retries, replays, and those that have taken a lap.

use std::sync::Arc;

use hookladder_model::message::Delivery;
use hookladder_queues::prefetch::ByteBudget;
use hookladder_queues::subscription::Incoming;
use tokio_util::sync::CancellationToken;

use crate::claim::{claim_and_deliver, set_aside};
use crate::context::Dispatcher;

pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let node = &dispatcher.node;
    // Retries get a small prefetch, as each one being worked on takes processor time from fresh events.
    let prefetch = node.settings.prefetch.div_ceil(8);
    let consumer = node.consumer(
        node.topology.namespace.retries(),
        prefetch,
        ByteBudget::new(dispatcher.memory.retries_bytes),
        dispatcher.publisher.clone(),
    );
    consumer.run(shutdown, |message| drop(dispatcher.tasks.spawn(handle(dispatcher.clone(), message)))).await;
}

async fn handle(dispatcher: Arc<Dispatcher>, Incoming { body, receipt, .. }: Incoming) {
    match Delivery::decode(&body) {
        Ok(delivery) => {
            drop(body);
            claim_and_deliver(dispatcher, delivery, receipt).await;
        }
        Err(unreadable) => set_aside(dispatcher, unreadable, body, receipt).await,
    }
}
