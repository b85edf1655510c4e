//! One trace for a volume's making and its first stage. The record carries it from the controller to the nodes.

use kube::{Resource, ResourceExt};
use tracing::{Instrument, Span};

use crate::error::Result;

const ANNOTATION: &str = "larder.dev/traceparent";

/// Leaves the current span on a new record, if it is being traced.
pub fn stamp(record: &mut impl Resource) {
    if let Some(traceparent) = larder_telemetry::traceparent() {
        record.annotations_mut().insert(ANNOTATION.into(), traceparent);
    }
}

/// `span` joins the trace in which the record was made if it `is_part_of_making`, and otherwise only points to it.
pub fn following(record: &impl Resource, is_part_of_making: bool, span: Span) -> Span {
    let join = if is_part_of_making { larder_telemetry::continue_trace } else { larder_telemetry::link_to };
    join(&span, record.annotations().get(ANNOTATION).map(String::as_str));
    span
}

/// It boxes `work`. Each future that is wrapped holds a copy of the inner one, and a stage's would outgrow a thread's stack.
pub fn traced<T>(span: Span, work: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
    let work = Box::pin(work);
    async { work.await.inspect_err(|error| larder_telemetry::note_failure(error)) }.instrument(span)
}
