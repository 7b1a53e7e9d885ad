//! `hookladder listen`: a receiver that prints each request and whether it verified.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use hookladder_api::server;
use hookladder_shared::{Profile, text, verify};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub struct Receiver {
    profile: Arc<Profile>,
    secrets: Vec<Vec<u8>>,
    received: Arc<Notify>,
}

impl Receiver {
    pub fn new(profile: Arc<Profile>, secrets: Vec<Vec<u8>>) -> Self {
        Self { profile, secrets, received: Arc::default() }
    }

    /// Serves in the background. The result is notified after each request.
    pub fn start(self, listener: TcpListener) -> Arc<Notify> {
        let (received, receiver) = (self.received.clone(), Arc::new(self));
        let handler = move |method, uri, headers, body| {
            std::future::ready(receiver.receive(&method, &uri, &headers, &body))
        };
        let router = Router::new().fallback(handler).layer(DefaultBodyLimit::max(16 << 20));
        tokio::spawn(server::serve(listener, router, 1024, CancellationToken::new()));
        received
    }

    fn receive(&self, method: &Method, uri: &Uri, headers: &HeaderMap, body: &Bytes) -> StatusCode {
        let (status, verdict) = match verify(&self.profile, &self.secrets, headers, body) {
            Ok(_) => (StatusCode::OK, "signature verified".to_owned()),
            Err(error) => (StatusCode::UNAUTHORIZED, format!("NOT verified: {error}")),
        };
        println!("  {method} {uri}  {verdict}\n  {}", text::readable(body, 4096));
        self.received.notify_one();
        status
    }
}
