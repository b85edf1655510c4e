//! Waiting for locks that other processes hold.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crate::error::{Context, OriginError, Result};

/// How long an open waits for the last owner. A killed process keeps its locks until its writes in flight have landed.
pub const OWNER_WAIT: Duration = Duration::from_secs(3);

/// Locks `file` until every descriptor for it is closed, or fails with [`OriginError::Busy`].
pub fn try_lock(file: &File, path: &Path) -> Result<()> {
    match file.try_lock() {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(OriginError::Busy { what: path.display().to_string() }),
        Err(TryLockError::Error(error)) => Err(error).cannot("lock", path),
    }
}

/// Repeats `attempt` while it is busy, for at most `limit`. The kernel's own wait has no time limit.
pub fn while_busy<T>(limit: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_micros(500);
    loop {
        match attempt() {
            Err(OriginError::Busy { .. }) if Instant::now() < deadline => thread::sleep(pause),
            result => return result,
        }
        pause = (pause * 2).min(Duration::from_millis(25));
    }
}
