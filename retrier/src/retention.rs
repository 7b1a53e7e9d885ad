//! Makes sure that expired dead letters leave the broker's disk.
//!
//! RabbitMQ drops a stream's entries a segment at a time, only when a new segment begins, and never
//! from the last one. An archive that grows slowly would keep its first dead letter for years. So once a
//! week this fills the last segment with padding. A dead letter's segment then ends within a week, is
//! 30 days old a month later, and goes within another week.

use std::sync::Arc;
use std::time::Duration;

use hookladder_node::ServiceError;
use hookladder_node::archive::Archive;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time;
use hookladder_shared::time::{DAY, HOUR};

const SEGMENT_AGE: Duration = DAY.saturating_mul(7);

pub async fn run(archive: Arc<Archive>) {
    loop {
        retry_forever(|| end_old_segment(&archive)).await;
        tokio::time::sleep(HOUR).await;
    }
}

async fn end_old_segment(archive: &Archive) -> Result<(), ServiceError> {
    let (store, now) = (&archive.node.store, time::now());
    if time::between(store.dead_index().segment_began_at(now).await?, now) >= SEGMENT_AGE {
        archive.end_segment().await;
        retry_forever(|| store.dead_index().note_new_segment(now)).await;
    }
    Ok(())
}
