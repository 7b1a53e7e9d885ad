//! Takes deliveries whose rung has expired, and parks them for the remainder or releases them.

use std::sync::Arc;

use hookladder_shared::broker::consumer::Incoming;
use hookladder_shared::broker::publisher::Publisher;
use hookladder_shared::message::Delivery;
use hookladder_shared::node::Node;
use hookladder_shared::time;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

/// Enough to share each disk flush among many, and few enough that a storm of retries leaves the
/// broker time for fresh events.
const IN_HAND: usize = 256;

pub async fn run(node: &Arc<Node>, publisher: &Publisher, shutdown: &CancellationToken) {
    // Prefetch alone is no bound: it starts afresh with each connection.
    let permits = &Arc::new(Semaphore::new(IN_HAND));
    let take = |message: Incoming| async move {
        let (node, publisher, permit) =
            (node.clone(), publisher.clone(), permits.clone().acquire_owned().await);
        tokio::spawn(async move {
            let successor = match Delivery::decode(&message.body) {
                Ok(mut delivery) => {
                    if has_lost_its_turn(&node, &delivery).await {
                        delivery.due_at = time::now();
                    }
                    vec![delivery.route(&node.topology, time::now())]
                }
                Err(unreadable) => unreadable.set_aside(&node.topology, message.body),
            };
            publisher.persist(successor).await;
            message.receipt.ack();
            drop(permit);
        });
    };
    node.consumer(node.topology.namespace.due(), IN_HAND).run(shutdown, take).await;
}

/// Whether the delivery waits for a turn under a rate limit that no longer applies. While Redis
/// is away it keeps its turn.
async fn has_lost_its_turn(node: &Node, delivery: &Delivery) -> bool {
    if delivery.waiting_since.is_none() || delivery.due_at <= time::now() {
        return false;
    }
    let Ok(view) = node.registry.current(&delivery.app_id).await else { return false };
    let target = view.as_ref().and_then(|view| view.target(&delivery.webhook_id));
    target.map(|target| &target.webhook).is_none_or(|webhook| match delivery.paced_at {
        Some(rate) => !webhook.is_active || webhook.rate_limit != Some(rate),
        // It waits for its deadline, and has no turn. A change since it began may have made room.
        None => delivery.waiting_since.is_some_and(|since| webhook.updated_at > since),
    })
}
