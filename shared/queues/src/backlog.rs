//! The broker's side of backlogs: declaring their queues, and taking messages from one a batch at a time.
//!
//! A reader subscribes only for the moment that it takes a batch. A backlog that waits has no consumer, and
//! holds nothing in a dispatcher's memory.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::{Broker, BrokerError, probe, timed};
use lapin::Channel;
use lapin::types::ShortString;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::acks::{self, Answer};
use crate::prefetch::{ByteBudget, Unfinished};
use crate::receipt::Receipt;
use crate::{raw, subscription, topology};

/// The most messages in one batch.
pub const MAX_BATCH: u16 = 1024;

/// If no further message comes for this long, the queue holds fewer than the reader asked for.
const MAX_SILENCE: Duration = Duration::from_secs(1);

/// RabbitMQ keeps the order of only this many messages that are rejected together.
const MAX_REJECTED_IN_ORDER: usize = 32;

/// The longest that putting back many messages waits for deliveries to end, and then for the broker to act.
const MAX_PUT_BACK_WAIT: Duration = Duration::from_secs(1);

/// Each acknowledgement costs the broker a write to disk, so a slow backlog sends one for many deliveries. A
/// message that returns unacknowledged after a crash is dropped by its claim.
const MAX_ACK_DELAY: Duration = Duration::from_secs(1);

/// One connection for all of a dispatcher's backlogs.
pub struct BacklogQueues {
    broker: Broker,
    namespace: Namespace,
    connection: Arc<LazyConnection>,
}

impl BacklogQueues {
    pub fn new(broker: Broker, namespace: Namespace) -> Self {
        Self { connection: Arc::new(LazyConnection::new(broker.clone(), "backlogs")), broker, namespace }
    }

    pub async fn is_reachable(&self) -> bool {
        self.connection.get().await.is_ok()
    }

    /// How many backlog queues exist. They are numbered from 0, with no gaps.
    pub async fn count_existing(&self) -> Result<usize, BrokerError> {
        let (channel, mut count) = (self.connection.channel().await?, 0);
        while timed(probe::depth(&channel, self.namespace.backlog(count))).await?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    /// Makes sure that the queue exists, and returns how many messages are ready in it.
    pub async fn declare(&self, number: usize) -> Result<u32, BrokerError> {
        timed(topology::declare_backlog(&self.connection.channel().await?, self.namespace.backlog(number)))
            .await
    }

    /// `returned` is what [`BacklogChannel::returned`] last said of this queue.
    pub async fn open(&self, number: usize, returned: u16) -> Result<BacklogChannel, BrokerError> {
        let (channel, (acks, answers)) = (self.connection.channel().await?, mpsc::unbounded_channel());
        // `take` keeps to a limit in bytes by itself.
        let unfinished = Unfinished::new(MAX_BATCH, ByteBudget::new(usize::MAX));
        let acker = tokio::spawn(acks::run(channel.clone(), unfinished.clone(), MAX_ACK_DELAY, answers));
        let (broker, queue) = (self.broker.clone(), self.namespace.backlog(number));
        let connection = self.connection.clone();
        Ok(BacklogChannel {
            broker,
            connection,
            subscriptions: 0,
            queue,
            channel,
            unfinished,
            acks,
            acker,
            returned,
        })
    }
}

/// A reader's channel to one queue.
pub struct BacklogChannel {
    broker: Broker,
    connection: Arc<LazyConnection>,
    queue: ShortString,
    channel: Channel,
    subscriptions: u64,
    unfinished: Arc<Unfinished>,
    acks: mpsc::UnboundedSender<Answer>,
    acker: JoinHandle<()>,
    returned: u16,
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

impl Batch {
    pub fn count(&self) -> usize {
        self.messages.len() + self.overflow.len()
    }
}

impl BacklogChannel {
    pub fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    /// How many messages at the front of the queue have been put back. See [`BacklogChannel::put_back`].
    pub fn returned(&self) -> u16 {
        self.returned
    }

