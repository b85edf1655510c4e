//! A disk in RAM that lends like a cache, and a gate to hold its requests.

use std::cell::Cell;
use std::io::IoSlice;
use std::rc::Rc;
use std::time::Instant;

use larder_io::testing::{Kind, MemDisk};
use larder_io::{BLOCK, Buf, Disk, Erase, Error, Event, MAX_TRANSFER, Op, Result};

pub const LINE: usize = 64 << 10;

pub struct Ram {
    pub inner: MemDisk,
    /// Reads that start below this are lent.
    pub hits_below: Cell<u64>,
    pub hits: Cell<u64>,
    pub can_unmap: Cell<bool>,
}

impl Ram {
    pub fn new(contents: Vec<u8>) -> Rc<Self> {
        Rc::new(Self { inner: contents.into(), hits_below: 0.into(), hits: 0.into(), can_unmap: true.into() })
    }

    /// Holds every request of one kind until the gate is opened.
    pub fn gate(&self, kind: Kind) -> Rc<Gate> {
        let gate = Rc::new(Gate::default());
        let shared = gate.clone();
        self.inner.intercept(move |request| {
            let gate = shared.clone();
            Op::new(async move {
                if request.kind == kind {
                    gate.arrived.update(|count| count + 1);
                    gate.opened.wait_until(|| gate.open.get()).await;
                }
                Ok(())
            })
        });
        gate
    }

    /// Waits for `total` hits, and returns the most that were served without another task getting a turn.
    pub async fn longest_run_of_hits(&self, total: u64) -> u64 {
        let (mut longest, mut seen, started) = (0, 0, Instant::now());
        while seen < total {
            assert!(started.elapsed() < super::PATIENCE);
            larder_io::yield_now().await;
            longest = longest.max(self.hits.get() - seen);
            seen = self.hits.get();
        }
        longest
    }

    pub fn fail_from(&self, offset: u64, error: Error) {
        self.inner.intercept(move |request| {
            Op::new(async move { if request.offset < offset { Ok(()) } else { Err(error) } })
        });
    }
}

impl Disk for Ram {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.inner.read(offset, len)
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        assert!(data.as_ptr().addr().is_multiple_of(BLOCK as usize), "the data of a write suits direct I/O");
        self.inner.write(offset, data)
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        if how == Erase::Unmap && !self.can_unmap.get() {
            return Op::new(async { Err(Error::Unsupported) });
        }
        self.inner.erase(offset, len, how)
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        self.inner.flush()
    }

    fn lend(&self, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        let hit = offset < self.hits_below.get();
        if hit {
            self.hits.update(|hits| hits + 1);
            self.inner.tamper(|bytes| {
                let mut parts = [IoSlice::new(&[]); MAX_TRANSFER / LINE];
                let lines = bytes[offset as usize..][..len].chunks(LINE);
                parts.iter_mut().zip(lines).for_each(|(part, line)| *part = IoSlice::new(line));
                sink(&parts[..len.div_ceil(LINE)]);
            });
        }
        hit
    }
}

#[derive(Default)]
pub struct Gate {
    pub arrived: Cell<usize>,
    open: Cell<bool>,
    opened: Event,
}

impl Gate {
    pub fn open(&self) {
        self.open.set(true);
        self.opened.notify();
    }
}
