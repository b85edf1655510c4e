//! The one interface that origins, cache files and cached volumes share.

use std::io::IoSlice;

use crate::{Buf, Op, Result};

/// Every offset, length and size given to a [`Disk`] is a multiple of this.
pub const SECTOR: u64 = 512;

/// The unit of validity in the cache, and the alignment of buffers.
pub const BLOCK: u64 = 4096;

/// The longest read or write that a [`Disk`] has to take. Exports split longer ones.
pub const MAX_TRANSFER: usize = 1 << 20;

/// How to make a range read as zeroes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erase {
    /// Give the space back. A disk that could only do so by writing zeroes changes nothing and returns
    /// [`Error::Unsupported`](crate::Error::Unsupported), so that discarding a whole volume is never slow.
    Unmap,
    /// Zero the range by any means.
    Zero,
}

/// An array of sectors, used from one thread.
///
/// Requests run concurrently, and those that overlap in time and place may take effect in any order. A read returns
/// exactly the bytes asked for or an error. Dropping an [`Op`] is memory-safe, but a dropped write may still land.
pub trait Disk {
    /// The size in bytes. It can grow, and never shrinks.
    fn size(&self) -> u64;

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>>;

    /// Once this returns, every later read sees `data`. It survives a power cut only after a [`flush`](Self::flush).
    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>>;

    /// Makes the range read as zeroes. It may be as long as the disk.
    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>>;

    /// Returns when every write and erase that returned before the call would survive a power cut.
    fn flush(&self) -> Op<'_, Result<()>>;

    /// If the whole range is in RAM, shows it to `sink` without copying or waiting, and returns true.
    ///
    /// Otherwise it does nothing, and the caller goes on to [`read`](Self::read). `sink` must not call this disk.
    fn lend(&self, _offset: u64, _len: usize, _sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        false
    }

    /// What an export's requests to this disk draw their memory from.
    fn budget(&self) -> crate::Budget {
        crate::Budget::default()
    }
}

/// Checks that a request is sector-aligned and lies within a disk of `size` bytes.
pub fn check_range(size: u64, offset: u64, len: u64) -> Result<()> {
    let aligned = offset.is_multiple_of(SECTOR) && len.is_multiple_of(SECTOR);
    if aligned && offset.checked_add(len).is_some_and(|end| end <= size) {
        Ok(())
    } else {
        Err(crate::Error::BadRange { offset, len })
    }
}
