//! The broker's side of backlogs: declaring their queues, and taking messages from one a batch at a time.
//!
//! A reader subscribes only for the moment that it takes a batch. A backlog that waits has no consumer, and
//! holds nothing in a dispatcher's memory.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::{Broker, BrokerError, probe, timed};
use lapin::options::BasicRejectOptions;
use lapin::types::{FieldTable, ShortString};
use lapin::{Channel, Connection};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;

use crate::acks::{self, Answer};
use crate::prefetch::Prefetch;
use crate::receipt::Receipt;
use crate::{raw, topology};

/// The most messages in one batch.
pub const MAX_BATCH: u16 = 1024;

/// If no further message comes for this long, the queue holds fewer than the reader asked for.
const MAX_SILENCE: Duration = Duration::from_secs(1);

/// One connection for all of a dispatcher's backlogs, opened again whenever it is found broken.
pub struct BacklogQueues {
    broker: Broker,
    namespace: Namespace,
    connection: Mutex<Option<Arc<Connection>>>,
}

impl BacklogQueues {
    pub fn new(broker: Broker, namespace: Namespace) -> Self {
        Self { broker, namespace, connection: Mutex::new(None) }
    }

    async fn channel(&self) -> Result<Channel, BrokerError> {
        let mut current = self.connection.lock().await;
        let connection = match current.take().filter(|connection| connection.status().connected()) {
            Some(connection) => connection,
            None => Arc::new(self.broker.connect("backlogs").await?),
        };
        *current = Some(connection.clone());
        drop(current);
        timed(connection.create_channel()).await
    }

    /// How many backlog queues exist. They are numbered from 0, with no gaps.
    pub async fn count_existing(&self) -> Result<usize, BrokerError> {
        let (channel, mut count) = (self.channel().await?, 0);
        while timed(probe::depth(&channel, self.namespace.backlog(count))).await?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    /// Makes sure that the queue exists, and returns how many messages are ready in it.
    pub async fn declare(&self, number: usize) -> Result<u32, BrokerError> {
        timed(topology::declare_backlog(&self.channel().await?, self.namespace.backlog(number))).await
    }

    pub async fn open(&self, number: usize) -> Result<BacklogChannel, BrokerError> {
        let (channel, (acks, answers)) = (self.channel().await?, mpsc::unbounded_channel());
        // `take` keeps to a limit in bytes by itself.
        let prefetch = Prefetch::new(MAX_BATCH, usize::MAX);
        let acker = tokio::spawn(acks::run(channel.clone(), prefetch.unfinished.clone(), answers));
        let (broker, queue) = (self.broker.clone(), self.namespace.backlog(number));
        Ok(BacklogChannel { broker, queue, channel, prefetch, acks, acker })
    }
}

/// A reader's channel to one queue.
pub struct BacklogChannel {
    broker: Broker,
    queue: ShortString,
    channel: Channel,
    prefetch: Prefetch,
    acks: mpsc::UnboundedSender<Answer>,
    acker: JoinHandle<()>,
}

#[derive(Clone, Copy)]
pub struct Depth {
    /// The messages that no reader has taken.
    pub ready: u32,
    /// Whether there are none of those, and no taken message can still come back.
    pub is_empty: bool,
}

#[derive(Default)]
pub struct Batch {
    /// The bodies and receipts of the first messages, in their order.
    pub messages: Vec<(Vec<u8>, Receipt)>,
    /// The messages after those, for whose bodies there was no room. They have to be put back.
    pub overflow: Vec<Receipt>,
    /// The size of the largest body of all.
    pub largest: usize,
}

impl BacklogChannel {
    pub fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    /// A queue that does not exist is empty.
    pub async fn depth(&self) -> Result<Depth, BrokerError> {
        let is_finished = self.prefetch.unfinished.messages() == 0;
        let queue = timed(probe::inspect(&self.channel, self.queue.clone())).await?;
        let (ready, consumers) =
            queue.map_or((0, 0), |queue| (queue.message_count(), queue.consumer_count()));
        Ok(Depth { ready, is_empty: is_finished && ready == 0 && consumers == 0 })
    }

    /// Takes up to `count` messages, and keeps as many of their bodies as fit in `max_bytes`.
    pub async fn take(&mut self, count: u16, max_bytes: usize) -> Result<Batch, BrokerError> {
        let result = self.subscribe_briefly(count, max_bytes).await;
        if let Err(error) = &result {
            // The subscription may still stand, and only closing the channel is sure to end it.
            let _ = timed(self.channel.close(200, "failed".into())).await;
            if error.is_unparsable_message() {
                raw::republish_unparsable(&self.broker, &self.queue, count).await?;
            }
        }
        result
    }

    async fn subscribe_briefly(&mut self, count: u16, max_bytes: usize) -> Result<Batch, BrokerError> {
        let channel = self.channel.clone();
        timed(channel.basic_qos(count, Default::default())).await?;
        let consume = channel.basic_consume(
            self.queue.clone(),
            ShortString::default(),
            Default::default(),
            FieldTable::default(),
        );
        let mut messages = timed(consume).await?;
        let (mut batch, mut bytes) = (Batch::default(), 0);
        let mut add = |message: lapin::message::Delivery| {
            let receipt = Receipt::new(message.delivery_tag, self.acks.clone(), self.prefetch.count(0));
            bytes += message.data.len();
            batch.largest = batch.largest.max(message.data.len());
            match bytes <= max_bytes {
                true => batch.messages.push((message.data, receipt)),
                false => batch.overflow.push(receipt),
            }
        };
        for _ in 0..count {
            let Ok(next) = tokio::time::timeout(MAX_SILENCE, messages.next()).await else { break };
            add(next.ok_or(BrokerError::Closed)??);
        }
        // The broker's answer comes behind any messages that are still on their way.
        let tag = messages.tag();
        let cancel = async { Ok(channel.basic_cancel(tag, Default::default()).await?) };
        let drain = async {
            while let Some(message) = timed(async { messages.next().await.transpose() }).await? {
                add(message);
            }
            Ok::<_, BrokerError>(())
        };
        tokio::try_join!(cancel, drain)?;
        Ok(batch)
    }

    /// Returns messages to the head of the queue, in the order in which they were taken.
    pub async fn put_back(&self, receipts: Vec<Receipt>) -> Result<(), BrokerError> {
        let mut tags: Vec<u64> = receipts.into_iter().map(Receipt::into_requeued_tag).collect();
        tags.sort_unstable();
        let requeue = |tag| self.channel.basic_reject(tag, BasicRejectOptions { requeue: true });
        timed(try_join_all(tags.into_iter().map(requeue))).await.map(drop)
    }

    /// Waits until every message that was taken has been acknowledged or put back.
    pub async fn close(self) {
        drop(self.acks);
        let _ = self.acker.await;
        let _ = timed(self.channel.close(200, "done".into())).await;
    }
}
