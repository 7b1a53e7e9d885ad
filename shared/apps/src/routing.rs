//! Keeps the events of each app with an ordered webhook routed to an ordered queue, and has all nodes know of
//! all intake queues.

use std::collections::BTreeSet;
use std::sync::Arc;

use hookladder_amqp::names::IntakeQueue;
use hookladder_queues::routes::Routes;
use hookladder_queues::topology::Topology;
use hookladder_store::{Store, StoreError};

use crate::ServiceError;
use crate::registry::Registry;

pub struct Routing {
    pub routes: Arc<Routes>,
    pub topology: Arc<Topology>,
    pub store: Store,
    pub registry: Arc<Registry>,
}

impl Routing {
    /// Routes the app's events to its ordered queue, and tells the dispatchers of that queue.
    pub async fn route_in_order(&self, app_id: &str) -> Result<(), ServiceError> {
        self.routes.bind(app_id, IntakeQueue::ordered_for(app_id)).await?;
        Ok(self.share_intake_queues().await?)
    }

    /// Binds the app to its ordered queue if it has an ordered webhook, and unbinds it if not. Returns which.
    pub async fn correct_route(&self, app_id: &str) -> Result<bool, ServiceError> {
        let mut applied = None;
        // The app may change, and another node may act on that, while this one acts on what it has read.
        loop {
            let is_ordered = self.registry.reload(app_id).await?.is_some_and(|view| view.has_ordered_webhook);
            match is_ordered {
                _ if applied == Some(is_ordered) => return Ok(is_ordered),
                true => self.route_in_order(app_id).await?,
                false => self.routes.unbind(app_id, IntakeQueue::ordered_for(app_id)).await?,
            }
            applied = Some(is_ordered);
        }
    }

    /// Tells Redis of the lanes and ordered queues that this node knows of, and learns of the others.
    pub async fn share_intake_queues(&self) -> Result<(), StoreError> {
        let known = BTreeSet::from_iter(
            self.topology
                .intake_queues()
                .borrow()
                .iter()
                .filter(|queue| queue.is_on_demand())
                .map(ToString::to_string),
        );
        let names = self.store.lanes().share_queue_names(known).await?;
        self.topology.learn_of(names.iter().filter_map(|name| IntakeQueue::parse(name)));
        Ok(())
    }

    /// The same for the shared queues. A node with more `shards` may have come and gone, and left events in queues
    /// that this one has never heard of.
    pub async fn share_shards(&self) -> Result<(), StoreError> {
        let known = self
            .topology
            .intake_queues()
            .borrow()
            .iter()
            .filter(|queue| matches!(queue, IntakeQueue::Shared(_)))
            .count();
        self.topology
            .learn_of((0..self.store.catalogue().most_intake_queues(known).await?).map(IntakeQueue::Shared));
        Ok(())
    }
}
