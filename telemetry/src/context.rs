//! Carries a trace from one process to the next, as a W3C `traceparent`. Without an exporter, all of this does nothing.

use std::collections::HashMap;
use std::fmt::Display;

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Status, TraceContextExt};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const HEADER: &str = "traceparent";

/// That of the current span.
pub fn traceparent() -> Option<String> {
    let mut headers = HashMap::new();
    TraceContextPropagator::new().inject_context(&Span::current().context(), &mut headers);
    headers.remove(HEADER)
}

fn parse(traceparent: Option<&str>) -> Option<Context> {
    let headers = HashMap::from([(HEADER.to_owned(), traceparent?.to_owned())]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
    context.has_active_span().then_some(context)
}

/// Makes `span`, which has not been entered yet, a child of another process's.
pub fn continue_trace(span: &Span, traceparent: Option<&str>) {
    if let Some(parent) = parse(traceparent) {
        let _ = span.set_parent(parent);
    }
}

/// Leaves `span` in a trace of its own, which points to another.
pub fn link_to(span: &Span, traceparent: Option<&str>) {
    if let Some(other) = parse(traceparent) {
        span.add_link(other.span().span_context().clone());
    }
}

/// Marks the current span as failed.
pub fn note_failure(cause: &dyn Display) {
    Span::current().set_status(Status::error(cause.to_string()));
}
