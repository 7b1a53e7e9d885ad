//! Samples the depth of each queue, declares again what someone has deleted, and learns of the intake queues that other
//! nodes have declared.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hookladder_amqp::probe::{depth, finds_exchange};
use hookladder_amqp::{BrokerError, timed};
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_shared::time;
use lapin::{Channel, Connection};

use crate::Node;

pub struct QueueWatch {
    node: Arc<Node>,
    /// It is dropped after any failure.
    connection: Option<(Connection, Channel)>,
}

impl QueueWatch {
    pub fn new(node: Arc<Node>) -> Self {
        for queue in node.topology.queues() {
            node.depth_gauge(&queue).set(0);
        }
        Self { node, connection: None }
    }

    async fn look_at_broker(&mut self) -> Result<(), BrokerError> {
        let (connection, mut channel) = match self.connection.take() {
            Some(open) => open,
            None => {
                let connection = self.node.broker.connect("watcher").await?;
                let channel = timed(connection.create_channel()).await?;
                (connection, channel)
            }
        };
        while !sample_all(&self.node, &channel).await? {
            self.node.topology.declare(&connection).await?;
            channel = timed(connection.create_channel()).await?;
        }
        self.node.queues_counted_at.store(time::now(), Relaxed);
        self.connection = Some((connection, channel));
        Ok(())
    }
}

impl Chore for QueueWatch {
    const SCHEDULE: Schedule = chores::QUEUES;

    async fn round(&mut self) -> RoundResult {
        let node = self.node.clone();
        // An outage of one service does not keep the other from being asked.
        let (sampled, shards, others) = tokio::join!(
            self.look_at_broker(),
            node.routing.share_shards(),
            node.routing.share_intake_queues()
        );
        sampled?;
        Ok(shards.and(others)?)
    }
}

/// Returns false if an exchange or a queue is missing, which closes the channel.
async fn sample_all(node: &Node, channel: &Channel) -> Result<bool, BrokerError> {
    for exchange in node.topology.exchanges() {
        if !timed(finds_exchange(channel, exchange)).await? {
            return Ok(false);
        }
    }
    for queue in node.topology.queues() {
        let Some(messages) = timed(depth(channel, queue.clone())).await? else { return Ok(false) };
        node.depth_gauge(&queue).set(messages.into());
    }
    Ok(timed(depth(channel, node.topology.namespace.archive())).await?.is_some())
}
