//! Puts records in the history queue, many in a message.
//!
//! One message at a time waits for its confirm, and the next has all the records that came meanwhile. If the queue is
//! full, records are dropped and counted as a gap, and their deliveries go on.

use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::lapin::types::ShortString;
use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{Broker, BrokerError, probe, timed};
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::event::json;
use hookladder_shared::time;
use hookladder_store::Store;
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::record::{Gap, Record};

/// A message ends with the record that passes this.
const MESSAGE_BYTES: usize = 512 << 10;

/// While the broker is away, so many records are kept for callers that no longer wait.
const MOST_ABANDONED: usize = 10_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Recorded {
    Confirmed,
    /// The queue is full.
    Dropped,
}

enum Waiter {
    Message(Receipt),
    Caller(oneshot::Sender<Recorded>),
}

/// What is queued here is bounded by the messages and requests that wait for it, or else by its `place`.
struct Item {
    /// It is empty for a probe.
    json: Vec<u8>,
    waiter: Waiter,
    _place: Option<OwnedSemaphorePermit>,
}

#[derive(Clone)]
pub struct Recorder {
    items: mpsc::UnboundedSender<Item>,
    /// For the records whose caller may give up waiting.
    places: Arc<Semaphore>,
}

impl Recorder {
    pub fn start(broker: Broker, publisher: Publisher, name: ShortString, store: Store) -> Self {
        let queue =
            HistoryQueue { name, publisher, connection: LazyConnection::new(broker, "history watcher") };
        let (sender, items) = mpsc::unbounded_channel();
        tokio::spawn(publish_all(queue, store, items));
        Self { items: sender, places: Arc::new(Semaphore::new(MOST_ABANDONED)) }
    }

    /// Acknowledges `receipt` once the broker has answered.
    pub fn record_before_ack(&self, record: &Record, receipt: Receipt) {
        let _ = self.items.send(Item {
            json: json::to_vec(record, 2048),
            waiter: Waiter::Message(receipt),
            _place: None,
        });
    }

    /// Waits for as long as the broker is unavailable.
    pub async fn record(&self, record: &Record) -> Recorded {
        self.submit(json::to_vec(record, 1024), None).await
    }

    /// After an error, the record still goes out when the broker is back, unless this node has stopped by then.
    pub async fn record_within(&self, record: &Record, limit: Duration) -> Result<Recorded, BrokerError> {
        self.submit_within(json::to_vec(record, 1024), limit).await
    }

    /// Publishes a message even if there is no record. When that has been written, so has all that was queued before.
    pub async fn probe(&self, limit: Duration) -> Result<Recorded, BrokerError> {
        self.submit_within(Vec::new(), limit).await
    }

    async fn submit_within(&self, json: Vec<u8>, limit: Duration) -> Result<Recorded, BrokerError> {
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            METRICS.history_dropped.inc_by((!json.is_empty()).into());
            return Err(BrokerError::Timeout);
        };
        tokio::time::timeout(limit, self.submit(json, Some(place))).await.map_err(|_| BrokerError::Timeout)
    }

    async fn submit(&self, json: Vec<u8>, place: Option<OwnedSemaphorePermit>) -> Recorded {
        let (reply, answer) = oneshot::channel();
        let _ = self.items.send(Item { json, waiter: Waiter::Caller(reply), _place: place });
        answer.await.unwrap_or(Recorded::Dropped)
    }
}

async fn publish_all(queue: HistoryQueue, store: Store, mut items: mpsc::UnboundedReceiver<Item>) {
    let mut gap = None;
    while let Some(first) = items.recv().await {
        let (mut bytes, mut batch) = (first.json.len(), vec![first]);
        while bytes < MESSAGE_BYTES
            && let Ok(item) = items.try_recv()
        {
            bytes += item.json.len();
            batch.push(item);
        }
        let records = Vec::from_iter(batch.iter().map(|item| &item.json[..]).filter(|json| !json.is_empty()));
        let body =
            [format!(r#"{{"v":1,"at":{},"records":["#, time::now()).as_bytes(), &records.join(&b','), b"]}"]
                .concat();
        let result = queue.publish(body).await;
        if result == Recorded::Dropped && !records.is_empty() {
            note_dropped(&store, &mut gap, records.len()).await;
        }
        for item in batch {
            match item.waiter {
                Waiter::Message(receipt) => receipt.ack(),
                Waiter::Caller(reply) => drop(reply.send(result)),
            }
        }
    }
}

/// A queue that is nearly full drops records now and then, so those within a minute of the `last` gap join that.
async fn note_dropped(store: &Store, last: &mut Option<Gap>, count: usize) {
    let now = time::now();
    last.take_if(|gap| time::between(gap.until, now) > time::MINUTE);
    let gap = last.get_or_insert_with(|| {
        tracing::error!("the history queue is full, so history gets a gap; deliveries go on");
        Gap { since: now, until: now, records: 0 }
    });
    (gap.until, gap.records) = (now, gap.records + count as i64);
    METRICS.history_dropped.inc_by(count as u64);
    // Deliveries need Redis too, so this wait is no new one for them.
    let gap = *gap;
    retry_forever(|| store.gaps().note(&gap)).await;
}

struct HistoryQueue {
    name: ShortString,
    publisher: Publisher,
    /// It is opened only once a message has been refused.
    connection: LazyConnection,
}

impl HistoryQueue {
    async fn publish(&self, body: Vec<u8>) -> Recorded {
        let messages: Arc<[Outgoing]> = [Outgoing::to_queue(self.name.clone(), body)].into();
        retry_forever(|| self.try_to_publish(&messages)).await
    }

    /// A queue that is electing a leader refuses messages just as a full one does. But it also reports that it has none
    /// waiting. So a refusal means "full" only if it comes after the queue has reported some.
    async fn try_to_publish(&self, messages: &Arc<[Outgoing]>) -> Result<Recorded, BrokerError> {
        match self.publisher.publish(messages.clone()).await {
            Err(BrokerError::Refused) if self.has_messages().await? => {}
            result => return result.map(|()| Recorded::Confirmed),
        }
        match self.publisher.publish(messages.clone()).await {
            Err(BrokerError::Refused) => Ok(Recorded::Dropped),
            result => result.map(|()| Recorded::Confirmed),
        }
    }

    async fn has_messages(&self) -> Result<bool, BrokerError> {
        let channel = self.connection.channel().await?;
        Ok(timed(probe::depth(&channel, self.name.clone())).await?.is_some_and(|depth| depth > 0))
    }
}
