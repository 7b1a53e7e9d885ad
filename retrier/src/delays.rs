//! Takes deliveries out of their rungs, and moves each to its next rung or to the dispatchers.

use std::sync::Arc;

use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_model::message::Delivery;
use hookladder_node::Node;
use hookladder_queues::deliveries;
use hookladder_queues::prefetch::ByteBudget;
use hookladder_queues::subscription::Incoming;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_shared::time;
use tokio_util::sync::CancellationToken;

/// Enough to share each disk flush among many, and few enough that a storm of retries leaves the
/// broker time for fresh events.
const PREFETCH: usize = 256;
const PREFETCH_BYTES: usize = 16 << 20;

/// Of those, the most bytes of one app that are on their way to the broker. Large messages then go
/// one at a time, and other publishers' confirms do not wait behind them.
const PUBLISHING_BYTES_PER_APP: usize = 1 << 20;

pub struct Delays {
    node: Arc<Node>,
    publisher: Publisher,
    publishing: FairSemaphore,
}

impl Delays {
    pub fn new(node: Arc<Node>, publisher: Publisher) -> Arc<Self> {
        let publishing = FairSemaphore::new(PREFETCH_BYTES / 2, PUBLISHING_BYTES_PER_APP);
        Arc::new(Self { node, publisher, publishing })
    }

    pub async fn run(self: &Arc<Self>, shutdown: &CancellationToken) {
        let (due, budget) = (self.node.topology.namespace.due(), ByteBudget::new(PREFETCH_BYTES));
        let consumer = self.node.consumer(due, PREFETCH, budget, self.publisher.clone());
        consumer.run(shutdown, |message| drop(tokio::spawn(self.clone().move_on(message)))).await;
    }

    async fn move_on(self: Arc<Self>, Incoming { body, receipt, .. }: Incoming) {
        let decoded = Delivery::decode(&body);
        let app_id = decoded.as_ref().map_or("", |delivery| &delivery.app_id);
        let _room = self.publishing.acquire(app_id, body.len()).await;
        let topology = &self.node.topology;
        let successors = match decoded {
            // A delivery that waits for capacity is due at once. A message from version 0.1.0 may say otherwise.
            Ok(delivery) if delivery.waiting_since.is_some() => {
                vec![Outgoing::to_queue(topology.namespace.retries(), body)]
            }
            Ok(delivery) => vec![deliveries::route(&delivery, topology, time::now())],
            Err(unreadable) => deliveries::set_aside(unreadable, topology, body),
        };
        // If the connection was lost meanwhile, the broker has put the message back.
        if receipt.is_open() {
            self.publisher.publish_until_confirmed(successors).await;
            receipt.ack();
        }
    }
}
