//! A disk in RAM whose requests can be counted, delayed and failed.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use crate::{Buf, Disk, Erase, MAX_TRANSFER, Op, Result, check_range};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Erase,
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub kind: Kind,
    pub offset: u64,
    pub len: u64,
}

/// Requests that arrived, whether or not they succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub erases: u64,
    pub flushes: u64,
}

type Hook = RefCell<Option<Rc<dyn Fn(Request) -> Op<'static, Result<()>>>>>;

#[derive(Default)]
pub struct MemDisk {
    bytes: RefCell<Vec<u8>>,
    counts: Cell<Counts>,
    before: Hook,
    after: Hook,
}

impl From<Vec<u8>> for MemDisk {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes: RefCell::new(bytes), ..Self::default() }
    }
}

impl MemDisk {
    pub fn new(size: u64) -> Self {
        vec![0; size as usize].into()
    }

    pub fn contents(&self) -> Vec<u8> {
        self.bytes.borrow().clone()
    }

    /// Changes the bytes, or their number, behind the back of the disk's user.
    pub fn tamper(&self, change: impl FnOnce(&mut Vec<u8>)) {
        change(&mut self.bytes.borrow_mut());
    }

    pub fn counts(&self) -> Counts {
        self.counts.get()
    }

    /// Makes each request wait for `hook` before it takes effect. An error fails it, with no effect.
    pub fn intercept(&self, hook: impl Fn(Request) -> Op<'static, Result<()>> + 'static) {
        self.before.replace(Some(Rc::new(hook)));
    }

    /// Makes each request wait for `hook` after it took effect. An error fails it all the same.
    pub fn intercept_reply(&self, hook: impl Fn(Request) -> Op<'static, Result<()>> + 'static) {
        self.after.replace(Some(Rc::new(hook)));
    }

    fn serve<'a, T: 'a>(&'a self, request: Request, effect: impl FnOnce(&mut [u8]) -> T + 'a) -> Op<'a, Result<T>> {
        let run = move |hook: &Hook| hook.borrow().clone().map(|hook| hook(request));
        Op::new(async move {
            check_range(self.size(), request.offset, request.len)?;
            self.count(request);
            if let Some(wait) = run(&self.before) {
                wait.await?;
            }
            let range: Range<usize> = request.offset as usize..(request.offset + request.len) as usize;
            let value = effect(&mut self.bytes.borrow_mut()[range]);
            if let Some(wait) = run(&self.after) {
                wait.await?;
            }
            Ok(value)
        })
    }

    fn count(&self, Request { kind, len, .. }: Request) {
        assert!(kind == Kind::Erase || len <= MAX_TRANSFER as u64, "a transfer of {len} bytes is too long");
        let mut counts = self.counts.get();
        match kind {
            Kind::Read => (counts.reads, counts.read_bytes) = (counts.reads + 1, counts.read_bytes + len),
            Kind::Write => (counts.writes, counts.written_bytes) = (counts.writes + 1, counts.written_bytes + len),
            Kind::Erase => counts.erases += 1,
            Kind::Flush => counts.flushes += 1,
        }
        self.counts.set(counts);
    }
}

impl Disk for MemDisk {
    fn size(&self) -> u64 {
        self.bytes.borrow().len() as u64
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.serve(Request { kind: Kind::Read, offset, len: len as u64 }, |bytes| Buf::copy_from(bytes))
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        self.serve(Request { kind: Kind::Write, offset, len: data.len() as u64 }, move |bytes| {
            bytes.copy_from_slice(&data)
        })
    }

    fn erase(&self, offset: u64, len: u64, _how: Erase) -> Op<'_, Result<()>> {
        self.serve(Request { kind: Kind::Erase, offset, len }, |bytes| bytes.fill(0))
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        self.serve(Request { kind: Kind::Flush, offset: 0, len: 0 }, |_| ())
    }
}
