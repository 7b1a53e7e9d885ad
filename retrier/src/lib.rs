//! The retrier: moves waiting deliveries from rung to rung, and looks after dead letters, replays
//! and the logs' budget. Any number can run. Internal to Hookladder.
#![doc(hidden)]

mod delays;
mod indexer;
mod janitor;
mod quarantine;
mod recent_letters;
mod replays;
mod retention;

use std::sync::Arc;

use hookladder_node::Node;
use tokio_util::sync::CancellationToken;

use crate::delays::Delays;
use crate::indexer::Indexer;
use crate::janitor::Janitor;
use crate::quarantine::Quarantine;
use crate::replays::Replays;
use crate::retention::SegmentEnder;

/// Runs until `shutdown`, then finishes the messages in hand.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let publisher = node.publisher("retrier");
    let archive = Arc::new(node.archive(publisher.clone()));
    node.chores.start(&shutdown, Indexer::new(node.store.clone(), archive.clone()));
    node.chores.start(&shutdown, SegmentEnder { store: node.store.clone(), archive: archive.clone() });
    node.chores.start(&shutdown, Replays::new(node.clone(), archive.clone()));
    node.chores.start(&shutdown, Quarantine::new(node.clone(), publisher.clone()));
    node.chores.start(&shutdown, Janitor::new(node.clone(), publisher.clone()));
    let delays = Delays::new(node.clone(), publisher);
    async move {
        tokio::join!(
            delays.run(&shutdown),
            shutdown.run_until_cancelled(recent_letters::run(&node, &archive))
        );
    }
}
