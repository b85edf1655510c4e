//! The pool's tables and L1, in one shared mapping whose descriptor another process can hold over a restart.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::AtomicU32;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, ftruncate, memfd_create};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

/// Words, which any thread may touch at any time, followed by bytes, which the words guard.
pub(crate) struct Memory {
    fd: OwnedFd,
    base: NonNull<u8>,
    words: usize,
    bytes: usize,
}

// SAFETY: the words are atomic, and the bytes are reached only through unsafe methods whose callers rule out races.
unsafe impl Send for Memory {}
// SAFETY: as for `Send`.
unsafe impl Sync for Memory {}

impl Memory {
    /// Zeroed memory. Pages count against the process only once they are touched.
    pub fn create(words: usize, bytes: usize) -> io::Result<Self> {
        let fd = memfd_create("larder-pool", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        ftruncate(&fd, (words * 4 + bytes) as u64)?;
        fcntl_add_seals(&fd, SealFlags::SHRINK | SealFlags::GROW)?;
        Self::adopt(fd, words, bytes)
    }

    /// Maps memory that `create` made, in this process or one that has ended.
    pub fn adopt(fd: OwnedFd, words: usize, bytes: usize) -> io::Result<Self> {
        let len = words * 4 + bytes;
        if !fcntl_get_seals(&fd)?.contains(SealFlags::SHRINK) || fstat(&fd)?.st_size as u64 != len as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        // SAFETY: the kernel chooses the address, so the mapping overlaps nothing. The seal keeps all of it backed.
        let base = unsafe { mmap(ptr::null_mut(), len, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &fd, 0) }?;
        for advice in [Advice::LinuxHugepage, Advice::LinuxDontDump] {
            // SAFETY: neither advice changes what the mapping holds.
            let _ = unsafe { madvise(base, len, advice) };
        }
        let base = NonNull::new(base.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { fd, base, words, bytes })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is page-aligned, lives as long as `self`, and its start is only ever seen as atomics.
        unsafe { slice::from_raw_parts(self.base.as_ptr().cast(), self.words) }
    }

    fn start_of(&self, range: &Range<usize>) -> *mut u8 {
        assert!(range.start <= range.end && range.end <= self.bytes);
        self.base.as_ptr().wrapping_add(self.words * 4 + range.start)
    }

    /// # Safety
    ///
    /// Nothing may write to `range` while the slice is alive.
    pub unsafe fn bytes(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: `start_of` checks the bounds, and the caller rules out writers.
        unsafe { slice::from_raw_parts(self.start_of(&range), range.len()) }
    }

    /// # Safety
    ///
    /// Nothing else may read or write these bytes during the call.
    pub unsafe fn fill(&self, offset: usize, data: &[u8]) {
        // SAFETY: `start_of` checks the bounds. The caller rules out other users, so `data` lies elsewhere.
        unsafe { ptr::copy_nonoverlapping(data.as_ptr(), self.start_of(&(offset..offset + data.len())), data.len()) }
    }

    /// Gives the pages of `range` back to the system. They then read as zeroes.
    ///
    /// # Safety
    ///
    /// As for [`fill`](Self::fill).
    pub unsafe fn release(&self, range: Range<usize>) {
        let page = rustix::param::page_size();
        let start = self.start_of(&range);
        let skip = start.addr().next_multiple_of(page) - start.addr();
        let len = range.len().saturating_sub(skip) / page * page;
        // SAFETY: these whole pages lie within `range`, which nothing else is using.
        let _ = unsafe { madvise(start.wrapping_add(skip).cast(), len, Advice::LinuxRemove) };
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `adopt`, and every slice of it borrowed `self`.
        let _ = unsafe { munmap(self.base.as_ptr().cast(), self.words * 4 + self.bytes) };
    }
}
