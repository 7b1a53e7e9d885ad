//! Moves records from the history queue to the database.
//!
//! The broker gives that queue to one retrier at a time. A retrier reads it only while it can write, so the records wait on
//! the broker's disk while the database is away, and another retrier takes over from one that cannot reach it.
//!
//! Each value that `history_queue_bytes` has had has a queue of its own, and all of them are read.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{SelectAll, StreamExt, select_all};
use hookladder_amqp::lapin::Connection;
use hookladder_amqp::lapin::message::Delivery as AmqpMessage;
use hookladder_amqp::lapin::types::ShortString;
use hookladder_amqp::timed;
use hookladder_apps::ServiceError;
use hookladder_database::record::{Gap, Message, Record};
use hookladder_history::LongHistory;
use hookladder_node::Node;
use hookladder_queues::messages::Messages;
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
    reader: Option<Reader>,
    /// The database has every record from before this time, as far as this retrier knows.
    up_to_date_at: Millis,
}

/// Dropping it gives the messages back.
struct Reader {
    _connection: Connection,
    messages: SelectAll<Messages>,
    /// Those of earlier limits.
    old_queues: Vec<ShortString>,
    batch: Vec<AmqpMessage>,
    /// The time of the newest message from the present queue.
    newest_at: Option<Millis>,
    written_gaps: HashSet<Gap>,
}

impl Reader {
    async fn open(node: &Node, long: &LongHistory) -> Result<Self, ServiceError> {
        let own_limit = node.settings.history_queue_bytes;
        let limits = long.database.queue_limits(own_limit).await.map_err(StoreError::from)?;
        let connection = node.broker.connect("history writer").await?;
        node.topology.declare(&connection).await?;
        let (channel, mut consumers, mut old_queues) =
            (timed(connection.create_channel()).await?, Vec::new(), Vec::new());
        for limit in limits {
            let queue = node.topology.namespace.history(limit);
            if node.routes.depth(queue.clone()).await?.is_some() {
                old_queues.extend((limit != own_limit).then(|| queue.clone()));
                consumers
                    .push(Messages::subscribe(&channel, queue, 2 * MOST_MESSAGES, Default::default()).await?);
            }
        }
        Ok(Self {
            _connection: connection,
            messages: select_all(consumers),
            old_queues,
            batch: Vec::new(),
            newest_at: None,
            written_gaps: HashSet::new(),
        })
    }

    /// Waits up to `patience` for a first message, and adds what follows it. Returns false if the connection has ended.
    async fn gather_batch(&mut self, patience: Duration) -> bool {
        let (mut deadline, mut bytes) = (Instant::now() + patience, 0);
        while self.batch.len() < MOST_MESSAGES.into() && bytes < MOST_BYTES {
            let Ok(next) = timeout_at(deadline, self.messages.next()).await else { break };
            let Some(Ok(message)) = next else { return false };
            if self.batch.is_empty() {
                deadline = Instant::now() + GATHERING_TIME;
            }
            bytes += message.data.len();
            self.batch.push(message);
        }
        true
    }

    /// Returns the time of the batch's oldest message.
    async fn write_batch(&mut self, node: &Node, long: &LongHistory) -> Result<Option<Millis>, ServiceError> {
        let (mut records, mut oldest_at, mut has_old_records) = (Vec::new(), None, false);
        for message in &self.batch {
            let (at, of_message) = read(&message.data)?;
            records.extend(of_message);
            oldest_at = oldest_at.or(at);
            match self.old_queues.contains(&message.routing_key) {
                true => has_old_records = true,
                false => self.newest_at = self.newest_at.max(at),
            }
        }
        let gaps = Vec::from_iter(
            node.store.gaps().all().await?.into_iter().filter(|gap| !self.written_gaps.contains(gap)),
        );
        records.extend(gaps.iter().copied().map(Record::Gap));
        for queue in &self.old_queues {
            has_old_records |= node.routes.depth(queue.clone()).await?.is_some_and(|depth| depth > 0);
        }
        // A message in the present queue says nothing of those that still wait in an old one.
        let complete_until = self.newest_at.take_if(|_| !has_old_records);
        if !records.is_empty() || complete_until.is_some() {
            let catalogue = node.registry.catalogue().await?;
            long.database.write(records, complete_until, &catalogue).await.map_err(StoreError::from)?;
        }
        self.written_gaps.extend(gaps);
        for message in self.batch.drain(..) {
            timed(message.ack(Default::default())).await?;
        }
        Ok(oldest_at)
    }
}

/// When the message was published, and its records. One from a newer version stays in the queue for a retrier of that version.
fn read(body: &[u8]) -> Result<(Option<Millis>, Vec<Record>), StoreError> {
    #[derive(Deserialize)]
    struct Versioned {
        v: u32,
    }
    match serde_json::from_slice(body) {
        Ok(Message { at, records, .. }) => Ok((Some(at), records)),
        Err(_) if serde_json::from_slice(body).is_ok_and(|Versioned { v }| v > 1) => {
            Err(StoreError::Database("its queue has a message that needs a newer Hookladder".into()))
        }
        Err(_) => {
            tracing::error!("a message in the history queue cannot be read, so history gets a gap");
            METRICS.history_dropped.inc();
            Ok((None, vec![Record::Gap(Gap { since: time::now(), until: time::now(), records: 1 })]))
        }
    }
}

impl HistoryWriter {
    pub fn new(node: Arc<Node>, long: Arc<LongHistory>) -> Self {
        Self { node, long, reader: None, up_to_date_at: time::now() }
    }

    async fn open_or_write(&mut self) -> Result<(), ServiceError> {
        self.reader = Some(match self.reader.take() {
            None => Reader::open(&self.node, &self.long).await?,
            Some(mut reader) => {
                self.up_to_date_at =
                    reader.write_batch(&self.node, &self.long).await?.unwrap_or_else(time::now);
                reader
            }
        });
        Ok(())
    }
}

impl Chore for HistoryWriter {
    const SCHEDULE: Schedule = chores::HISTORY;

    async fn round(&mut self) -> RoundResult {
        let result = self.open_or_write().await;
        METRICS.history_lag.set(time::seconds(time::now() - self.up_to_date_at).max(0));
        Ok(result?)
    }

    /// If the broker is away, the next round says so.
    async fn rest(&mut self, pause: Duration) {
        if let Some(reader) = &mut self.reader
            && !reader.gather_batch(pause.max(GATHERING_TIME)).await
        {
            self.reader = None;
        }
    }
}
