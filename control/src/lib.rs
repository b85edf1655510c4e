//! The engine's control protocol and its client.
//!
//! An engine listens on [`SOCKET`] in its state directory. A client sends one line of JSON and reads one back. Fields
//! that a side does not know are ignored, so new optional ones need no new [`VERSION`].

mod client;
mod files;
mod freeze;
mod measures;
mod message;
mod name;
mod stats;
mod tuning;

pub use client::{Client, ClientError};
pub use files::{Explanation, FileExtent, FileMapState, FileMatcher, FileQuery, FileUpdate, Share};
pub use freeze::{FREEZE_LIMIT, FROZEN_DIR, FreezeNote};
pub use measures::{Curve, CurvePoint, Curves, Latencies, Latency};
pub use message::{Attach, Attached, Envelope, ExportKind, Failure, FailureKind, Reply, Request, Written};
pub use name::{BadName, VolumeName};
pub use stats::{Backlog, ParentStats, PoolStats, Stats, TierStats, Traffic, VolumeStats, Warming};
pub use tuning::{Claim, Learned, Mode, PurgeTarget, Purged, Tuning, Warm};

/// The control socket's name within the state directory.
pub const SOCKET: &str = "control.sock";

/// The folder of the state directory that is the node plugin's. The engine only removes it with the rest.
pub const PLUGIN_DIR: &str = "csi";

/// Ends an engine's complaint of lost data. It is for use without Kubernetes, so the node plugin cuts it off.
pub const LOSS_ADVICE: &str = "; `larder detach --accept-loss` gives them up";

/// The protocol's version.
pub const VERSION: u32 = 1;

/// The longest request, in bytes.
pub const MAX_REQUEST: usize = 512 << 10;
