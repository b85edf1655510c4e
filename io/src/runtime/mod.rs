//! A single-threaded executor whose only way to wait is its reactor.

mod blocking;
mod executor;
mod portable;
mod reactor;
mod ring;
mod time;

pub use blocking::unblock;
pub use executor::{Task, block_on, block_on_with, idle, spawn, spawn_scoped, yield_now};
pub use reactor::{Backend, readable, ring_unavailable, writable};
pub(crate) use reactor::{read_at, sync_data, write_at};
pub use time::{now, sleep, timeout};
