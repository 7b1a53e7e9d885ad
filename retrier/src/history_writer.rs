//! Moves records from the history queue to the database.
//!
//! The broker gives that queue to one retrier at a time. A retrier reads it only while it can write, so the records wait on
//! the broker's disk while the database is away, and another retrier takes over from one that cannot reach it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{SelectAll, StreamExt, select_all};
use hookladder_amqp::lapin::message::Delivery as AmqpMessage;
use hookladder_amqp::lapin::{Connection, Consumer};
use hookladder_amqp::timed;
use hookladder_apps::ServiceError;
use hookladder_database::record::{Gap, Message, Record};
use hookladder_history::LongHistory;
use hookladder_node::Node;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_shared::time::{self, Millis};
use hookladder_store::StoreError;
use hookladder_telemetry::metrics::METRICS;
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};

/// A transaction has the messages that come within this time of its first, up to these limits.
const GATHERING_TIME: Duration = Duration::from_millis(200);
const MOST_MESSAGES: u16 = 100;
const MOST_BYTES: usize = 4 << 20;

pub struct HistoryWriter {
    node: Arc<Node>,
    long: Arc<LongHistory>,
    attached: Option<(Connection, SelectAll<Consumer>)>,
    batch: Vec<AmqpMessage>,
    /// The database has every record from before this time, as far as this retrier knows.
    up_to_date_at: Millis,
}

impl HistoryWriter {
    pub fn new(node: Arc<Node>, long: Arc<LongHistory>) -> Self {
        Self { node, long, attached: None, batch: Vec::new(), up_to_date_at: time::now() }
    }

    async fn attach(&self) -> Result<(Connection, SelectAll<Consumer>), ServiceError> {
        let (node, mut consumers) = (&self.node, Vec::new());
        let own_limit = node.settings.history_queue_bytes;
        let limits = self.long.database.queue_limits(own_limit).await.map_err(StoreError::from)?;
        let connection = node.broker.connect("history writer").await?;
        node.topology.declare(&connection).await?;
        let channel = timed(connection.create_channel()).await?;
        timed(channel.basic_qos(2 * MOST_MESSAGES, Default::default())).await?;
        for queue in limits.into_iter().map(|limit| node.topology.namespace.history(limit)) {
            if node.routes.depth(queue.clone()).await?.is_some() {
                consumers.push(
                    timed(channel.basic_consume(queue, "".into(), Default::default(), Default::default()))
                        .await?,
                );
            }
        }
        Ok((connection, select_all(consumers)))
    }

    async fn write(&mut self) -> Result<(), ServiceError> {
        if self.attached.is_none() {
            self.attached = Some(self.attach().await?);
            return Ok(());
        }
        let (mut records, mut published_at) = (Vec::new(), None);
        for message in &self.batch {
            let (at, of_message) = read(&message.data)?;
            records.extend(of_message);
            published_at = published_at.max(Some(at));
        }
        if let Some(at) = published_at {
            let catalogue = self.node.registry.catalogue().await?;
            self.long.database.write(records, at, &catalogue).await.map_err(StoreError::from)?;
        }
        for message in self.batch.drain(..) {
            timed(message.ack(Default::default())).await?;
        }
        self.up_to_date_at = published_at.unwrap_or_else(time::now);
        Ok(())
    }
}

/// When the message was published, and its records. One from a newer version stays in the queue for a retrier of that version.
fn read(body: &[u8]) -> Result<(Millis, Vec<Record>), StoreError> {
    #[derive(Deserialize)]
    struct Versioned {
        v: u32,
    }
    match serde_json::from_slice(body) {
        Ok(Message { at, records, .. }) => Ok((at, records)),
        Err(_) if serde_json::from_slice(body).is_ok_and(|Versioned { v }| v > 1) => {
            Err(StoreError::Database("its queue has a message that needs a newer Hookladder".into()))
        }
        Err(_) => {
            tracing::error!("a message in the history queue cannot be read, so history gets a gap");
            METRICS.history_dropped.inc();
            Ok((0, vec![Record::Gap(Gap { since: time::now(), until: time::now(), records: 1 })]))
        }
    }
}

impl Chore for HistoryWriter {
    const SCHEDULE: Schedule = chores::HISTORY;

    async fn round(&mut self) -> RoundResult {
        let result = self.write().await;
        METRICS.history_lag.set(time::seconds(time::now() - self.up_to_date_at).max(0));
        if result.is_err() {
            // Closing the connection gives the messages back.
            (self.attached, self.batch) = (None, Vec::new());
        }
        Ok(result?)
    }

    /// Gathers the next batch.
    async fn rest(&mut self, pause: Duration) {
        let Some((_, messages)) = &mut self.attached else { return };
        let (mut deadline, mut bytes) = (Instant::now() + pause.max(GATHERING_TIME), 0);
        while self.batch.len() < MOST_MESSAGES.into() && bytes < MOST_BYTES {
            match timeout_at(deadline, messages.next()).await {
                Ok(Some(Ok(message))) => {
                    if self.batch.is_empty() {
                        deadline = Instant::now() + GATHERING_TIME;
                    }
                    bytes += message.data.len();
                    self.batch.push(message);
                }
                // If the broker is away, the next round says so.
                Ok(_) => {
                    (self.attached, self.batch) = (None, Vec::new());
                    return;
                }
                Err(_) => return,
            }
        }
    }
}
