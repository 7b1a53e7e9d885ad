//! The HTTP API and the dashboard. Internal to Hookladder: programs depend on the routes, not on this crate.
#![doc(hidden)]

mod auth;
mod input;
mod openapi;
mod paging;
mod problem;
mod routes;
pub mod server;
mod shares;
mod streams;
mod ui;

use std::sync::Arc;

use hookladder_producer::Producer;
use hookladder_shared::archive::Archive;
use hookladder_shared::node::Node;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

struct Api {
    node: Arc<Node>,
    archive: Archive,
    producer: Producer,
    /// The base of the links that we hand out, without a final slash.
    public_url: String,
    shares: shares::Shares,
    feeds: streams::feed::Feeds,
    shutdown: CancellationToken,
}

type State = axum::extract::State<Arc<Api>>;

/// Serves until `shutdown`, then finishes the requests in hand.
pub fn run(node: Arc<Node>, listener: TcpListener, shutdown: CancellationToken) -> impl Future<Output = ()> {
    let settings = node.settings.clone();
    let publisher = node.publisher("api");
    let public_url = match &settings.public_url {
        Some(url) => url.as_str().trim_end_matches('/').to_owned(),
        None => server::url_of(listener.local_addr().unwrap_or(settings.listen)),
    };
    let api = Api {
        producer: Producer::for_checked_events(publisher.clone(), settings.namespace.clone()),
        shares: shares::Shares::new(&settings),
        public_url,
        feeds: streams::feed::Feeds::new(node.clone()),
        shutdown: shutdown.clone(),
        archive: Archive::new(node.clone(), publisher),
        node,
    };
    server::serve(listener, routes::router(Arc::new(api)), settings.max_connections, shutdown)
}
