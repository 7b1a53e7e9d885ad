//! The dispatcher: matches events to webhooks, then admits, signs, sends and records deliveries.
//! It keeps nothing that it could not lose, so any number can run. Internal to Hookladder.
//!
//! An event enters at `intake` and a waiting delivery at `retries`. Both claim a lease and begin
//! a `flight`, which makes an `attempt` and ends in `settle`.
#![doc(hidden)]

mod admit;
mod attempt;
mod fence;
mod flight;
mod hold;
mod intake;
mod lane;
mod memory;
mod outcome;
mod retries;
mod screen;
mod settle;
mod window;

use std::sync::Arc;

use futures_util::future::join;
use hookladder_shared::broker::publisher::Publisher;
use hookladder_shared::node::Node;
use hookladder_shared::shares::FairSemaphore;
use hookladder_shared::store::Batcher;
use hookladder_shared::store::claims::{ClaimDelivery, Record, Renew};
use hookladder_shared::store::limits::Limit;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

struct Dispatcher {
    node: Arc<Node>,
    publisher: Publisher,
    claims: Batcher<ClaimDelivery>,
    records: Batcher<Record>,
    renewals: Batcher<Renew>,
    limits: Batcher<Limit>,
    lanes: lane::Lanes,
    memory: memory::Memory,
    /// Lets each app sign one large event at a time, which leaves the other threads to other apps.
    signing: FairSemaphore,
    tasks: TaskTracker,
}

/// Runs until `shutdown`, then takes no more messages and finishes the deliveries in hand.
pub fn run(node: Arc<Node>, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let store = &node.store;
    let dispatcher = Arc::new(Dispatcher {
        publisher: node.publisher("dispatcher"),
        claims: Batcher::start(store.clone()),
        records: Batcher::start(store.clone()),
        renewals: Batcher::start(store.clone()),
        limits: Batcher::start(store.clone()),
        lanes: lane::Lanes::new(node.settings.max_open_requests),
        memory: memory::Memory::new(node.settings.dispatcher_budget.max(8 * node.settings.max_event_bytes)),
        signing: FairSemaphore::new(node.settings.max_open_requests, 1),
        tasks: TaskTracker::new(),
        node,
    });
    async move {
        join(intake::run(&dispatcher, &shutdown), retries::run(&dispatcher, &shutdown)).await;
        dispatcher.tasks.close();
        dispatcher.tasks.wait().await;
    }
}
