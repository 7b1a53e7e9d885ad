//! A webhook receiver on loopback that remembers what it got and answers as it is told.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Response};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use crate::eventually;

#[derive(Clone, Debug)]
pub struct Request {
    pub uri: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub at: Instant,
}

impl Request {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).expect(name).to_str().unwrap()
    }

    pub fn id(&self) -> &str {
        self.header("webhook-id")
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn is_signed_with(&self, secret: &str) -> bool {
        let standard = hookladder_shared::Profile::builtin("standard").unwrap();
        hookladder_shared::verify(standard, &[secret], &self.headers, &self.body).is_ok()
    }
}

pub struct Answer {
    response: Response<Body>,
    delay: Duration,
    held: bool,
}

impl From<u16> for Answer {
    fn from(status: u16) -> Self {
        Self {
            response: Response::builder().status(status).body(Body::empty()).unwrap(),
            delay: Duration::ZERO,
            held: false,
        }
    }
}

impl Answer {
    /// A 200, but only once [`Receiver::release`] has been called.
    pub fn held() -> Self {
        Self { held: true, ..200.into() }
    }

    #[must_use]
    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    #[must_use]
    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.response.headers_mut().insert(name, value.parse().unwrap());
        self
    }

    #[must_use]
    pub fn body(mut self, body: impl Into<Body>) -> Self {
        *self.response.body_mut() = body.into();
        self
    }
}

type Behaviour = Box<dyn Fn(&Request, usize) -> Answer + Send>;

struct Shared {
    behaviour: Mutex<Behaviour>,
    requests: Mutex<Vec<Request>>,
    released: watch::Sender<bool>,
    connections: AtomicUsize,
    open: AtomicUsize,
    most_open: AtomicUsize,
}

pub struct Receiver {
    pub url: String,
    pub port: u16,
    shared: Arc<Shared>,
    server: JoinHandle<()>,
}

impl Receiver {
    pub fn answering(status: u16) -> Self {
        Self::with(move |_, _| status.into())
    }

    /// `behaviour` gets each request and how many came before it.
    pub fn with(behaviour: impl Fn(&Request, usize) -> Answer + Send + 'static) -> Self {
        Self::start(Box::new(behaviour), None)
    }

    /// Answers 200 over TLS, as `localhost`.
    pub fn secure(authority: &crate::tls::Authority) -> Self {
        Self::start(Box::new(|_, _| 200.into()), Some(authority.acceptor()))
    }

    fn start(behaviour: Behaviour, tls: Option<TlsAcceptor>) -> Self {
        let listener = crate::listen();
        let port = listener.local_addr().unwrap().port();
        let url =
            format!("{}:{port}/hook", if tls.is_some() { "https://localhost" } else { "http://127.0.0.1" });
        let shared = Arc::new(Shared {
            behaviour: Mutex::new(behaviour),
            requests: Mutex::default(),
            released: watch::Sender::new(false),
            connections: 0.into(),
            open: 0.into(),
            most_open: 0.into(),
        });
        let state = shared.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                state.connections.fetch_add(1, SeqCst);
                let (state, tls) = (state.clone(), tls.clone());
                connections.spawn(async move {
                    match tls {
                        None => state.serve(stream).await,
                        Some(tls) => state.serve(tls.accept(stream).await.ok()?).await,
                    }
                });
            }
        });
        Self { url, port, shared, server }
    }

    pub fn behave(&self, behaviour: impl Fn(&Request, usize) -> Answer + Send + 'static) {
        *self.shared.behaviour.lock().unwrap() = Box::new(behaviour);
    }

    pub fn answer(&self, status: u16) {
        self.behave(move |_, _| status.into());
    }

    /// Lets every held answer go, now and from now on.
    pub fn release(&self) {
        self.shared.released.send_replace(true);
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    /// Frees their memory in a long run, and returns how many there were.
    pub fn forget_requests(&self) -> usize {
        std::mem::take(&mut *self.shared.requests.lock().unwrap()).len()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    /// The distinct `webhook-id`s received.
    pub fn ids(&self) -> BTreeSet<String> {
        self.shared.requests.lock().unwrap().iter().map(|request| request.id().to_owned()).collect()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn open(&self) -> usize {
        self.shared.open.load(SeqCst)
    }

    pub fn most_open(&self) -> usize {
        self.shared.most_open.load(SeqCst)
    }

    /// Waits for at least `count` requests.
    pub async fn gets(&self, count: usize) -> Vec<Request> {
        let what = std::fmt::from_fn(|out| write!(out, "{count} requests, and got {}", self.count()));
        eventually(what, async || (self.count() >= count).then(|| self.requests())).await
    }

    /// Waits for request number `number`, from 1.
    pub async fn nth(&self, number: usize) -> Request {
        self.gets(number).await.swap_remove(number - 1)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.abort();
    }
}

struct Open<'a>(&'a AtomicUsize);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Shared {
    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<()> {
        let service = service_fn(|request| self.handle(request));
        http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok()
    }

    async fn handle(
        &self,
        request: hyper::Request<hyper::body::Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        let (parts, body) = request.into_parts();
        let Ok(body) = axum::body::to_bytes(Body::new(body), usize::MAX).await else {
            return Ok(Answer::from(400).response);
        };
        self.most_open.fetch_max(self.open.fetch_add(1, SeqCst) + 1, SeqCst);
        let _open = Open(&self.open);
        let answer = {
            let request =
                Request { uri: parts.uri.to_string(), headers: parts.headers, body, at: Instant::now() };
            let mut requests = self.requests.lock().unwrap();
            let answer = self.behaviour.lock().unwrap()(&request, requests.len());
            requests.push(request);
            answer
        };
        if answer.held {
            let _ = self.released.subscribe().wait_for(|released| *released).await;
        }
        if !answer.delay.is_zero() {
            tokio::time::sleep(answer.delay).await;
        }
        Ok(answer.response)
    }
}
