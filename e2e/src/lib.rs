//! Drives the cluster that `hack/cluster` starts, as a user would: through kubectl and helm.
//!
//! This is test code, so whatever goes wrong panics, with the command and what it printed.

pub mod backed;
mod bulk;
pub mod ceph;
mod claim;
pub mod cluster;
mod command;
mod container;
mod engine;
mod load;
pub mod manual;
pub mod otlp;
mod pod;
pub mod power;
mod prometheus;
mod scenario;
mod warmup;
mod write_back;

pub use bulk::Bulk;
pub use claim::{Claim, ClaimBuilder, Format};
pub use cluster::Node;
pub use command::{Command, eventually};
pub use container::{Container, Usage};
pub use engine::Engine;
pub use load::{LAST_WORDS, Load};
pub use pod::{Digest, Pod, PodBuilder};
pub use prometheus::Prometheus;
pub use scenario::{Scenario, Storage};
pub use warmup::warmup_volumes;
pub use write_back::{OUT_OF_SERVICE, hoarding};

pub const MIB: u64 = 1 << 20;
