//! Dead letters. A RabbitMQ stream keeps them all; Redis indexes the newest, within a budget, and
//! knows with one bit each which are resolved. All of Redis's part can be rebuilt from the stream.

mod search;

use std::ops::RangeInclusive;
use std::sync::Arc;

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{BrokerError, timed};
use hookladder_model::archive::Marker;
use hookladder_model::message::{DeadLetter, Delivery, Summary, UNKNOWN_APP};
use hookladder_queues::deliveries;
use hookladder_queues::stream::{Reader, marker_message};
use hookladder_queues::topology::ARCHIVE_SEGMENT_BYTES;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_shared::{ids, time};
use hookladder_store::StoreError;
pub use search::{Effort, Lookup};

use crate::{Node, ServiceError};

pub struct Archive {
    pub node: Arc<Node>,
    pub publisher: Publisher,
    pub connection: LazyConnection,
    /// Looking past the index reads the broker's disk, so few do it at once.
    scans: FairSemaphore,
    /// Where the dead letters are that a list lately found past the index, so that opening one
    /// needs no second search.
    listed_offsets: moka::sync::Cache<String, u64>,
}

impl Archive {
    pub fn new(node: Arc<Node>, publisher: Publisher) -> Self {
        Self {
            connection: LazyConnection::new(node.broker.clone(), "archive reader"),
            node,
            publisher,
            scans: FairSemaphore::new(4, 1),
            listed_offsets: moka::sync::Cache::builder()
                .max_capacity(10_000)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        }
    }

    pub async fn reader(&self, from: Option<u64>) -> Result<Reader, BrokerError> {
        Reader::open(&*self.connection.get().await?, &self.node.topology.namespace, from, u64::MAX).await
    }

    async fn reader_of_range(&self, range: &RangeInclusive<u64>) -> Result<Reader, BrokerError> {
        let (first, entries) = (*range.start(), range.end() - range.start() + 1);
        Reader::open(&*self.connection.get().await?, &self.node.topology.namespace, Some(first), entries)
            .await
    }

    async fn mark(&self, marker: &Marker) -> Result<(), BrokerError> {
        self.publisher.publish([marker_message(marker, &self.node.topology.namespace)]).await
    }

    /// An offset that exists, and that every dead letter confirmed so far comes before.
    pub async fn end(&self) -> Result<u64, BrokerError> {
        let mut reader = self.reader(None).await?;
        self.mark(&Marker::End).await?;
        Ok(timed(reader.next()).await?.offset)
    }

    /// Writes so much padding that the broker begins a new segment of the stream.
    pub async fn end_segment(&self) {
        const PADDING_BYTES: usize = 256 << 10;
        // The last message is the one that finds the segment full.
        for _ in 0..=ARCHIVE_SEGMENT_BYTES / PADDING_BYTES {
            let mut padding = marker_message(&Marker::End, &self.node.topology.namespace);
            padding.body.resize(PADDING_BYTES, b' ');
            self.publisher.publish_until_confirmed([padding]).await;
        }
    }

    /// Marks dead letters as dealt with. For a replay, its successor must be confirmed first.
    pub async fn resolve(&self, offsets: Vec<u64>) -> Result<(), ServiceError> {
        self.note(Marker::Resolved(offsets)).await
    }

    pub async fn purge(&self, app_id: &str) -> Result<(), ServiceError> {
        self.note(Marker::Purged(app_id.to_owned())).await
    }

    /// The index would learn of the marker from the stream, but not before the caller's next look.
    async fn note(&self, marker: Marker) -> Result<(), ServiceError> {
        self.mark(&marker).await?;
        Ok(self.node.store.apply_marker(&marker).await?)
    }

    /// Whether the payload of the letter's event has been erased. The stream still has it, and nothing may use it.
    pub async fn is_erased(&self, letter: &Summary) -> Result<bool, StoreError> {
        match &letter.event_id {
            Some(event_id) => self.node.registry.is_erased(&letter.app_id, event_id).await,
            None => Ok(false),
        }
    }

    /// The message that replays `letter`; `None` if it has no app to go to. Replaying one letter
    /// twice gives the same generation, and so one delivery.
    pub fn successor(&self, letter: &DeadLetter) -> Option<Outgoing> {
        let (DeadLetter { summary, content }, topology, now) = (letter, &self.node.topology, time::now());
        if let (Some(webhook_id), Some(event)) = (&summary.webhook_id, &content.event) {
            let delivery = Delivery {
                generation: ids::derive("r", &[summary.id.as_bytes()]),
                sequence: content.sequence,
                ..Delivery::new(&summary.app_id, content.app_epoch, webhook_id, event.clone())
            };
            return Some(deliveries::route(&delivery, topology, delivery.due_at));
        }
        let body = match (&content.event, &content.original) {
            _ if summary.app_id == UNKNOWN_APP => return None,
            (Some(event), _) => event.to_json(),
            (None, original) => original.as_ref()?.0.clone(),
        };
        // An invalid event without an id of its own gets the same one however often it is replayed.
        let message_id =
            content.message_id.clone().unwrap_or_else(|| ids::derive("evt", &[summary.id.as_bytes()]));
        let checked = content.event.is_some();
        let envelope =
            Envelope { accepted_at: Some(now), checked, message_id: Some(message_id), ..Envelope::default() };
        Some(envelope.wrap(&topology.namespace, &summary.app_id, body))
    }
}
