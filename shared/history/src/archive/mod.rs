//! Dead letters. A RabbitMQ stream keeps them all; Redis indexes the newest, within a budget, and
//! knows with one bit each which are resolved. All of Redis's part can be rebuilt from the stream.

mod search;
pub mod stream;
mod successor;

use std::ops::RangeInclusive;

use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::publisher::Publisher;
use hookladder_amqp::{Broker, BrokerError, timed};
use hookladder_apps::ServiceError;
use hookladder_model::archive::Marker;
use hookladder_model::message::{DeadLetter, Summary};
use hookladder_queues::topology::ARCHIVE_SEGMENT_BYTES;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_store::StoreError;
pub use search::{Effort, Lookup, OpenLetter};
pub use successor::NoSuccessor;

use self::stream::{Reader, Start, marker_message};
use crate::History;

pub struct Archive {
    pub(crate) history: History,
    pub publisher: Publisher,
    pub connection: LazyConnection,
    /// Looking past the index reads the broker's disk, so few do it at once.
    scans: FairSemaphore,
    /// Where the dead letters are that a list lately found past the index, so that opening one
    /// needs no second search.
    listed_offsets: moka::sync::Cache<String, u64>,
}

impl Archive {
    pub fn new(history: History, broker: Broker, publisher: Publisher) -> Self {
        Self {
            connection: LazyConnection::new(broker, "archive reader"),
            history,
            publisher,
            scans: FairSemaphore::new(4, 1),
            listed_offsets: moka::sync::Cache::builder()
                .max_capacity(10_000)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        }
    }

    pub async fn reader(&self, from: Start) -> Result<Reader, BrokerError> {
        Reader::open(&*self.connection.get().await?, &self.history.topology.namespace, from, u64::MAX).await
    }

    async fn reader_of_range(&self, range: &RangeInclusive<u64>) -> Result<Reader, BrokerError> {
        let (first, entries) = (*range.start(), range.end() - range.start() + 1);
        Reader::open(
            &*self.connection.get().await?,
            &self.history.topology.namespace,
            Start::Offset(first),
            entries,
        )
        .await
    }

    async fn mark(&self, marker: &Marker) -> Result<(), BrokerError> {
        self.publisher.publish([marker_message(marker, &self.history.topology.namespace)]).await
    }

    /// An offset that exists, and that every dead letter confirmed so far comes before.
    pub async fn end(&self) -> Result<u64, BrokerError> {
        let mut reader = self.reader(Start::End).await?;
        self.mark(&Marker::End).await?;
        Ok(timed(reader.next()).await?.offset)
    }

    /// Writes so much padding that the broker begins a new segment of the stream.
    pub async fn end_segment(&self) {
        const PADDING_BYTES: usize = 256 << 10;
        // The last message is the one that finds the segment full.
        for _ in 0..=ARCHIVE_SEGMENT_BYTES / PADDING_BYTES {
            let mut padding = marker_message(&Marker::End, &self.history.topology.namespace);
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
        Ok(self.history.store.dead_index().apply_marker(&marker).await?)
    }

    /// Takes out of the letter what may not be shown, and returns whether its payload has been erased.
    async fn conceal(&self, DeadLetter { summary, content }: &mut DeadLetter) -> Result<bool, StoreError> {
        let is_erased = self.is_erased(summary).await?;
        if is_erased {
            (content.event, content.original) = (None, None);
        }
        if let Some(event) = &mut content.event {
            self.history.registry.catalogue().await?.redact_shared(event);
        }
        Ok(is_erased)
    }

    /// Whether the payload of the letter's event has been erased. The stream still has it, and nothing may use it.
    async fn is_erased(&self, letter: &Summary) -> Result<bool, StoreError> {
        match &letter.event_id {
            Some(event_id) => self.history.registry.is_erased(&letter.app_id, event_id).await,
            None => Ok(false),
        }
    }
}
