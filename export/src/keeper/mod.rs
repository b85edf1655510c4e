//! A process that holds an engine's descriptors while the engine restarts.
//!
//! Both sides hold a copy of each descriptor, so either may die at any time as long as the other lives until it is back.

mod client;
mod launch;
mod server;
mod wire;

pub use client::Keeper;
pub use server::serve_keeper;