    /// A queue that does not exist is empty.
    pub async fn depth(&mut self) -> Result<Depth, BrokerError> {
        let is_finished = self.unfinished.messages() == 0;
        let Some(queue) = timed(probe::inspect(&self.channel, self.queue.clone())).await? else {
            self.returned = 0;
            return Ok(Depth { ready: 0, is_empty: true });
        };
        // A quorum queue also counts 0 while it is slow or has no leader. Only asking for a message is certain.
        if queue.message_count() == 0
            && self.returned == 0
            && let Some(message) =
                timed(self.channel.basic_get(self.queue.clone(), Default::default())).await?
        {
            self.put_back(vec![self.receipt(message.delivery_tag)]).await?;
        }
        // The count may not yet include what has just been put back.
        let ready = queue.message_count().max(self.returned.into());
        Ok(Depth { ready, is_empty: is_finished && ready == 0 && queue.consumer_count() == 0 })
    }

    fn receipt(&self, tag: u64) -> Receipt {
        Receipt::new(tag, self.acks.clone(), self.unfinished.count(0))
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
        // When the channel closes, the broker returns its subscriptions' messages in the order of these tags.
        self.subscriptions += 1;
        let tag = format!("{:020}", self.subscriptions);
        let mut messages = subscription::subscribe(&self.channel, &self.queue, count, &tag).await?;
        let (mut batch, mut bytes) = (Batch::default(), 0);
        let mut add = |message: lapin::message::Delivery| {
            let receipt = self.receipt(message.delivery_tag);
            bytes += message.data.len();
            batch.largest = batch.largest.max(message.data.len());
            match bytes <= max_bytes {
                true => batch.messages.push((message.data, receipt)),
                false => batch.overflow.push(receipt),
            }
        };
        for _ in 0..count {
            let Ok(next) = timeout(MAX_SILENCE, messages.next()).await else { break };
            add(next.ok_or(BrokerError::Closed)??);
        }
        subscription::cancel(&self.channel, &mut messages, add).await?;
        let has_run_dry = batch.count() < count.into();
        self.returned = if has_run_dry { 0 } else { self.returned.saturating_sub(count) };
        Ok(batch)
    }

    /// Returns messages to the front of the queue, in the order in which they were taken.
    ///
    /// RabbitMQ puts a returned message ahead of those that were never delivered, but behind any that were
    /// returned earlier. So those are taken out first, and go back behind these.
    pub async fn put_back(&mut self, mut receipts: Vec<Receipt>) -> Result<(), BrokerError> {
        if receipts.is_empty() {
            return Ok(());
        }
        if self.returned > 0 {
            let earlier = self.take(self.returned, 0).await?;
            receipts.extend(earlier.messages.into_iter().map(|(_, receipt)| receipt).chain(earlier.overflow));
        }
        if receipts.len() > MAX_REJECTED_IN_ORDER {
            return self.put_back_by_closing(receipts).await;
        }
        receipts.sort_unstable_by_key(Receipt::tag);
        subscription::requeue(&self.channel, receipts.iter().map(Receipt::tag)).await?;
        self.returned = u16::try_from(receipts.len()).unwrap_or(u16::MAX);
        receipts.into_iter().for_each(Receipt::note_requeued);
        Ok(())
    }

    /// Closing a channel returns all its messages in their order. Those of deliveries that are still under way come
    /// back too, and their claims then treat them like any other copy.
    async fn put_back_by_closing(&mut self, receipts: Vec<Receipt>) -> Result<(), BrokerError> {
        let _ = timeout(MAX_PUT_BACK_WAIT, self.unfinished.down_to(receipts.len())).await;
        let returned = self.unfinished.messages();
        let _ = self.acks.send(Answer::Last);
        self.acks.closed().await;
        self.returned = u16::try_from(returned).unwrap_or(u16::MAX);
        let before = timed(probe::depth(&self.channel, self.queue.clone())).await;
        timed(self.channel.close(200, "done".into())).await?;

        // The broker returns them a moment after it has answered, and a batch taken before that would pass them.
        let (channel, expected) =
            (self.connection.channel().await?, before?.map(|before| before + receipts.len() as u32));
        let are_back = async {
            while timed(probe::depth(&channel, self.queue.clone())).await? < expected {
                sleep(Duration::from_millis(2)).await;
            }
            Ok(())
        };
        timeout(MAX_PUT_BACK_WAIT, are_back).await.unwrap_or(Ok(()))
    }

    /// Waits until every message that was taken has been acknowledged or put back.
    pub async fn close(self) {
        drop(self.acks);
        let _ = self.acker.await;
        let _ = timed(self.channel.close(200, "done".into())).await;
    }
}
