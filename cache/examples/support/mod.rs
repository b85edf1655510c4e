//! A disk that stores nothing, for measuring the cache alone.

use std::cell::RefCell;
use std::ops::Range;

use larder_io::{Buf, Disk, Erase, MAX_TRANSFER, Op, Result};

/// It reads as zeroes, so as a cache disk it gives back all that it is given of another such disk.
pub struct Blank {
    size: u64,
    zeroes: Buf,
    /// What has been read, if that is being noted.
    pub reads: RefCell<Option<Vec<Range<u64>>>>,
}

impl Blank {
    pub fn new(size: u64) -> Self {
        Self { size, zeroes: Buf::zeroed(MAX_TRANSFER), reads: RefCell::default() }
    }
}

impl Disk for Blank {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.reads.borrow_mut().iter_mut().for_each(|reads| reads.push(offset..offset + len as u64));
        Op::new(async move { Ok(self.zeroes.slice(..len)) })
    }

    fn write(&self, _: u64, _: Buf) -> Op<'_, Result<()>> {
        Op::new(async { Ok(()) })
    }

    fn erase(&self, _: u64, _: u64, _: Erase) -> Op<'_, Result<()>> {
        self.flush()
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async { Ok(()) })
    }
}
