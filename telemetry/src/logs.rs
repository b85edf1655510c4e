//! Sets up logging, and with it tracing.

use std::io::{self, IsTerminal};
use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::otlp;

/// An engine's volumes are paused while it ends, so its last spans get no longer than this.
const LAST_EXPORT: Duration = Duration::from_millis(100);

/// Sends the spans that are left when it is dropped.
pub struct Telemetry(Option<SdkTracerProvider>);

/// Logs to standard error, as `LARDER_LOG` and `LARDER_LOG_FORMAT` say. A program with a `service` name also sends
/// traces, if the `OTEL_` variables ask for that. A wrong setting is logged, and stops nothing.
pub fn start(service: Option<&'static str>) -> Telemetry {
    let format = std::env::var("LARDER_LOG_FORMAT").unwrap_or_default();
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let lines = match format.as_str() {
        "json" => lines.json().flatten_event(true).with_current_span(false).boxed(),
        _ => lines.with_ansi(io::stderr().is_terminal()).boxed(),
    };
    let level = EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| EnvFilter::new("info"));

    let provider = service.filter(|_| otlp::is_wanted()).map(otlp::provider).transpose();
    let spans = provider.as_ref().ok().and_then(Option::as_ref).map(|provider| {
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("larder"));
        layer.with_filter(Targets::new().with_target("larder", Level::INFO))
    });
    tracing_subscriber::registry().with(lines.with_filter(level)).with(spans).init();

    if !["", "text", "json"].contains(&format.as_str()) {
        tracing::warn!("LARDER_LOG_FORMAT is {format:?}, so it is ignored; write text or json");
    }
    let provider = provider.inspect_err(|error| tracing::warn!("no traces are sent: {error}"));
    Telemetry(provider.ok().flatten())
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(provider) = &self.0 {
            let _ = provider.shutdown_with_timeout(LAST_EXPORT);
        }
    }
}
