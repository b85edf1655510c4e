//! The CSI identity, controller and node services.
//!
//! The controller can reach no node's disk. It writes what it wants into a `CachedVolume` or `CachedSnapshot`, labels
//! the record with a node, and waits; that node's plugin does the work and writes the outcome back. Neither keeps
//! state in memory that matters, so any call can be repeated after a crash.

mod access;
mod capacity;
mod class;
mod controller;
mod error;
mod events;
mod holder;
mod host;
mod id;
mod identity;
mod loss;
mod mirror;
mod node;
mod nodes;
mod proto;
mod records;
mod serve;
mod trace;

pub use controller::{ControllerArgs, run_controller};
pub use holder::{HolderArgs, run_holder};
pub use node::{NodeArgs, run_node};
pub use serve::ServeError;
