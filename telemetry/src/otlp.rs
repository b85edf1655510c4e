//! Sends spans to a collector, from a thread of their own. When its queue is full they are dropped, so nobody waits.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{ExporterBuildError, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use tokio::runtime::{Builder, Runtime};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("OTEL_EXPORTER_OTLP_PROTOCOL is {0:?}; write http/protobuf or grpc")]
    Protocol(String),
    #[error("{0}; see the OTEL_EXPORTER_OTLP_ variables")]
    Exporter(#[from] ExporterBuildError),
    #[error("{0}")]
    Io(#[from] io::Error),
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The one for traces goes before the one for all signals.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

pub fn is_wanted() -> bool {
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let is_chosen = variable("OTEL_TRACES_EXPORTER").map(|list| list.split(',').any(|name| name.trim() == "otlp"));
    !is_disabled && is_chosen.unwrap_or(setting("ENDPOINT").is_some())
}

pub fn provider(service: &'static str) -> Result<SdkTracerProvider, SetupError> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let inner = runtime.block_on(async { exporter() })?;
    let mut resource = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    let is_named = variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|pairs| pairs.contains("service.name="));
    if !is_named && variable("OTEL_SERVICE_NAME").is_none() {
        resource = resource.with_service_name(service);
    }
    let exporter = OnOwnRuntime { inner, runtime: Some(runtime), is_failing: AtomicBool::new(false) };
    Ok(SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build())
}

fn exporter() -> Result<opentelemetry_otlp::SpanExporter, SetupError> {
    let builder = opentelemetry_otlp::SpanExporter::builder();
    let is_secure = setting("ENDPOINT").is_some_and(|endpoint| endpoint.starts_with("https:"));
    let timeout =
        setting("TIMEOUT").and_then(|millis| millis.parse().ok()).map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    Ok(match setting("PROTOCOL").as_deref() {
        Some("grpc") if is_secure => {
            builder.with_tonic().with_tls_config(ClientTlsConfig::new().with_native_roots()).build()
        }
        Some("grpc") => builder.with_tonic().build(),
        None | Some("http/protobuf") if is_secure => {
            #[expect(deprecated, reason = "it takes the one provider that the tree has, as kube does")]
            let trusting = hyper_rustls::HttpsConnectorBuilder::new().with_native_roots()?;
            let connector = trusting.https_only().enable_http1();
            builder.with_http().with_http_client(HyperClient::new(connector.build(), timeout, None)).build()
        }
        None | Some("http/protobuf") => builder.with_http().build(),
        Some(other) => return Err(SetupError::Protocol(other.to_owned())),
    }?)
}

/// The SDK exports on a plain thread, and both clients need Tokio.
#[derive(Debug)]
struct OnOwnRuntime {
    inner: opentelemetry_otlp::SpanExporter,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    is_failing: AtomicBool,
}

impl Drop for OnOwnRuntime {
    /// A runtime that is simply dropped waits for a name lookup that hangs.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl SpanExporter for OnOwnRuntime {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let outcome = self.runtime.as_ref().map_or(Ok(()), |runtime| runtime.block_on(self.inner.export(batch)));
        if let (false, Err(error)) = (self.is_failing.swap(outcome.is_err(), Ordering::Relaxed), &outcome) {
            tracing::warn!(
                "traces are dropped until the collector takes them; see OTEL_EXPORTER_OTLP_ENDPOINT: {error}"
            );
        }
        outcome
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.inner.set_resource(resource);
    }
}
