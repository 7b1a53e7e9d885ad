//! Reads the archive stream at any offset, without consuming it.

use futures_util::StreamExt;
use hookladder_amqp::envelope::header;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::Outgoing;
use hookladder_amqp::{BrokerError, timed};
use hookladder_model::archive::{Entry, Item, Marker};
use hookladder_queues::dead_letters;
use hookladder_queues::messages::Messages;
use hookladder_shared::event::json;
use hookladder_shared::ids;
use lapin::Connection;
use lapin::options::BasicAckOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use tokio::sync::watch;

/// The broker counts messages, not bytes, and one dead letter can hold megabytes.
const PREFETCH: u64 = 16;

const MARKER: &str = "marker";

pub fn marker_message(marker: &Marker, namespace: &Namespace) -> Outgoing {
    let mut message = Outgoing::to_queue(namespace.archive(), json::to_vec(marker, 64));
    let id = ShortString::truncated(ids::generate(MARKER));
    message.properties = message.properties.with_type(MARKER.into()).with_message_id(id);
    message
}

/// Where in the stream a reader begins.
#[derive(Clone, Copy)]
pub enum Start {
    /// If that entry has expired, it begins at the oldest.
    Offset(u64),
    /// At the entries that were written at this time or just before it, in Unix seconds.
    Time(i64),
    End,
}

pub struct Reader {
    /// The tag of the last entry that was read.
    read_through: watch::Sender<u64>,
    messages: Messages,
}

impl Reader {
    /// `expected` is how many entries the caller means to read.
    pub async fn open(
        connection: &Connection,
        namespace: &Namespace,
        from: Start,
        expected: u64,
    ) -> Result<Self, BrokerError> {
        let channel = timed(connection.create_channel()).await?;
        let mut arguments = FieldTable::default();
        let start = match from {
            Start::Offset(offset) => AMQPValue::LongLongInt(offset as i64),
            Start::Time(seconds) => AMQPValue::Timestamp(seconds.max(0).unsigned_abs()),
            Start::End => AMQPValue::LongString("next".into()),
        };
        arguments.insert("x-stream-offset".into(), start);
        let prefetch = expected.clamp(1, PREFETCH) as u16;
        let messages = Messages::subscribe(&channel, namespace.archive(), prefetch, arguments).await?;
        let (read_through, mut tags) = watch::channel(0);
        tokio::spawn(async move {
            // On a stream, an acknowledgement only asks for more.
            while tags.changed().await.is_ok() {
                let tag = *tags.borrow_and_update();
                if tag < expected {
                    // A failed channel ends `messages` too, which is how the reader learns of it.
                    let _ = channel.basic_ack(tag, BasicAckOptions { multiple: true }).await;
                }
            }
        });
        Ok(Self { read_through, messages })
    }

    /// Waits for the next entry, however long that takes. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Entry, BrokerError> {
        let message = self.messages.next().await.ok_or(BrokerError::Closed)??;
        self.read_through.send_replace(message.delivery_tag);
        let properties = &message.properties;
        let offset = header(properties, "x-stream-offset").and_then(AMQPValue::as_long_long_int);
        let item = match properties.kind().as_ref().map(ShortString::as_str) {
            Some(MARKER) => serde_json::from_slice(&message.data).map(Item::Marker).ok(),
            _ => dead_letters::decode(properties, &message.data).map(Box::new).map(Item::Letter),
        };
        Ok(Entry {
            offset: offset.ok_or(BrokerError::Closed)? as u64,
            message_id: properties.message_id().as_ref().map(ToString::to_string).unwrap_or_default(),
            item: item.unwrap_or(Item::Unreadable),
        })
    }
}
