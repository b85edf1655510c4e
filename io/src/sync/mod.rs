//! Waiting between the tasks of one thread.

mod budget;
mod event;
mod range_lock;

pub use budget::{Budget, Permit};
pub use event::Event;
pub use range_lock::{RangeGuard, RangeLock};
