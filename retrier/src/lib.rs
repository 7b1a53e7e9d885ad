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
use hookladder_node::archive::Archive;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::delays::Delays;

/// Runs until `shutdown`, then finishes the messages in hand.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let publisher = node.publisher("retrier");
    let archive = Arc::new(Archive::new(node.clone(), publisher.clone()));
    let delays = Delays::new(node.clone(), publisher.clone());
    // These keep their progress in the services and can be dropped at any moment.
    let mut chores = JoinSet::new();
    chores.spawn(indexer::run(archive.clone()));
    chores.spawn(retention::run(archive.clone()));
    chores.spawn(recent_letters::run(archive.clone()));
    chores.spawn(replays::run(archive));
    chores.spawn(quarantine::run(node.clone(), publisher.clone()));
    chores.spawn(janitor::run(node, publisher));
    async move {
        tokio::select! {
            () = delays.run(&shutdown) => {}
            ended = chores.join_next() => tracing::error!(?ended, "a task of the retrier ended"),
        }
    }
}
