//! What every node does in the background, whatever its roles.

use std::sync::Arc;

use hookladder_runtime::retry::retry_forever;

use crate::{Node, doctor, stalls, watch};

/// Applies the config file, warns of risks, and watches the queues and the journal. The node is not ready
/// until the file has been applied.
pub fn run(node: &Arc<Node>) {
    tokio::spawn(watch::run(node.clone()));
    tokio::spawn(stalls::run(node.clone()));
    let watcher = node.clone();
    tokio::spawn(async move { watcher.journal.watch().await });
    let (node, link) = (node.clone(), node.health.link("redis", "config file"));
    let examined = node.clone();
    tokio::spawn(async move { doctor::warn_at_start(&examined).await });
    tokio::spawn(async move {
        node.registry.apply_fixed(&link).await;
        for (app_id, app) in &node.settings.fixed.apps {
            if app.webhooks.values().any(|webhook| webhook.ordered == Some(Some(true))) {
                retry_forever(|| node.route_in_order(app_id)).await;
            }
        }
        link.up();
    });
}
