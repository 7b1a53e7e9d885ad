//! What every handler has at hand.

use std::sync::Arc;

use hookladder_apps::registry::MAX_CACHE_AGE;
use hookladder_history::archive::Archive;
use hookladder_history::{AppHistory, LongHistory};
use hookladder_node::Node;
use hookladder_store::Batcher;
use hookladder_store::queued::NoteQueued;
use tokio_util::sync::CancellationToken;

use crate::bundler::Bundler;
use crate::credentials::Credentials;
use crate::problem::{Problem, Result};
use crate::shares::Shares;
use crate::streams::feed::Feeds;

pub struct Api {
    pub node: Arc<Node>,
    pub archive: Archive,
    pub bundler: Bundler,
    /// The base of the links that we hand out, without a final slash.
    pub public_url: String,
    pub shares: Arc<Shares>,
    pub feeds: Feeds,
    pub credentials: Credentials,
    /// What this node has last found. An entry is checked against its app before it is used.
    pub app_ids_by_alias: moka::sync::Cache<String, String>,
    pub queued: Batcher<NoteQueued>,
    pub shutdown: CancellationToken,
}

impl Api {
    pub fn long_history(&self) -> Result<&LongHistory> {
        self.node.history.long().map(|long| &**long).ok_or_else(Problem::no_database)
    }

    /// The app's history, with every webhook that has been created so far.
    pub async fn history(&self, app_id: &str) -> Result<AppHistory> {
        let view = self.node.registry.reload(app_id).await?.ok_or_else(|| Problem::not_found("app"))?;
        Ok(self.node.history.of_view(view).await?)
    }
}

pub type State = axum::extract::State<Arc<Api>>;

/// Waits until no node can still act on what was there before a change. A handler that changes an app or
/// the catalogue, or revokes a token or a key, calls it before it answers.
pub async fn wait_for_caches() {
    tokio::time::sleep(MAX_CACHE_AGE).await;
}
