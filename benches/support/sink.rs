//! A receiver that is cheap enough not to be what is measured.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Body;
use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use hookladder_testkit::tls::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use sha2::Sha256;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::{JoinHandle, JoinSet};

use super::{SECRET, load};

/// As a status: never answer.
pub const HANG: u16 = 0;

pub struct State {
    pub status: AtomicU16,
    pub connections: AtomicUsize,
    pub requests: AtomicUsize,
    /// Those with a valid signature.
    pub verified: AtomicUsize,
    /// For each request answered with 200: when it came, and how old its event was.
    pub accepted: Mutex<Vec<(Instant, Duration)>>,
    delay: Duration,
    key: Hmac<Sha256>,
}

pub struct Sink {
    pub url: String,
    state: Arc<State>,
    server: JoinHandle<()>,
}

impl Sink {
    pub fn new(status: u16) -> Self {
        Self::with(status, Duration::ZERO, None)
    }

    pub fn with(status: u16, delay: Duration, tls: Option<&Authority>) -> Self {
        let (listener, tls) = (hookladder_testkit::listen(), tls.map(Authority::acceptor));
        let url =
            format!("{}://{}/", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let key = Hmac::new_from_slice(&BASE64_STANDARD.decode(&SECRET[6..]).unwrap()).unwrap();
        let state = State {
            status: status.into(),
            connections: 0.into(),
            requests: 0.into(),
            verified: 0.into(),
            accepted: Mutex::default(),
            delay,
            key,
        };
        let state = Arc::new(state);
        let shared = state.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                shared.connections.fetch_add(1, Relaxed);
                let (state, tls, _) = (shared.clone(), tls.clone(), stream.set_nodelay(true));
                connections.spawn(async move {
                    match tls {
                        None => state.serve(stream).await,
                        Some(tls) => state.serve(tls.accept(stream).await.ok()?).await,
                    }
                });
            }
        });
        Self { url, state, server }
    }

    pub fn count(&self) -> usize {
        self.accepted.lock().unwrap().len()
    }

    pub fn latencies(&self) -> Vec<Duration> {
        self.accepted.lock().unwrap().iter().map(|(_, latency)| *latency).collect()
    }
}

impl std::ops::Deref for Sink {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl State {
    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<()> {
        http1::Builder::new()
            .serve_connection(TokioIo::new(stream), service_fn(|request| self.handle(request)))
            .await
            .ok()
    }

    /// It does the same work for the relay's requests, which have no signature.
    fn verify(&self, headers: &HeaderMap, body: &[u8]) -> bool {
        let header = |name| headers.get(name).map_or(&[][..], |value| value.as_bytes());
        let mut mac = self.key.clone();
        [header("webhook-id"), b".", header("webhook-timestamp"), b".", body]
            .iter()
            .for_each(|part| mac.update(part));
        header("webhook-signature")
            == format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes())).as_bytes()
    }

    async fn handle(&self, request: Request<hyper::body::Incoming>) -> Result<Response<Body>, Infallible> {
        let (parts, body) = request.into_parts();
        let body = axum::body::to_bytes(Body::new(body), usize::MAX).await.unwrap_or_default();
        self.requests.fetch_add(1, Relaxed);
        self.verified.fetch_add(self.verify(&parts.headers, &body).into(), Relaxed);
        let status = self.status.load(Relaxed);
        match status {
            HANG => std::future::pending().await,
            200 => self
                .accepted
                .lock()
                .unwrap()
                .push((Instant::now(), load::age(str::from_utf8(&body).unwrap()))),
            _ => {}
        }
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }
        Ok(Response::builder().status(status).body(Body::empty()).unwrap())
    }
}
