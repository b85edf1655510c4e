//! What threads share a pool with. This crate's unit tests get shuttle's, so they must open pools within a scenario.
//!
//! The table's words and the census stay the standard library's. They change only under one of these locks.

#[cfg(test)]
pub(crate) use {
    crate::races::spawn,
    shuttle::sync::atomic,
    shuttle_parking_lot::{Mutex, MutexGuard},
};
#[cfg(not(test))]
pub(crate) use {
    larder_io::spawn,
    parking_lot::{Mutex, MutexGuard},
    std::sync::atomic,
};
