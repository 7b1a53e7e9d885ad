//! The retrier: moves waiting deliveries from rung to rung, and looks after dead letters, replays
//! and the logs' budget. Any number can run. Internal to Hookladder.
#![doc(hidden)]

mod delays;

use std::sync::Arc;

use hookladder_shared::node::Node;
use tokio_util::sync::CancellationToken;

/// Runs until `shutdown`, then finishes the messages in hand.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let publisher = node.publisher("retrier");
    async move {
        delays::run(&node, &publisher, &shutdown).await;
    }
}
