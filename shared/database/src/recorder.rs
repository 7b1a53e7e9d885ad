//! Puts records in the history queue, many in a message.
//!
//! One message at a time waits for its confirm, and the next has all the records that came meanwhile. If the queue is
//! full, records are dropped and counted as a gap, and their deliveries go on.

use std::time::Duration;

use hookladder_amqp::BrokerError;
use hookladder_amqp::lapin::types::ShortString;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::event::json;
use hookladder_shared::time;
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::{mpsc, oneshot};

use crate::record::{Gap, Record};

/// A message ends with the record that passes this.
const MESSAGE_BYTES: usize = 512 << 10;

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

/// A record's JSON, or nothing for a probe. What is queued here is bounded by the messages and requests that wait for it.
type Item = (Vec<u8>, Waiter);

#[derive(Clone)]
pub struct Recorder(mpsc::UnboundedSender<Item>);

impl Recorder {
    pub fn start(publisher: Publisher, queue: ShortString) -> Self {
        let (sender, items) = mpsc::unbounded_channel();
        tokio::spawn(publish_all(publisher, queue, items));
        Self(sender)
    }

    /// Acknowledges `receipt` once the broker has answered.
    pub fn record_before_ack(&self, record: &Record, receipt: Receipt) {
        let _ = self.0.send((json::to_vec(record, 2048), Waiter::Message(receipt)));
    }

    /// Waits for as long as the broker is unavailable.
    pub async fn record(&self, record: &Record) -> Recorded {
        self.submit(json::to_vec(record, 1024)).await
    }

    /// After an error, the record still goes out when the broker is back, unless this node has stopped by then.
    pub async fn record_within(&self, record: &Record, limit: Duration) -> Result<Recorded, BrokerError> {
        tokio::time::timeout(limit, self.record(record)).await.map_err(|_| BrokerError::Timeout)
    }

    /// Publishes a message even if there is no record. When that has been written, so has all that was queued before.
    pub async fn probe(&self) -> Recorded {
        self.submit(Vec::new()).await
    }

    async fn submit(&self, json: Vec<u8>) -> Recorded {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send((json, Waiter::Caller(reply)));
        answer.await.unwrap_or(Recorded::Dropped)
    }
}

async fn publish_all(publisher: Publisher, queue: ShortString, mut items: mpsc::UnboundedReceiver<Item>) {
    let mut gap: Option<Gap> = None;
    while let Some(first) = items.recv().await {
        let (mut records, mut waiters, mut bytes, mut next) = (Vec::new(), Vec::new(), 0, Some(first));
        while let Some((json, waiter)) = next {
            bytes += json.len();
            records.extend(Some(json).filter(|json| !json.is_empty()));
            waiters.push(waiter);
            next = if bytes < MESSAGE_BYTES { items.try_recv().ok() } else { None };
        }
        let (count, now) = (records.len(), time::now());
        records.extend(gap.map(|gap| json::to_vec(&Record::Gap(gap), 128)));
        let body =
            [format!(r#"{{"v":1,"at":{now},"records":["#).as_bytes(), &records.join(&b','), b"]}"].concat();
        let result = publish(&publisher, Outgoing::to_queue(queue.clone(), body)).await;
        if result == Recorded::Confirmed {
            gap = None;
        } else if count > 0 {
            let gap = gap.get_or_insert_with(|| {
                tracing::error!("the history queue is full, so history gets a gap; deliveries go on");
                Gap { since: now, until: now, records: 0 }
            });
            (gap.until, gap.records) = (now, gap.records + count as i64);
            METRICS.history_dropped.inc_by(count as u64);
        }
        for waiter in waiters {
            match waiter {
                Waiter::Message(receipt) => receipt.ack(),
                Waiter::Caller(reply) => drop(reply.send(result)),
            }
        }
    }
}

async fn publish(publisher: &Publisher, message: Outgoing) -> Recorded {
    let messages: std::sync::Arc<[Outgoing]> = [message].into();
    retry_forever(|| async {
        match publisher.publish(messages.clone()).await {
            Err(BrokerError::Refused) => Ok(Recorded::Dropped),
            result => result.map(|()| Recorded::Confirmed),
        }
    })
    .await
}
