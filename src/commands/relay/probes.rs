//! The relay's metrics and health probes.

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus::{Gauge, IntCounter, Registry, TextEncoder};

#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    pub up: Gauge,
    pub lag: Gauge,
    pub refused: Gauge,
    pub published: IntCounter,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("hookladder_relay".into()), None)?;
        let gauge = |name, help| {
            let gauge = Gauge::new(name, help)?;
            registry.register(Box::new(gauge.clone())).map(|()| gauge)
        };
        let published =
            IntCounter::new("published_total", "Rows that this relay has published and deleted.")?;
        registry.register(Box::new(published.clone()))?;
        Ok(Self {
            up: gauge("up", "1 unless this relay's last call to the database or to Hookladder has failed.")?,
            lag: gauge("lag_seconds", "The age of the oldest row that waits.")?,
            refused: gauge("refused_rows", "Rows that have an error, up to 100,000.")?,
            published,
            registry,
        })
    }

    pub fn router(self) -> Router {
        let Self { registry, up, .. } = self;
        let readyz = async move || match up.get() > 0.0 {
            true => (StatusCode::OK, "ready\n"),
            false => (
                StatusCode::SERVICE_UNAVAILABLE,
                "waiting for the database or Hookladder; the log says why\n",
            ),
        };
        let metrics = async move || {
            (
                [(CONTENT_TYPE, "text/plain; version=0.0.4")],
                TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default(),
            )
        };
        Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readyz))
            .route("/metrics", get(metrics))
    }
}
