//! The harness of Hookladder's end-to-end tests and benchmarks: the real binary, real private
//! services, and receivers on loopback. It panics on whatever goes wrong. Internal to Hookladder.
#![doc(hidden)]

mod amqp;
mod api;
mod cluster;
pub mod database;
pub mod dns;
pub mod faults;
mod node;
pub mod proxy;
mod raw_http;
mod receiver;
pub mod released_api;
pub mod services;
mod sse;
pub mod tls;
pub mod tools;
pub mod usage;
mod world;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use amqp::{Amqp, Tap};
pub use api::{Api, Reply, Webhook};
pub use cluster::Cluster;
pub use node::Node;
pub use raw_http::{Upload, unread_stream};
pub use receiver::{Answer, Receiver, Request};
pub use sse::Sse;
pub use world::{ADMIN_TOKEN, World};

/// Long enough for a busy machine; a test that passes never waits it out.
pub const PATIENCE: Duration = Duration::from_secs(90);

pub fn project() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
}

/// Polls until `check` has a value.
pub async fn eventually<T>(what: impl Display, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(tokio::time::Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// Polls until `check` holds.
pub async fn until(what: &str, mut check: impl AsyncFnMut() -> bool) {
    eventually(what, async || check().await.then_some(())).await;
}

/// A listener on a free loopback port, with room for a burst of connections.
pub fn listen() -> tokio::net::TcpListener {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    socket.listen(4096).unwrap()
}
