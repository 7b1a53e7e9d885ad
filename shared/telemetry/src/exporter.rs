//! The OTLP exporter. Its library reads most `OTEL_*` variables itself, but not those about TLS, and
//! says nothing when an export fails.

use std::time::Duration;

use hookladder_runtime::throttle::Throttle;
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig};
use opentelemetry_otlp::{WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SpanData, SpanExporter};

/// The default of `OTEL_EXPORTER_OTLP_TIMEOUT`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("cannot read OTEL_EXPORTER_OTLP_CERTIFICATE: {0}")]
    Certificate(#[from] std::io::Error),
    #[error("OTEL_EXPORTER_OTLP_CERTIFICATE is not usable: {0}")]
    Client(#[from] reqwest::Error),
    #[error("the OTEL_* variables are not usable: {0}")]
    Exporter(#[from] opentelemetry_otlp::ExporterBuildError),
}

/// `OTEL_EXPORTER_OTLP_TRACES_<name>`, or else `OTEL_EXPORTER_OTLP_<name>`.
pub fn variable(name: &str) -> Option<String> {
    let read = |infix| std::env::var(format!("OTEL_EXPORTER_OTLP_{infix}{name}")).ok();
    let values = ["TRACES_", ""].into_iter().filter_map(read);
    values.map(|value| value.trim().to_owned()).find(|value| !value.is_empty())
}

#[derive(Debug)]
pub struct Exporter(opentelemetry_otlp::SpanExporter);

impl Exporter {
    /// It trusts the system's roots, and those in `OTEL_EXPORTER_OTLP_CERTIFICATE`.
    pub fn from_environment() -> Result<Self, SetupError> {
        let extra_roots = variable("CERTIFICATE").map(std::fs::read).transpose()?;
        let builder = opentelemetry_otlp::SpanExporter::builder();
        let is_grpc = variable("PROTOCOL").is_some_and(|protocol| protocol == "grpc");
        let is_plain = variable("ENDPOINT").is_none_or(|endpoint| endpoint.starts_with("http://"));
        Ok(Self(match extra_roots {
            _ if is_plain => builder.build()?,
            extra_roots if is_grpc => {
                let tls = ClientTlsConfig::new().with_native_roots();
                builder
                    .with_tonic()
                    .with_tls_config(tls.ca_certificates(extra_roots.map(Certificate::from_pem)))
                    .build()?
            }
            Some(extra_roots) => builder.with_http().with_http_client(http_client(&extra_roots)?).build()?,
            None => builder.build()?,
        }))
    }
}

fn http_client(extra_roots: &[u8]) -> reqwest::Result<reqwest::blocking::Client> {
    let timeout = variable("TIMEOUT").and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
    let builder = reqwest::blocking::Client::builder()
        .timeout(timeout.unwrap_or(DEFAULT_TIMEOUT))
        .tls_certs_merge(reqwest::Certificate::from_pem_bundle(extra_roots)?);
    // Building this client blocks.
    tokio::task::block_in_place(|| builder.build())
}

impl SpanExporter for Exporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        static FAILURES: Throttle = Throttle::per(1, Duration::from_secs(300));
        self.0.export(batch).await.inspect_err(|error| {
            if FAILURES.allows() {
                tracing::warn!(%error, "spans could not be exported; this is logged once in five minutes");
            }
        })
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.0.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}
