//! The retrier: moves waiting deliveries from rung to rung, and looks after dead letters, replays,
//! notices, the logs' budget and the database. Any number can run. Internal to Hookladder.
#![doc(hidden)]

mod database_upkeep;
mod delays;
mod erasures;
mod history_writer;
mod indexer;
mod janitor;
mod quarantine;
mod recent_letters;
mod replays;
mod retention;

use std::sync::Arc;

use hookladder_node::Node;
use hookladder_notices::Reporter;
use tokio_util::sync::CancellationToken;

use crate::database_upkeep::DatabaseUpkeep;
use crate::delays::Delays;
use crate::erasures::Erasures;
use crate::history_writer::HistoryWriter;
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
    node.chores.start(&shutdown, Reporter { node: node.clone(), publisher: publisher.clone() });
    if let Some(long) = node.history.long() {
        node.chores.start(&shutdown, HistoryWriter::new(node.clone(), long.clone()));
        node.chores.start(&shutdown, DatabaseUpkeep::new(node.clone(), long.clone()));
        node.chores.start(&shutdown, Erasures { archive: archive.clone(), long: long.clone() });
    }
    let delays = Delays::new(node.clone(), publisher);
    async move {
        tokio::join!(
            delays.run(&shutdown),
            shutdown.run_until_cancelled(recent_letters::run(&node, &archive))
        );
    }
}
