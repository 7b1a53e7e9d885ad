//! The journal's queue. Each line of a message is a page; see [`hookladder_model::journal`].
//!
//! Nobody consumes it in the usual way. A reader takes its messages without acknowledging them, so they go back
//! when the reader leaves or dies. To compact it, the reader appends pages that say the same, and acknowledges
//! the old ones only once the broker has confirmed the new.
//!
//! Nodes take turns at reading, through Redis. A reader must still make sure that an earlier one holds no messages any
//! more, and the number of consumers cannot tell it: those on a broker node that has died go on being counted. But a live
//! reader takes every message at once, so if any message is ready, there is no such reader.

use std::sync::Arc;

use futures_util::StreamExt;
use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::probe::inspect;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{Broker, BrokerError, timed};
use hookladder_queues::messages::Messages;
use hookladder_queues::subscription::{MAX_RETURNS, returns_of};
use hookladder_queues::topology::Topology;
use hookladder_runtime::link::Link;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicGetOptions};
use lapin::types::ShortString;
use lapin::{Channel, Connection};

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
        Ok(length_if_unread(&queue).map(|length| length as usize))
    }

    /// Only the node whose turn it is may call this.
    pub async fn reader(&self) -> Result<Reader<'_>, BrokerError> {
        let connection = self.broker.connect("journal reader").await?;
        let channel = timed(connection.create_channel()).await?;
        Ok(Reader { queue: self, connection, channel, messages: None, last_tag: None })
    }
}

/// `None` if a reader may be holding some of the queue's messages.
fn length_if_unread(queue: &lapin::Queue) -> Option<u32> {
    (queue.message_count() > 0 || queue.consumer_count() == 0).then(|| queue.message_count())
}

/// Dropping it puts back what it has not removed.
pub struct Reader<'a> {
    queue: &'a JournalQueue,
    connection: Connection,
    channel: Channel,
    /// Kept, because dropping it would put back the messages that were read.
    messages: Option<Messages>,
    last_tag: Option<u64>,
}

impl Reader<'_> {
    /// Every page that was confirmed before this call, or `None` if a new reader has to try again.
    ///
    /// It finds the end by counting, and not by publishing a marker. Deliveries may be waiting for this read, and
    /// under a memory alarm only deliveries can make the room for publishing again.
    pub async fn read(&mut self) -> Result<Option<Vec<Vec<u8>>>, BrokerError> {
        let name = self.queue.topology.namespace.journal();
        let Some((first, length)) = self.take_first(&name).await? else { return Ok(None) };
        let messages = self
            .messages
            .insert(Messages::subscribe(&self.channel, name, PREFETCH, Default::default()).await?);
        let (mut pages, mut taken, mut is_worn) = (Vec::new(), first, false);
        for _ in 0..length.min(PREFETCH.into()) {
            let message = match taken.take() {
                Some(first) => Some(first),
                None => timed(async { messages.next().await.transpose() }).await?,
            };
            let message = message.ok_or(BrokerError::Closed)?;
            let lines = message.data.split(|byte| *byte == b'\n');
            pages.extend(lines.filter(|line| !line.is_empty()).map(<[u8]>::to_vec));
            is_worn |= returns_of(&message) >= MAX_RETURNS;
            self.last_tag = Some(message.delivery_tag);
        }
        // Each inspection that fails returns every message, which must not use up a delivery limit.
        if length > PREFETCH.into() || (is_worn && !self.queue.is_unavailable()) {
            self.replace(join(pages)).await?;
            return Ok(None);
        }
        Ok(Some(pages))
    }

    /// The queue's first message, if it has any, and its length. `None` if those are not known for certain.
    ///
    /// RabbitMQ reports no messages and no consumers for a queue whose leader is slow or away, and to believe that
    /// would be to take an outdated Redis for the truth. Fetching a message goes through the leader, so its count is right.
    async fn take_first(&self, name: &ShortString) -> Result<Option<(Option<Delivery>, u32)>, BrokerError> {
        let Some(found) = timed(inspect(&self.channel, name.clone())).await? else { return Ok(None) };
        let Some(reported) = length_if_unread(&found) else {
            // A live reader takes this empty message too. If it stays, the next try knows that the consumers are dead.
            return self.queue.append(vec![Vec::new()]).await.map(|()| None);
        };
        Ok(match timed(self.channel.basic_get(name.clone(), BasicGetOptions::default())).await? {
            // The report was false, so it may have hidden a reader as well.
            Some(_) if reported == 0 => None,
            Some(first) => Some((Some(first.delivery), first.message_count + 1)),
            None => {
                let found = timed(inspect(&self.channel, name.clone())).await?;
                (found.as_ref().and_then(length_if_unread) == Some(0)).then_some((None, 0))
            }
        })
    }

    /// Puts `messages` in the place of all that was read, and ends the reading.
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
