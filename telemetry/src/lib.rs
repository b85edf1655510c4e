//! Logs, traces and metrics for every Larder process, and the little HTTP that serves metrics and probes.
//!
//! Nothing here runs on the I/O path. That keeps plain counters, which a scrape reads through the control socket.

mod context;
mod endpoint;
pub mod http;
mod logs;
mod metrics;
mod otlp;

pub use context::{continue_trace, link_to, note_failure, traceparent};
pub use endpoint::{CURVES_PATH, STATS_PATH, serve_engine};
pub use logs::{Telemetry, start};
