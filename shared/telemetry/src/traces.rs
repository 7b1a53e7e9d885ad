//! Traces, exported by OTLP where the `OTEL_*` variables ask for it. Otherwise no span is made,
//! and a publisher's `traceparent` reaches the receiver as it came.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Duration;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::exporter;
use crate::exporter::Exporter;

const HEADER: &str = "traceparent";

static PROVIDER: OnceLock<SdkTracerProvider> = OnceLock::new();

fn variable(name: &str) -> String {
    std::env::var(format!("OTEL_{name}")).unwrap_or_default().trim().to_lowercase()
}

/// `None` unless an exporter is configured.
pub(super) fn tracer() -> Result<Option<SdkTracer>, exporter::SetupError> {
    let exporter = variable("TRACES_EXPORTER");
    if variable("SDK_DISABLED") == "true"
        || exporter == "none"
        || (exporter::variable("ENDPOINT").is_none() && exporter != "otlp")
    {
        return Ok(None);
    }
    hookladder_runtime::install_tls_provider();
    let exporter = Exporter::from_environment()?;
    let mut resource = Resource::builder();
    if variable("SERVICE_NAME").is_empty() && !variable("RESOURCE_ATTRIBUTES").contains("service.name=") {
        resource = resource.with_service_name("hookladder");
    }
    let provider = SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter);
    Ok(Some(PROVIDER.get_or_init(|| provider.build()).tracer("hookladder")))
}

/// Makes `span` a child of `traceparent`, which then names the span instead. It ends when dropped.
pub fn follow(traceparent: &mut Option<String>, span: impl FnOnce() -> Span) -> Span {
    if PROVIDER.get().is_none() {
        return Span::none();
    }
    let (span, propagator) = (span(), TraceContextPropagator::new());
    let mut carrier: HashMap<_, _> =
        traceparent.take().map(|it| (HEADER.to_owned(), it)).into_iter().collect();
    let _ = span.set_parent(propagator.extract(&carrier));
    propagator.inject_context(&span.context(), &mut carrier);
    *traceparent = carrier.remove(HEADER);
    span
}

/// Marks the work of `span` as failed.
pub fn fail(span: &Span, cause: &str) {
    if !span.is_none() {
        span.set_status(opentelemetry::trace::Status::error(cause.to_owned()));
    }
}

/// Exports the spans in hand, before the process ends.
pub fn flush() {
    let _ = PROVIDER.get().map(|provider| provider.shutdown_with_timeout(Duration::from_secs(3)));
}
