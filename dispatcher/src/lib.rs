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
mod dead_letter;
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
mod waiting;
mod window;

use std::sync::Arc;

use hookladder_node::Node;
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;

/// Runs until `shutdown`, then takes no more messages and finishes the deliveries that it has begun.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let dispatcher = Arc::new(Dispatcher::new(node));
    async move {
        let mut reporter = stats::Reporter::default();
        tokio::join!(
            shutdown.run_until_cancelled(reporter.run(&dispatcher.node.store)),
            intake::run(&dispatcher, &shutdown),
            shutdown.run_until_cancelled(dispatcher.recently_ended.keep_marked(&dispatcher.node.store)),
            lanes::run(&dispatcher, &shutdown),
            retries::run(&dispatcher, &shutdown),
            backlog::readers::run(&dispatcher, &shutdown),
        );
        dispatcher.tasks.close();
        dispatcher.tasks.wait().await;
        reporter.report(&dispatcher.node.store).await;
    }
}
