//! Tells Redis again which deliveries have ended, in case it has forgotten.
//!
//! An outage leaves spare messages in the queues: guard copies, and second copies of messages that the broker
//! did not confirm. They can wait for minutes behind a backlog, and only a mark in Redis has them dropped when
//! their turn comes. If Redis were lost in that time, every one of them would be delivered again.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use hookladder_runtime::lock;
use hookladder_shared::time;
use hookladder_store::claims::Ended;
use hookladder_store::records::{Record, Step};
use hookladder_store::{Batcher, Store};

/// About 10 MB.
const MAX_REMEMBERED: usize = 50_000;

/// The latest deliveries that this dispatcher has ended, and of which a queue may hold another message.
#[derive(Default)]
pub struct RecentlyEnded(Mutex<VecDeque<Arc<Ended>>>);

impl RecentlyEnded {
    pub fn note(&self, record: &Record) {
        if record.may_be_queued && matches!(record.step, Step::End(_)) {
            let (ended, mut remembered) = (Arc::new(Ended::new(&record.lease, time::now())), lock(&self.0));
            remembered.truncate(MAX_REMEMBERED - 1);
            remembered.push_front(ended);
        }
    }

    /// Marks them again, newest first, each time that this node has connected to Redis again.
    pub async fn keep_marked(&self, store: &Store) {
        let (marks, mut connections) = (Batcher::start(store.clone()), store.connections_made());
        while connections.changed().await.is_ok() {
            let remembered = lock(&self.0).clone();
            join_all(remembered.into_iter().map(|ended| marks.submit(ended))).await;
        }
    }
}
