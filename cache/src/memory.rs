//! The pool's tables and L1, in one sparse file of memory whose descriptor another process can hold over a restart.

use std::io;
use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use rustix::fs::{
    FallocateFlags, MemfdFlags, SealFlags, fallocate, fcntl_add_seals, fcntl_get_seals, fstat, ftruncate, memfd_create,
};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

/// How far apart regions lie in the file, so that each can grow in place. Only pages that are touched take memory.
const SPACING: u64 = 1 << 43;
const FILE_SIZE: u64 = 4 * SPACING;

pub(crate) fn create() -> io::Result<OwnedFd> {
    let fd = memfd_create("larder-pool", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    ftruncate(&fd, FILE_SIZE)?;
    fcntl_add_seals(&fd, SealFlags::SHRINK | SealFlags::GROW)?;
    Ok(fd)
}

/// One mapping of a region.
struct View {
    base: NonNull<u8>,
    len: usize,
    /// The shorter one that this replaced, which another thread may still be using.
    older: *mut View,
}

/// A part of the file. Its user sees it either as words, which any thread may touch at any time, or as bytes.
pub(crate) struct Region {
    start: u64,
    view: AtomicPtr<View>,
}

impl Region {
    /// Maps the first `len` bytes of region `number` of a file that `create` made, in this process or another.
    pub fn map(file: BorrowedFd<'_>, number: u64, len: usize) -> io::Result<Self> {
        if !fcntl_get_seals(file)?.contains(SealFlags::SHRINK) || fstat(file)?.st_size as u64 != FILE_SIZE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let region = Self { start: number * SPACING, view: AtomicPtr::default() };
        region.replace_view(file, len).map(|()| region)
    }

    /// Maps at least `len` bytes. One thread at a time may call this.
    pub fn grow(&self, file: BorrowedFd<'_>, len: usize) -> io::Result<()> {
        let old = self.view();
        if len > old.len {
            self.replace_view(file, len)?;
            // SAFETY: a shared mapping keeps its contents. Its pages only stop counting twice against the process.
            let _ = unsafe { madvise(old.base.as_ptr().cast(), old.len, Advice::LinuxDontNeed) };
        }
        Ok(())
    }

    fn replace_view(&self, file: BorrowedFd<'_>, len: usize) -> io::Result<()> {
        let (len, access) = (len.max(1), ProtFlags::READ | ProtFlags::WRITE);
        if len as u64 > SPACING {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        // SAFETY: the kernel chooses the address, so the mapping overlaps nothing. The seal keeps all of it backed.
        let base = unsafe { mmap(ptr::null_mut(), len, access, MapFlags::SHARED, file, self.start) }?;
        for advice in [Advice::LinuxHugepage, Advice::LinuxDontDump] {
            // SAFETY: neither advice changes what the mapping holds.
            let _ = unsafe { madvise(base, len, advice) };
        }
        let base = NonNull::new(base.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let view = Box::new(View { base, len, older: self.view.load(Ordering::Acquire) });
        self.view.store(Box::into_raw(view), Ordering::Release);
        Ok(())
    }

    fn view(&self) -> &View {
        // SAFETY: `map` stored a view, and none is changed or freed before the region is dropped.
        unsafe { &*self.view.load(Ordering::Acquire) }
    }

    /// Zeroes all that follows the first `len` bytes, mapped or not, and frees its memory.
    ///
    /// # Safety
    ///
    /// No slice of [`bytes`](Self::bytes) may reach past `len`.
    pub unsafe fn cut(&self, file: BorrowedFd<'_>, len: usize) -> io::Result<()> {
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(file, hole, self.start + len as u64, SPACING.saturating_sub(len as u64).max(1))?)
    }

    pub fn words(&self) -> &[AtomicU32] {
        let view = self.view();
        // SAFETY: the mapping is page-aligned and lives as long as `self`, and a region of words is never seen as bytes.
        unsafe { slice::from_raw_parts(view.base.as_ptr().cast(), view.len / 4) }
    }

    fn start_of(&self, range: &Range<usize>) -> *mut u8 {
        let view = self.view();
        assert!(range.start <= range.end && range.end <= view.len);
        view.base.as_ptr().wrapping_add(range.start)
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

impl Drop for Region {
    fn drop(&mut self) {
        let mut next = *self.view.get_mut();
        while !next.is_null() {
            // SAFETY: each view came from a box in `replace_view`, and is reached once.
            let view = unsafe { Box::from_raw(next) };
            // SAFETY: this is the mapping made with it, and every slice of that borrowed `self`.
            let _ = unsafe { munmap(view.base.as_ptr().cast(), view.len) };
            next = view.older;
        }
    }
}
