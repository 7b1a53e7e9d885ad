//! Follows the archive stream into the index in Redis, from the start if Redis has lost it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hookladder_amqp::timed;
use hookladder_apps::ServiceError;
use hookladder_history::archive::Archive;
use hookladder_history::archive::stream::{Reader, Start};
use hookladder_model::archive::{Entry, Item};
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_store::Store;

const BATCH: usize = 200;

pub struct Indexer {
    store: Store,
    archive: Arc<Archive>,
    /// The reader, and the offset that `entries` follow.
    attached: Option<(Reader, Option<u64>)>,
    /// Read from the stream, and not yet in the index.
    entries: Vec<Entry>,
}

impl Indexer {
    pub fn new(store: Store, archive: Arc<Archive>) -> Self {
        Self { store, archive, attached: None, entries: Vec::new() }
    }
}

impl Chore for Indexer {
    const SCHEDULE: Schedule = chores::DEAD_INDEX;

    /// With no entries, it still finds out whether Redis has lost the index.
    async fn round(&mut self) -> RoundResult {
        loop {
            if let Some((_, position)) = &mut self.attached {
                if self.store.dead_index().apply(*position, &self.entries).await? {
                    *position = self.entries.drain(..).next_back().map(|entry| entry.offset).or(*position);
                    return Ok(());
                }
                tracing::warn!("the index of dead letters is behind or gone; rebuilding it from the archive");
            }
            (self.attached, self.entries) = (None, Vec::new());
            self.attached = attach(&self.store, &self.archive).await?;
        }
    }

    /// Waits for the stream's next entries.
    async fn rest(&mut self, pause: Duration) {
        let Some((reader, _)) = &mut self.attached else { return };
        let mut next = tokio::time::timeout(pause, reader.next()).await.ok();
        while let Some(result) = next {
            // If the broker is away, the next round says so.
            let Ok(mut entry) = result else {
                self.attached = None;
                return;
            };
            if let Item::Letter(letter) = &mut entry.item {
                (letter.content.event, letter.content.original) = (None, None);
            }
            self.entries.push(entry);
            next = (self.entries.len() < BATCH).then(|| reader.next().now_or_never()).flatten();
        }
    }
}

/// A reader, and the offset that its entries follow. If the stream is not the one that was indexed
/// (someone deleted it, or the broker lost its end), this empties the index instead.
async fn attach(store: &Store, archive: &Archive) -> Result<Option<(Reader, Option<u64>)>, ServiceError> {
    let Some((offset, id)) = store.dead_index().state().await?.cursor else {
        return Ok(Some((archive.reader(Start::Offset(0)).await?, None)));
    };
    if archive.end().await? > offset {
        let first = timed(archive.reader(Start::Offset(offset)).await?.next()).await?;
        if first.offset > offset || first.message_id == id {
            return Ok(Some((archive.reader(Start::Offset(offset)).await?, Some(offset))));
        }
    }
    tracing::warn!("the archive is not the one that was indexed; rebuilding the index of dead letters");
    store.dead_index().reset(&id).await?;
    Ok(None)
}
