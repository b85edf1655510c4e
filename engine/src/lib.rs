//! The node daemon that serves one pool. It joins origins, the cache and exports.
//!
//! Worker threads carry the I/O, each for the volumes that it was given. Control requests arrive on threads of their
//! own, and one more thread saves the cache's index and retries volumes whose origin is away.

mod control;
mod engine;
mod error;
mod exports;
mod l2;
mod lines;
mod measures;
mod policy;
mod registry;
mod reload;
mod requests;
mod state;
mod stats;
mod thaw;
mod upkeep;
mod volume;
mod worker;

pub use engine::{Engine, Settings, remove_pool};
pub use error::EngineError;
pub use reload::Reloader;
