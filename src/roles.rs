//! Starts roles, answers for their health, and stops them in order.

use std::sync::Arc;

use anyhow::{Context, bail};
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use hookladder_api::server;
use hookladder_node::Node;
use hookladder_settings::Settings;
use hookladder_telemetry::metrics::METRICS;
use hookladder_telemetry::traces;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::signals::Signals;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    /// The HTTP API, the streams and the dashboard
    Api,
    /// Signs and sends deliveries
    Dispatcher,
    /// Times retries, indexes dead letters and runs replays
    Retrier,
}

pub const ALL: [Role; 3] = [Role::Api, Role::Dispatcher, Role::Retrier];

/// Bound before anything connects, so that a port in use is found at once.
pub struct Listeners {
    pub api: Option<TcpListener>,
    pub metrics: TcpListener,
}

impl Listeners {
    pub fn bind(settings: &Settings, roles: &[Role]) -> anyhow::Result<Self> {
        let bind = |address, setting| {
            server::bind(address).with_context(|| {
                format!("cannot listen on {address}; set HOOKLADDER_{setting} to another address")
            })
        };
        let api = roles.contains(&Role::Api).then(|| bind(settings.listen, "LISTEN")).transpose()?;
        Ok(Self { api, metrics: bind(settings.metrics_listen, "METRICS_LISTEN")? })
    }
}

pub struct Running {
    pub node: Arc<Node>,
    shutdown: CancellationToken,
    roles: JoinSet<()>,
}

pub fn start(mut settings: Settings, roles: &[Role], listeners: Listeners) -> anyhow::Result<Running> {
    // Each open request is a socket, and half are left for the API and the idle pool.
    settings.max_open_requests = settings.max_open_requests.min(raise_file_limit() / 2);
    let node = Node::new(settings)?;
    let (shutdown, mut tasks) = (CancellationToken::new(), JoinSet::new());
    let address = |listener: &TcpListener| listener.local_addr().ok().map(|address| address.to_string());
    let (listen, metrics_listen) = (listeners.api.as_ref().and_then(address), address(&listeners.metrics));
    tracing::info!(version = env!("CARGO_PKG_VERSION"), ?roles, listen, metrics_listen, "starting");
    if let Some(listener) = listeners.api {
        tasks.spawn(hookladder_api::run(node.clone(), listener, shutdown.clone()));
    }
    if roles.contains(&Role::Dispatcher) {
        tasks.spawn(hookladder_dispatcher::run(node.clone(), shutdown.clone()));
    }
    if roles.contains(&Role::Retrier) {
        tasks.spawn(hookladder_retrier::run(node.clone(), shutdown.clone()));
    }
    hookladder_node::startup::run(&node);
    // After the roles, whose connections it waits for before it looks for risks.
    tokio::spawn(hookladder_doctor::warn_at_start(node.clone()));
    // It goes on answering during the drain.
    tokio::spawn(server::serve(listeners.metrics, probes(&node, &shutdown), 256, CancellationToken::new()));
    Ok(Running { node, shutdown, roles: tasks })
}

impl Running {
    /// Runs until a signal, then stops intake, drains, and gives up at the deadline or a second
    /// signal. What is unfinished then is still in RabbitMQ.
    pub async fn until_signal(mut self, signals: &mut Signals) -> anyhow::Result<()> {
        tokio::select! {
            () = signals.next() => {}
            ended = self.roles.join_next() => bail!("a role stopped by itself: {ended:?}"),
        }
        tracing::info!("draining");
        self.shutdown.cancel();
        tokio::select! {
            _ = self.roles.join_all() => tracing::info!("stopped"),
            () = signals.next() => tracing::warn!("stopped early; unfinished deliveries will be attempted again"),
            () = tokio::time::sleep(self.node.settings.drain_timeout) => {
                tracing::warn!("the drain timed out; unfinished deliveries will be attempted again");
            }
        }
        Ok(tokio::task::spawn_blocking(traces::flush).await?)
    }
}

fn probes(node: &Arc<Node>, shutdown: &CancellationToken) -> Router {
    let (health, shutdown, metrics) = (node.clone(), shutdown.clone(), node.clone());
    let readyz = move || {
        let down = health.health.services().into_iter().filter(|(_, up)| !up);
        let mut reasons: Vec<String> = down.map(|(service, _)| format!("waiting for {service}\n")).collect();
        reasons.extend(shutdown.is_cancelled().then(|| "draining\n".into()));
        std::future::ready(match reasons.concat() {
            reasons if reasons.is_empty() => (StatusCode::OK, "ready\n".into()),
            reasons => (StatusCode::SERVICE_UNAVAILABLE, reasons),
        })
    };
    let metrics = move || {
        for (service, up) in metrics.health.services() {
            METRICS.service_up.with_label_values(&[service]).set(up.into());
        }
        std::future::ready(([(CONTENT_TYPE, "text/plain; version=0.0.4")], METRICS.render()))
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readyz))
        .route("/metrics", get(metrics))
}

/// Raises the limit on open files as far as allowed, and returns it.
fn raise_file_limit() -> usize {
    let limit = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, but refuses anything above its own.
    let _ = [limit.maximum.unwrap_or(1 << 20), 10_240]
        .into_iter()
        .filter(|wanted| limit.current.is_some_and(|current| current < *wanted))
        .find(|wanted| setrlimit(Resource::Nofile, Rlimit { current: Some(*wanted), ..limit }).is_ok());
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize)
}
