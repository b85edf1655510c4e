//! The engine's control protocol and its client.
//!
//! An engine listens on [`SOCKET`] in its state directory. A client sends one line of JSON and reads one back. Fields
//! that a side does not know are ignored, so new optional ones need no new [`VERSION`].

mod client;
mod freeze;
mod message;
mod name;
mod stats;

pub use client::{Client, ClientError};
pub use freeze::{FREEZE_LIMIT, FROZEN_DIR, FreezeNote};
pub use message::{Attach, Attached, Envelope, ExportKind, Failure, FailureKind, Mode, Reply, Request, Written};
pub use name::{BadName, VolumeName};
pub use stats::{Backlog, ParentStats, PoolStats, Stats, TierStats, Traffic, VolumeStats};

/// The control socket's name within the state directory.
pub const SOCKET: &str = "control.sock";

/// The folder of the state directory that is the node plugin's. The engine only removes it with the rest.
pub const PLUGIN_DIR: &str = "csi";

/// The protocol's version.
pub const VERSION: u32 = 1;

/// The longest request, in bytes.
pub const MAX_REQUEST: usize = 64 << 10;
