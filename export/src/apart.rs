//! Runs a system call that may wait for this very process.
//!
//! A thread that waits for a FUSE reply or for block I/O cannot be killed. If it shared the process's descriptors, they
//! would stay open after a kill: the connection would never be aborted, no lock would be freed for the next engine,
//! and the wait would never end. With a table of its own it keeps nothing open but what it was given.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, thread};

use crate::error::{Context, Result};

const AFTER_STDIO: u32 = 3;
const DEVICES: &str = "a device in /dev";

/// Blocks while `job` runs on a thread that has only the standard streams and `keep`.
///
/// # Safety
///
/// `job` must use no other descriptor that was opened outside it, and none that it opens may leave it.
pub unsafe fn apart<T: Send>(keep: Option<BorrowedFd<'_>>, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let keep = keep.map_or(0, |fd| fd.as_raw_fd().unsigned_abs());
    let isolated = move || {
        // SAFETY: the first call gives this thread a table of its own, and the caller vouches for what runs on it.
        let closed = unsafe {
            close_range(AFTER_STDIO.max(keep + 1), u32::MAX, libc::CLOSE_RANGE_UNSHARE)
                .and_then(|()| if keep > AFTER_STDIO { close_range(AFTER_STDIO, keep - 1, 0) } else { Ok(()) })
        };
        closed.context("use close_range, from Linux 5.9, for", DEVICES)?;
        job()
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("device-setup".into()).spawn_scoped(scope, isolated);
        let ended = thread.context("start a thread for", DEVICES)?.join();
        ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// # Safety
///
/// Nothing that shares the calling thread's table afterwards may use the descriptors in the range.
unsafe fn close_range(first: u32, last: u32, flags: u32) -> io::Result<()> {
    // SAFETY: the call takes no pointers, and the caller vouches for the descriptors.
    match unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
