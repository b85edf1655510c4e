//! The place of a tier's log, which may be filled under I/O and is never emptied.

use std::cell::OnceCell;
use std::io::IoSlice;
use std::rc::Rc;

use larder_io::{Buf, Disk, Erase, Op, Result};

use crate::back::WriteBack;

pub(super) struct Layer {
    pub log: OnceCell<WriteBack>,
    pub below: Rc<dyn Disk>,
}

impl Layer {
    pub fn over(below: Rc<dyn Disk>) -> Rc<Self> {
        Rc::new(Self { log: OnceCell::new(), below })
    }

    fn top(&self) -> &dyn Disk {
        match self.log.get() {
            Some(log) => log,
            None => &*self.below,
        }
    }

    /// A log that comes while a change is on its way below must know that its next flush has to go there too.
    fn change<'a>(&'a self, start: impl FnOnce(&'a dyn Disk) -> Op<'a, Result<()>> + 'a) -> Op<'a, Result<()>> {
        if let Some(log) = self.log.get() {
            return start(log);
        }
        Op::new(async move {
            let is_direct = self.log.get().is_none();
            let outcome = start(self.top()).await;
            self.log.get().filter(|_| is_direct).inspect(|log| log.note_direct());
            outcome
        })
    }
}

impl Disk for Layer {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.top().read(offset, len)
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        self.change(move |disk| disk.write(offset, data))
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        self.change(move |disk| disk.erase(offset, len, how))
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        self.top().flush()
    }

    fn lend(&self, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        self.top().lend(offset, len, sink)
    }
}
