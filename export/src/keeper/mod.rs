//! A process that holds an engine's descriptors while the engine restarts.
//!
//! Both sides hold a copy of each descriptor, so either may die at any time as long as the other lives until it is back.
//! Neither goes of its own accord before it knows that the other stays: the keeper decides, under one lock, who is first.

mod client;
mod launch;
mod server;
mod vault;
mod wire;

pub use client::Keeper;
pub use server::{KeeperServer, serve_keeper};

/// The name under which an engine deposits its cache's memory, which alone can be lost at no cost but warmth.
pub const POOL_MEMORY: &str = "pool-memory";
