//! Aligned, pooled buffers. They are owned rather than borrowed, so the kernel can keep one after its request is dropped.

use std::alloc::{Layout, handle_alloc_error};
use std::cell::RefCell;
use std::fmt;
use std::ops::{Bound, Deref, DerefMut, RangeBounds};
use std::ptr::{self, NonNull};
use std::rc::Rc;

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::{BLOCK, Budget};

/// Sizes of 4 KiB to 2 MiB are pooled.
const CLASSES: usize = 10;

/// A mapping of its own, so that memory that the pool lets go really leaves the process.
struct Region {
    base: NonNull<u8>,
    size: usize,
}

impl Region {
    fn map(size: usize) -> Self {
        // SAFETY: the kernel chooses the address, so the mapping overlaps nothing.
        let base =
            unsafe { mmap_anonymous(ptr::null_mut(), size, ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE) };
        match base.ok().and_then(|base| NonNull::new(base.cast())) {
            Some(base) => Self { base, size },
            None => handle_alloc_error(Layout::array::<u8>(size).unwrap_or(Layout::new::<u8>())),
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `map`, and the last buffer that pointed into it is gone.
        let _ = unsafe { munmap(self.base.as_ptr().cast(), self.size) };
    }
}

struct Pool {
    free: [Vec<Rc<Region>>; CLASSES],
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { free: [const { Vec::new() }; CLASSES], bytes: 0 }) };
}

fn class_of(size: usize) -> usize {
    (size / BLOCK as usize).trailing_zeros() as usize
}

impl Pool {
    fn take(&mut self, size: usize) -> Option<Rc<Region>> {
        let region = self.free.get_mut(class_of(size))?.pop()?;
        self.bytes -= size;
        Some(region)
    }

    fn give(&mut self, region: &Rc<Region>) {
        let class = class_of(region.size);
        if class >= CLASSES {
            return;
        }
        // Sizes that an earlier workload left must not keep out those of the present one.
        for other in (0..CLASSES).rev().filter(|&other| other != class) {
            while self.bytes + region.size > Budget::thread_share()
                && let Some(old) = self.free[other].pop()
            {
                self.bytes -= old.size;
            }
        }
        if self.bytes + region.size <= Budget::thread_share() {
            self.bytes += region.size;
            self.free[class].push(region.clone());
        }
    }
}

/// Immutable bytes. Clones and slices share them.
#[derive(Clone)]
pub struct Buf {
    region: Rc<Region>,
    start: usize,
    len: usize,
}

impl Buf {
    pub fn copy_from(bytes: &[u8]) -> Self {
        let mut buf = BufMut::new(bytes.len());
        buf.copy_from_slice(bytes);
        buf.freeze()
    }

    pub fn zeroed(len: usize) -> Self {
        BufMut::zeroed(len).freeze()
    }

    /// # Panics
    ///
    /// If `range` is not within the buffer, as indexing would.
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Self {
        let bounds: (Bound<usize>, Bound<usize>) = (range.start_bound().cloned(), range.end_bound().cloned());
        let part = &self[bounds];
        Self {
            region: self.region.clone(),
            start: part.as_ptr().addr() - self.region.base.addr().get(),
            len: part.len(),
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is within the live mapping, which is initialised, and is written only through a `BufMut`,
        // which has no clones.
        unsafe { std::slice::from_raw_parts(self.region.base.as_ptr().add(self.start), self.len) }
    }
}

impl Drop for Buf {
    fn drop(&mut self) {
        if Rc::strong_count(&self.region) == 1 {
            let _ = POOL.try_with(|pool| pool.borrow_mut().give(&self.region));
        }
    }
}

impl fmt::Debug for Buf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}

/// Bytes with one owner, aligned to [`BLOCK`].
#[derive(Debug)]
pub struct BufMut(Buf);

impl BufMut {
    /// The contents are whatever was last there, perhaps another volume's data: fill every byte before showing it.
    pub fn new(len: usize) -> Self {
        let size = len.max(BLOCK as usize).next_power_of_two();
        let pooled = POOL.try_with(|pool| pool.borrow_mut().take(size)).ok().flatten();
        Self(Buf { region: pooled.unwrap_or_else(|| Rc::new(Region::map(size))), start: 0, len })
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buf = Self::new(len);
        buf.fill(0);
        buf
    }

    pub fn freeze(self) -> Buf {
        self.0
    }
}

impl Deref for BufMut {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for BufMut {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the range is within the live mapping, and no other buffer points into it until `freeze`.
        unsafe { std::slice::from_raw_parts_mut(self.0.region.base.as_ptr(), self.0.len) }
    }
}
