//! Tells Redis again which deliveries have ended, in case it has forgotten.
//!
//! An outage leaves spare messages in the queues: guard copies, and second copies of messages that the broker
//! did not confirm. They can wait for minutes behind a backlog, and only a mark in Redis has them dropped when
//! their turn comes. If Redis were lost in that time, every one of them would be delivered again.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::lock;
use hookladder_shared::time;
use hookladder_store::Batcher;
use hookladder_store::claims::Ended;
use hookladder_store::records::{Record, Step};
use tokio::sync::watch;

/// About 10 MB.
const MAX_REMEMBERED: usize = 50_000;

/// The latest deliveries that this dispatcher has ended, and of which a queue may hold another message.
#[derive(Clone, Default)]
pub struct RecentlyEnded(Arc<Mutex<VecDeque<Arc<Ended>>>>);

impl RecentlyEnded {
    pub fn note(&self, record: &Record) {
        if record.may_have_own_message && matches!(record.step, Step::End(_)) {
            let (ended, mut remembered) = (Arc::new(Ended::new(&record.lease, time::now())), lock(&self.0));
            remembered.truncate(MAX_REMEMBERED - 1);
            remembered.push_front(ended);
        }
    }
}

/// Marks them again, newest first, each time that this node has connected to Redis again.
pub struct Remarker {
    pub ended: RecentlyEnded,
    pub marks: Batcher<Arc<Ended>>,
    pub connections: watch::Receiver<u64>,
}

impl Chore for Remarker {
    const SCHEDULE: Schedule = chores::ENDED_MARKS;

    async fn round(&mut self) -> RoundResult {
        if self.connections.borrow_and_update().has_changed() {
            let remembered = lock(&self.ended.0).clone();
            join_all(remembered.into_iter().map(|ended| self.marks.submit(ended))).await;
        }
        Ok(())
    }

    async fn rest(&mut self, pause: Duration) {
        let _ = tokio::time::timeout(pause, self.connections.clone().changed()).await;
    }
}
