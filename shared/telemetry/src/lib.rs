//! Logs, traces, metrics and health. Internal to Hookladder.
#![doc(hidden)]

mod exporter;
pub mod health;
pub mod metrics;
pub mod traces;

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

pub use exporter::SetupError;
use hookladder_shared::text;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

/// Libraries that would log URLs, payloads or every reconnection stay silent at any `RUST_LOG`.
fn is_ours(target: &str) -> bool {
    target.starts_with("hookladder")
}

static SILENCED: AtomicBool = AtomicBool::new(false);

/// Ends logging, before `dev` stops the services whose going would be reported as an outage.
pub fn silence() {
    SILENCED.store(true, Ordering::Relaxed);
}

/// Standard error, for one line of the log at a time. Users have written parts of it, so none of it may steer a terminal.
struct LogLines;

impl Write for LogLines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let escaped =
            text::for_terminal(String::from_utf8_lossy(line).trim_end()).replace('\n', "\\n") + "\n";
        io::stderr().write_all(escaped.as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

/// Logs to standard error: readable on a terminal, JSON otherwise. `RUST_LOG` overrides `level`.
pub fn init(level: &str) -> Result<(), SetupError> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let stderr = (|| LogLines).with_filter(|_| !SILENCED.load(Ordering::Relaxed));
    let layer = fmt::layer().with_writer(stderr).with_ansi(false).with_target(false);
    let layer = match io::stderr().is_terminal() {
        true => layer.boxed(),
        false => layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed(),
    };
    let spans = traces::tracer()?.map(|tracer| {
        let layer =
            tracing_opentelemetry::layer().with_tracer(tracer).with_location(false).with_threads(false);
        layer.with_tracked_inactivity(false).with_filter(filter_fn(|metadata| metadata.is_span()))
    });
    let ours = filter_fn(|metadata| is_ours(metadata.target()));
    let _ = tracing_subscriber::registry().with(ours).with(layer.with_filter(filter)).with(spans).try_init();
    Ok(())
}
