//! Samples the depth of each queue, and declares again what someone deleted.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::probe::{depth, finds_exchange, inspect};
use hookladder_amqp::{BrokerError, timed};
use hookladder_runtime::intervals::until_tick;
use hookladder_runtime::retry::retry_forever;
use hookladder_telemetry::metrics::METRICS;

use crate::Node;

pub(crate) const EVERY: Duration = Duration::from_secs(5);

pub async fn run(node: Arc<Node>) {
    for queue in node.topology.queues() {
        depth_gauge(&node, queue.as_str()).set(0);
    }
    tokio::join!(retry_forever(|| watch(&node)), share_queues(&node));
}

async fn share_queues(node: &Node) {
    loop {
        retry_forever(|| async { tokio::try_join!(node.share_shards(), node.share_intake_queues()) }).await;
        tokio::time::sleep(until_tick(EVERY)).await;
    }
}

pub(crate) fn depth_gauge(node: &Node, queue: &str) -> prometheus::IntGauge {
    METRICS.queue_depth.with_label_values(&[node.topology.short_name(queue)])
}

async fn watch(node: &Node) -> Result<Infallible, BrokerError> {
    let connection = node.broker.connect("watcher").await?;
    let names = &node.topology.namespace;
    loop {
        let channel = timed(connection.create_channel()).await?;
        'whole: loop {
            for exchange in node.topology.exchanges() {
                if !timed(finds_exchange(&channel, exchange)).await? {
                    break 'whole;
                }
            }
            for queue in node.topology.queues() {
                let Some(found) = timed(inspect(&channel, queue.clone())).await? else { break 'whole };
                depth_gauge(node, queue.as_str()).set(found.message_count().into());
            }
            if timed(depth(&channel, names.archive())).await?.is_none() {
                break;
            }
            tokio::time::sleep(until_tick(EVERY)).await;
        }
        node.topology.declare(&connection).await?;
    }
}
