//! The journal's queue. Each line of a message is a page; see [`hookladder_model::journal`].
//!
//! Nobody consumes it in the usual way. A reader takes its messages without acknowledging them, so they go back
//! when the reader leaves or dies. To compact it, the reader appends pages that say the same, and acknowledges
//! the old ones only once the broker has confirmed the new.

use std::sync::Arc;

use futures_util::StreamExt;
use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::probe::{inspect, try_lock};
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{Broker, BrokerError, timed};
use hookladder_runtime::link::Link;
use lapin::options::BasicAckOptions;
use lapin::{Channel, Connection};

use crate::subscription::subscribe;
use crate::topology::Topology;

/// How many messages a reader holds at once. Where there are more, it first joins them into larger ones.
const PREFETCH: u16 = 10_000;
const JOINED_MESSAGE_BYTES: usize = 1 << 20;

pub struct JournalQueue {
    broker: Broker,
    topology: Arc<Topology>,
    link: Arc<Link>,
    publisher: Publisher,
    probe: LazyConnection,
}

impl JournalQueue {
    pub fn new(broker: Broker, topology: Arc<Topology>, link: Arc<Link>) -> Self {
        Self {
            publisher: Publisher::start(broker.clone(), link.clone(), Some(topology.declarer())),
            probe: LazyConnection::new(broker.clone(), "journal watcher"),
            broker,
            topology,
            link,
        }
    }

    /// Whether appending is known not to work just now.
    pub fn is_unavailable(&self) -> bool {
        self.link.has_failed()
    }

    /// Each page becomes a message. They are on the broker's disk when this returns.
    pub async fn append(&self, pages: Vec<Vec<u8>>) -> Result<(), BrokerError> {
        for page in pages {
            self.publisher.publish([Outgoing::to_queue(self.topology.namespace.journal(), page)]).await?;
        }
        Ok(())
    }

    /// How many messages the queue has; `None` while a node is reading it. A missing queue is declared again.
    pub async fn length(&self) -> Result<Option<usize>, BrokerError> {
        let channel = self.probe.channel().await?;
        let Some(queue) = timed(inspect(&channel, self.topology.namespace.journal())).await? else {
            self.topology.declare(&*self.probe.get().await?).await?;
            return Ok(Some(0));
        };
        Ok((queue.consumer_count() == 0).then_some(queue.message_count() as usize))
    }

    /// The sole right to read the journal, or `None` if another node has it.
    pub async fn lock(&self) -> Result<Option<Reader<'_>>, BrokerError> {
        let connection = self.broker.connect("journal reader").await?;
        let channel = timed(connection.create_channel()).await?;
        let is_locked = timed(try_lock(&channel, self.topology.namespace.journal_lock())).await?;
        Ok(is_locked.then_some(Reader { queue: self, connection, channel, messages: None, last_tag: None }))
    }
}

/// Dropping it frees the lock, and puts back what it has not removed.
pub struct Reader<'a> {
    queue: &'a JournalQueue,
    connection: Connection,
    channel: Channel,
    /// Kept, because dropping it would cancel the subscription that shows others that the queue is being read.
    messages: Option<lapin::Consumer>,
    last_tag: Option<u64>,
}

impl Reader<'_> {
    /// Every page that was confirmed before this call, or `None` if a new reader has to try again.
    ///
    /// It finds the end by counting, and not by publishing a marker. Deliveries may be waiting for this read, and
    /// under a memory alarm only deliveries can make the room for publishing again.
    pub async fn read(&mut self) -> Result<Option<Vec<Vec<u8>>>, BrokerError> {
        let name = self.queue.topology.namespace.journal();
        let found = timed(inspect(&self.channel, name.clone())).await?;
        // Consumers mean that the last reader's messages are not back yet.
        let Some(found) = found.filter(|queue| queue.consumer_count() == 0) else { return Ok(None) };
        let messages = self.messages.insert(subscribe(&self.channel, &name, PREFETCH, "").await?);
        let (mut pages, length) = (Vec::new(), found.message_count());
        for _ in 0..length.min(PREFETCH.into()) {
            let message = timed(async { messages.next().await.transpose() }).await?;
            let message = message.ok_or(BrokerError::Closed)?;
            pages.extend(message.data.split(|byte| *byte == b'\n').map(<[u8]>::to_vec));
            self.last_tag = Some(message.delivery_tag);
        }
        if length > PREFETCH.into() {
            self.replace(join(pages)).await?;
            return Ok(None);
        }
        Ok(Some(pages))
    }

    /// Puts `messages` in the place of all that was read, and frees the lock.
    pub async fn replace(&self, messages: Vec<Vec<u8>>) -> Result<(), BrokerError> {
        self.queue.append(messages).await?;
        if let Some(tag) = self.last_tag {
            timed(self.channel.basic_ack(tag, BasicAckOptions { multiple: true })).await?;
        }
        // The broker answers this after it has handled the acknowledgement.
        timed(self.channel.close(200, "done".into())).await?;
        timed(self.connection.close(200, "done".into())).await
    }
}

/// The same pages in fewer messages.
fn join(pages: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut messages: Vec<Vec<u8>> = Vec::new();
    for page in pages {
        match messages.last_mut().filter(|message| message.len() < JOINED_MESSAGE_BYTES) {
            Some(message) => message.extend([b'\n'].into_iter().chain(page)),
            None => messages.push(page),
        }
    }
    messages
}
