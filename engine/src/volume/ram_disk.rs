//! Memory that can outlive the process, as a disk.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use larder_io::{Buf, BufMut, Disk, Erase, Op, Result};
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};

/// Every request is a copy, and so is done on the spot.
pub struct RamDisk {
    file: File,
    size: Cell<u64>,
}

impl RamDisk {
    pub fn new(size: u64) -> io::Result<Self> {
        Self::adopt(memfd_create("larder-dirty", MemfdFlags::CLOEXEC)?, size)
    }

    /// Takes over a disk that `new` made, and makes it at least `size` bytes long.
    pub fn adopt(fd: OwnedFd, size: u64) -> io::Result<Self> {
        let disk = Self { file: File::from(fd), size: Cell::new(0) };
        disk.grow(size).map(|()| disk)
    }

    pub fn grow(&self, size: u64) -> io::Result<()> {
        let size = size.max(self.file.metadata()?.len());
        self.file.set_len(size).map(|()| self.size.set(size))
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Disk for RamDisk {
    fn size(&self) -> u64 {
        self.size.get()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            let mut buf = BufMut::new(len);
            self.file.read_exact_at(&mut buf, offset)?;
            Ok(buf.freeze())
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(async move { Ok(self.file.write_all_at(&data, offset)?) })
    }

    fn erase(&self, offset: u64, len: u64, _how: Erase) -> Op<'_, Result<()>> {
        Op::new(async move {
            Ok(fallocate(&self.file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)?)
        })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async { Ok(()) })
    }
}
