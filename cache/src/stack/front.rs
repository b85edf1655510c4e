//! The volume as an export sees it.

use std::cell::RefCell;
use std::io::IoSlice;
use std::rc::Rc;

use larder_io::{Budget, Buf, Disk, Erase, Op, Result, check_range, now};

use super::layer::Layer;
use super::startup::Startup;
use super::throttle::{Access, Throttle};
use crate::{Latencies, Latency, Volume};

pub(super) struct Front {
    pub top: Rc<Layer>,
    pub clean: Rc<Volume>,
    pub throttle: Throttle,
    pub budget: Budget,
    pub startup: RefCell<Option<Startup>>,
    /// Reads and writes, and the bytes of each.
    pub counts: RefCell<[[u64; 2]; 2]>,
}

impl Front {
    fn note(&self, access: Access, offset: u64, len: usize) {
        let [requests, bytes] = &mut self.counts.borrow_mut()[usize::from(access == Access::Write)];
        (*requests, *bytes) = (*requests + 1, *bytes + len as u64);
        if let Some(startup) = self.startup.borrow_mut().as_mut().filter(|_| access == Access::Read) {
            startup.note(offset, len);
        }
    }

    fn timed<'a, T: 'a>(&'a self, kind: fn(&mut Latencies) -> &mut Latency, request: Op<'a, T>) -> Op<'a, T> {
        let began = now();
        Op::new(async move {
            let outcome = request.await;
            kind(&mut self.clean.latencies().borrow_mut()).note_since(began);
            outcome
        })
    }

    fn pass<'a, T: 'a>(
        &'a self,
        access: Access,
        offset: u64,
        len: u64,
        start: impl FnOnce() -> Op<'a, Result<T>> + 'a,
    ) -> Op<'a, Result<T>> {
        if !self.throttle.is_on.get() {
            return start();
        }
        Op::new(async move {
            check_range(self.size(), offset, len)?;
            self.throttle.admit(&self.clean, access, offset..offset + len).await;
            start().await
        })
    }
}

impl Disk for Front {
    fn size(&self) -> u64 {
        self.clean.size()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.note(Access::Read, offset, len);
        self.timed(|it| &mut it.read, self.pass(Access::Read, offset, len as u64, move || self.top.read(offset, len)))
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        self.note(Access::Write, offset, data.len());
        let write = self.pass(Access::Write, offset, data.len() as u64, move || self.top.write(offset, data));
        self.timed(|it| &mut it.write, write)
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        self.pass(Access::Erase, offset, len, move || self.top.erase(offset, len, how))
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        self.timed(|it| &mut it.flush, self.top.flush())
    }

    fn lend(&self, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        let began = now();
        let lent = !self.throttle.is_on.get() && self.top.lend(offset, len, sink);
        if lent {
            self.clean.latencies().borrow_mut().read.note_since(began);
            self.note(Access::Read, offset, len);
        }
        lent
    }

    fn budget(&self) -> Budget {
        self.budget.clone()
    }
}
