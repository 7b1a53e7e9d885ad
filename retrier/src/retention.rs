//! Makes sure that expired dead letters leave the broker's disk.
//!
//! RabbitMQ drops a stream's entries a segment at a time, only when a new segment begins, and never
//! from the last one. An archive that grows slowly would keep its first dead letter for years. So once a
//! week this fills the last segment with padding. A dead letter's segment then ends within a week, is
//! 30 days old a month later, and goes within another week.

use std::sync::Arc;
use std::time::Duration;

use hookladder_history::archive::Archive;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time;
use hookladder_shared::time::DAY;
use hookladder_store::Store;

const SEGMENT_AGE: Duration = DAY.saturating_mul(7);

pub struct SegmentEnder {
    pub store: Store,
    pub archive: Arc<Archive>,
}

impl Chore for SegmentEnder {
    const SCHEDULE: Schedule = chores::ARCHIVE_SEGMENTS;

    async fn round(&mut self) -> RoundResult {
        let (index, now) = (self.store.dead_index(), time::now());
        if time::between(index.segment_began_at(now).await?, now) >= SEGMENT_AGE {
            self.archive.end_segment().await;
            // Failing here would write the padding again.
            retry_forever(|| index.note_new_segment(now)).await;
        }
        Ok(())
    }
}
