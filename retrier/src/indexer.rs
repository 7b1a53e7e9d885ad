//! Follows the archive stream into the index in Redis, from the start if Redis has lost it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hookladder_amqp::timed;
use hookladder_model::archive::Item;
use hookladder_node::ServiceError;
use hookladder_node::archive::Archive;
use hookladder_queues::stream::{Reader, Start};
use hookladder_runtime::intervals::until_tick;
use hookladder_runtime::retry::retry_forever;

const BATCH: usize = 200;

/// How soon a lost index is noticed while no dead letters arrive.
const IDLE_CHECK: Duration = Duration::from_secs(1);

pub async fn run(archive: Arc<Archive>) {
    loop {
        retry_forever(|| follow(&archive)).await;
        tracing::warn!("the index of dead letters is behind or gone; rebuilding it from the archive");
    }
}

/// Returns when the index needs to be read again from where it now stands.
async fn follow(archive: &Archive) -> Result<(), ServiceError> {
    let store = &archive.node.store;
    let Some((mut reader, mut position)) = attach(archive).await? else { return Ok(()) };
    loop {
        let mut entries = Vec::new();
        let mut next = tokio::time::timeout(until_tick(IDLE_CHECK), reader.next()).await.ok();
        while let Some(mut entry) = next.take().transpose()? {
            if let Item::Letter(letter) = &mut entry.item {
                (letter.content.event, letter.content.original) = (None, None);
            }
            entries.push(entry);
            if entries.len() < BATCH {
                next = reader.next().now_or_never();
            }
        }
        if !retry_forever(|| store.dead_index().apply(position, &entries)).await {
            return Ok(());
        }
        position = entries.last().map(|entry| entry.offset).or(position);
    }
}

/// A reader, and the offset that its entries follow. If the stream is not the one that was indexed
/// (someone deleted it, or the broker lost its end), this empties the index instead.
async fn attach(archive: &Archive) -> Result<Option<(Reader, Option<u64>)>, ServiceError> {
    let store = &archive.node.store;
    let Some((offset, id)) = store.dead_index().state().await?.cursor else {
        return Ok(Some((archive.reader(Start::Offset(0)).await?, None)));
    };
    if archive.end().await? > offset {
        let first = timed(archive.reader(Start::Offset(offset)).await?.next()).await?;
        if first.offset > offset || first.message_id == id {
            return Ok(Some((archive.reader(Start::Offset(offset)).await?, Some(offset))));
        }
    }
    store.dead_index().reset(&id).await?;
    Ok(None)
}
