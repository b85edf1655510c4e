//! The data path's executor, buffers and disk traits.
//!
//! Each worker thread runs one executor on one io_uring. A volume lives on one thread, so nothing here is `Send` and
//! nothing takes a lock that another thread wants. Buffers and futures come from per-thread free lists.

mod buf;
mod disk;
mod error;
mod file;
mod lineage;
mod op;
mod runtime;
mod sync;
#[cfg(feature = "testing")]
pub mod testing;

pub use buf::{Buf, BufMut};
pub use disk::{BLOCK, Disk, Erase, MAX_TRANSFER, SECTOR, check_range};
pub use error::{Error, Result};
pub use file::FileDisk;
pub use lineage::{Lineage, MAX_PARENT_ID, Source};
pub use op::Op;
pub use runtime::{
    Backend, Task, block_on, block_on_with, idle, now, readable, ring_unavailable, sleep, spawn, spawn_scoped, timeout,
    unblock, writable, yield_now,
};
pub use sync::{Budget, Event, Permit, RangeGuard, RangeLock};
