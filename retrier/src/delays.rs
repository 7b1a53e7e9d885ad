//! Takes deliveries out of their rungs, and parks them for the remainder or releases them.

use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_model::message::Delivery;
use hookladder_node::Node;
use hookladder_queues::consumer::Incoming;
use hookladder_queues::deliveries;
use hookladder_queues::rungs::MAX_PARK_TIME;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_runtime::throttle::Throttle;
use hookladder_shared::time;
use tokio_util::sync::CancellationToken;

/// Enough to share each disk flush among many, and few enough that a storm of retries leaves the
/// broker time for fresh events.
pub const PREFETCH: u16 = 256;
pub const PREFETCH_BYTES: usize = 16 << 20;

/// Of those, the most bytes of one app that are on their way to the broker. Large messages then go
/// one at a time, and other publishers' confirms do not wait behind them.
const PUBLISHING_BYTES_PER_APP: usize = 1 << 20;

/// A whole backlog loses its turns at once, and one recall serves it.
const BETWEEN_RECALLS: Duration = Duration::from_secs(10);

/// A delivery is released this long before its turn under a rate limit, but by no more than so many
/// turns. That saves it the shortest rungs, and keeps the receiver busy while the queues are slow.
const LEAD: Duration = Duration::from_millis(1500);
const LEAD_TURNS: f64 = 32.0;

#[derive(Clone, Copy)]
pub enum Source {
    /// Its rung has expired.
    Due,
    /// It was taken from the far rung, and must not go back there at once.
    Recall,
}

pub struct Delays {
    pub node: Arc<Node>,
    publisher: Publisher,
    publishing: FairSemaphore,
    recalls: Throttle,
}

impl Delays {
    pub fn new(node: Arc<Node>, publisher: Publisher) -> Arc<Self> {
        let publishing = FairSemaphore::new(PREFETCH_BYTES / 2, PUBLISHING_BYTES_PER_APP);
        Arc::new(Self { node, publisher, publishing, recalls: Throttle::per(1, BETWEEN_RECALLS) })
    }

    pub async fn run(self: &Arc<Self>, shutdown: &CancellationToken) {
        let consumer =
            self.node.consumer(self.node.topology.namespace.due(), PREFETCH.into(), PREFETCH_BYTES);
        consumer.run(shutdown, |message| self.take(message, Source::Due)).await;
    }

    /// Moves the message on, in the background.
    pub fn take(self: &Arc<Self>, message: Incoming, source: Source) {
        let this = self.clone();
        tokio::spawn(async move {
            let Incoming { body, receipt, .. } = message;
            let decoded = Delivery::decode(&body);
            let app_id = decoded.as_ref().map_or("", |delivery| &delivery.app_id);
            let _room = this.publishing.acquire(app_id, body.len()).await;
            let successors = match decoded {
                Ok(delivery) => vec![this.successor(delivery, source).await],
                Err(unreadable) => deliveries::set_aside(unreadable, &this.node.topology, body),
            };
            // If the connection was lost meanwhile, the broker has put the message back.
            if receipt.is_open() {
                this.publisher.publish_until_confirmed(successors).await;
                receipt.ack();
            }
        });
    }

    async fn successor(&self, mut delivery: Delivery, source: Source) -> Outgoing {
        let topology = &self.node.topology;
        let lost = self.has_lost_its_turn(&delivery).await;
        if lost && delivery.has_close_turns() && topology.rungs.far().is_some() && self.recalls.allows() {
            // If this fails, the next of the backlog to come round asks again.
            let _ = self.node.store.request_recall().await;
        }
        let now = time::now();
        let is_near = |rate: f64| {
            let remaining = time::between(now, delivery.due_at);
            remaining <= LEAD && remaining.as_secs_f64() * rate <= LEAD_TURNS
        };
        if lost || delivery.reserved_at_rate.is_some_and(is_near) {
            delivery.due_at = now;
        }
        match source {
            Source::Due => deliveries::route(&delivery, topology, now),
            Source::Recall => deliveries::route_within(&delivery, MAX_PARK_TIME, topology, now),
        }
    }

    /// Whether the delivery waits for a turn under a rate limit that no longer applies. While Redis
    /// is away it keeps its turn.
    async fn has_lost_its_turn(&self, delivery: &Delivery) -> bool {
        if delivery.waiting_since.is_none() || (delivery.due_at <= time::now() && !delivery.has_close_turns())
        {
            return false;
        }
        let Ok(view) = self.node.registry.current(&delivery.app_id).await else { return false };
        let target = view.as_ref().and_then(|view| view.target(&delivery.webhook_id));
        target.map(|target| &target.webhook).is_none_or(|webhook| match delivery.reserved_at_rate {
            Some(rate) => !webhook.is_active || webhook.rate_limit != Some(rate),
            // It waits for its deadline, and has no turn. A change since it began may have made room.
            None => delivery.waiting_since.is_some_and(|since| webhook.updated_at > since),
        })
    }
}
