//! The dispatcher: matches events to webhooks, then admits, signs, sends and records deliveries.
//! It keeps nothing that it could not lose, so any number can run. Internal to Hookladder.
//!
//! A fresh event enters at `intake`, and a delivery that has waited enters at `retries`. Both claim a lease
//! in Redis and call `deliver`, which takes the delivery through its steps. Start reading there.
#![doc(hidden)]

mod admit;
mod attempt;
mod conclude;
mod context;
mod dead_letter;
mod deliver;
mod fence;
mod gate;
mod guard_copy;
mod hold;
mod intake;
mod leased;
mod lookup;
mod memory;
mod outcome;
mod plan;
mod retries;
mod screen;
mod window;

use std::sync::Arc;

use futures_util::future::join;
use hookladder_node::Node;
use tokio_util::sync::CancellationToken;

use crate::context::Dispatcher;

/// Runs until `shutdown`, then takes no more messages and finishes the deliveries that it has begun.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let dispatcher = Arc::new(Dispatcher::new(node));
    async move {
        join(intake::run(&dispatcher, &shutdown), retries::run(&dispatcher, &shutdown)).await;
        dispatcher.tasks.close();
        dispatcher.tasks.wait().await;
    }
}
