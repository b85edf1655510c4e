//! RAM (L1) and local disk (L2) in front of a [`Disk`](larder_io::Disk).
//!
//! A [`Pool`] holds the lines of all its volumes and parents, and is shared between threads. It decides, synchronously
//! and under the lock of one shard, and does no I/O for requests. A [`Volume`] lives on one thread and carries the
//! decisions out.
//!
//! Lines are always clean. Dirty data is in logs, which a [`Stack`] puts above a volume.
//!
//! Three rules keep the lines right:
//!
//! - A block is marked empty before a write to it starts, and valid only once the origin and the tier both hold the
//!   data. The marks are in memory that can outlive the process, so they are right whenever it is killed.
//! - Whoever fills a block claims it first. Other readers wait for the claim, and a write spoils it.
//! - A block's checksum on L2 is keyed by its owner and its offset, so no state of the cache disk can pass one block
//!   off as another.

mod back;
mod checksum;
mod config;
mod curve;
mod eviction;
mod geometry;
mod latency;
mod memory;
mod pool;
mod qos;
#[cfg(test)]
mod races;
mod range_map;
mod shard;
mod stack;
mod sync;
mod table;
mod volume;
mod written;

pub use back::{Backlog, LogDisks, Outline, RecoveryError};
pub use config::{Config, ConfigError, Eviction, Mode, TierConfig, WriteBackConfig};
pub use curve::{Curve, CurvePoint};
pub use latency::{Latencies, Latency};
pub use pool::{History, OpenError, ParentUsage, Pool, RunId, TierUsage, Usage, Whose, check_format};
pub use qos::{Qos, Rate};
pub use stack::{Stack, Startup};
pub use volume::{AlreadyOpen, Coverage, FileTag, Traffic, Treatment, Tuning, Volume, VolumeParts, WarmUp, Warming};
pub use written::TrackedClone;
