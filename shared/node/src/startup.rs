//! What every node does in the background, whatever its roles.

use std::sync::Arc;

use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::retry::retry_forever;
use tokio_util::sync::CancellationToken;

use crate::Node;
use crate::queue_watch::QueueWatch;
use crate::stalls::StallWatch;

/// Starts the chores that every node has, and applies the config file. The node is not ready until that is done.
pub fn run(node: &Arc<Node>) {
    // These go on during a drain.
    let never = CancellationToken::new();
    node.chores.start(&never, QueueWatch::new(node.clone()));
    node.chores.start(&never, StallWatch::new(node.clone()));
    node.chores.start(&never, hookladder_journal::Watch::new(node.journal.clone()));
    if node.store.is_cluster() {
        node.chores.start(&never, CatalogueWatch(node.clone()));
    }
    let (node, link) = (node.clone(), node.health.link("redis", "config file"));
    tokio::spawn(async move {
        node.registry.apply_fixed(&link).await;
        for (app_id, app) in &node.settings.fixed.apps {
            if app.webhooks.values().any(|webhook| webhook.ordered == Some(Some(true))) {
                retry_forever(|| node.routing.route_in_order(app_id)).await;
            }
        }
        link.up();
    });
}

/// While a Cluster's primary for the catalogue is down, nodes go by what they last read. So even an idle one keeps reading.
struct CatalogueWatch(Arc<Node>);

impl Chore for CatalogueWatch {
    const SCHEDULE: Schedule = chores::CATALOGUE;

    async fn round(&mut self) -> RoundResult {
        self.0.registry.refresh_shared().await;
        Ok(())
    }
}
