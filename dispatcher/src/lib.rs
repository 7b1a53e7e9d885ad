//! The dispatcher: matches events to webhooks, then admits, signs, sends and records deliveries.
//! It keeps nothing that it could not lose, so any number can run. Internal to Hookladder.
//!
//! A fresh event enters at `intake`, a delivery from a rung at `retries`, and one that had to wait at
//! `backlog`. Each claims a lease in Redis and calls `deliver`, which takes the delivery through its steps.
//! Start reading there.
#![doc(hidden)]

mod admit;
mod attempt;
mod backlog;
mod claim;
mod conclude;
mod context;
mod cooldowns;
mod deliver;
mod ended;
mod fence;
mod first_attempts;
mod gate;
mod guard_copy;
mod hold;
mod intake;
mod lanes;
mod leased;
mod lookup;
mod memory;
mod order;
mod outcome;
mod plan;
mod received;
mod republish;
mod retries;
mod screen;
mod stats;
mod suspend;
mod turn;
mod waiting;
mod window;

use std::sync::Arc;

use hookladder_node::Node;
use hookladder_runtime::chores::Chore;
use hookladder_runtime::failures::log_failure;
use hookladder_store::Batcher;
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;
use crate::ended::Remarker;
use crate::lanes::Lender;
use crate::stats::Reporter;

/// Runs until `shutdown`, then takes no more messages and finishes the deliveries that it has begun.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let dispatcher = Arc::new(Dispatcher::new(node));
    let (node, chores) = (&dispatcher.node, &dispatcher.node.chores);
    // These two go on until the last delivery has been recorded.
    let drained = CancellationToken::new();
    let mut reporter = Reporter { store: node.store.clone(), reported: Arc::default() };
    chores.start(&drained, reporter.clone());
    let (marks, connections) = (Batcher::start(node.store.clone()), node.store.connections_made());
    chores.start(&drained, Remarker { ended: dispatcher.recently_ended.clone(), marks, connections });
    chores.start(&shutdown, Lender::new(node.clone(), dispatcher.lanes.clone()));
    async move {
        tokio::join!(
            intake::run(&dispatcher, &shutdown),
            retries::run(&dispatcher, &shutdown),
            backlog::readers::run(&dispatcher, &shutdown),
        );
        dispatcher.tasks.close();
        dispatcher.tasks.wait().await;
        reporter.round().await.unwrap_or_else(|error| log_failure("the last statistics", &error));
        drained.cancel();
    }
}
