//! The HTTP API and the dashboard. Internal to Hookladder: programs depend on the routes, not on this crate.
#![doc(hidden)]

mod auth;
mod bundler;
mod cors;
mod credentials;
mod idempotency;
mod input;
mod oidc;
mod openapi;
mod operations;
mod paging;
mod params;
mod problem;
mod routes;
pub mod server;
mod shares;
mod sight;
mod state;
mod streams;
mod svix;
mod ui;
mod uninterrupted;
mod views;

use std::sync::Arc;

use hookladder_node::Node;
use hookladder_store::Batcher;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::bundler::Bundler;
use crate::credentials::Credentials;
use crate::shares::{ShareLimits, Shares};
use crate::state::Api;

/// Serves until `shutdown`, then finishes the requests in hand.
pub fn run(node: Arc<Node>, listener: TcpListener, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let settings = node.settings.clone();
    let publisher = node.publisher("api");
    let public_url = match &settings.public_url {
        Some(url) => url.as_str().trim_end_matches('/').to_owned(),
        None => server::url_of(listener.local_addr().unwrap_or(settings.listen)),
    };
    let api = Api {
        bundler: Bundler::start(publisher.clone(), node.clone()),
        shares: Arc::new(Shares::new(ShareLimits {
            max_connections: settings.max_connections,
            max_batch_bytes: settings.max_batch_bytes,
            requests_per_second: settings.max_app_request_rate,
        })),
        public_url,
        feeds: streams::feed::Feeds::new(node.clone()),
        credentials: Credentials::new(node.store.clone(), settings.oidc_roles.clone()),
        app_ids_by_alias: moka::sync::Cache::new(100_000),
        queued: Batcher::start(node.store.clone()),
        shutdown: shutdown.clone(),
        archive: node.archive(publisher),
        node,
    };
    server::serve(listener, routes::router(Arc::new(api)), settings.max_connections, shutdown)
}
