//! Answers a device's requests from a [`Disk`].

use std::cell::Cell;
use std::io::IoSlice;
use std::rc::Rc;

use larder_io::{Budget, Buf, Disk, Erase, Error, MAX_TRANSFER, Result, check_range, spawn, yield_now};
use rustix::io::Errno;

use super::abi::{FLAG_FUA, FLAG_NOUNMAP, op};
use super::partition::START;
use super::queues::{Queues, Request};
use crate::flight::{Flight, Ticket, Turn};

pub struct Session {
    pub disk: Rc<dyn Disk>,
    queues: Rc<Queues>,
    read_only: bool,
    flight: Flight,
    budget: Budget,
    closing: Cell<bool>,
}

/// Fails every request, for a device that is being removed.
pub async fn refuse(queues: Rc<Queues>) {
    loop {
        while let Some(request) = queues.take() {
            request.answer(Err(Error::Os(Errno::IO)));
        }
        queues.wait().await;
        yield_now().await;
    }
}

impl Session {
    pub fn new(queues: Rc<Queues>, disk: Rc<dyn Disk>, read_only: bool) -> Rc<Self> {
        let ((flight, closing), budget) = (Default::default(), disk.budget());
        Rc::new(Self { disk, queues, read_only, flight, budget, closing })
    }

    /// Serves until [`close`](Self::close) is called.
    pub async fn serve(self: Rc<Self>) {
        let mut turn = Turn::default();
        while !self.closing.get() {
            let Some(request) = self.queues.take() else {
                self.queues.wait().await;
                continue;
            };
            if turn.is_over_after(self.dispatch(request)) {
                self.queues.submit().await;
                yield_now().await;
            }
        }
    }

    /// Takes no more requests, and answers every one that it has taken.
    pub async fn close(&self) {
        self.closing.set(true);
        self.flight.landed().await;
        self.queues.submit().await;
    }

    /// Answers a request or sets it going, and returns the bytes that it has copied.
    fn dispatch(self: &Rc<Self>, request: Request) -> usize {
        let mut is_hit = false;
        let len = request.len() as usize;
        if let (op::READ, Ok(offset)) = (request.op(), self.place(&request)) {
            self.disk.lend(offset, len, &mut |parts| is_hit = request.fill(0, parts).is_ok());
        }
        if is_hit {
            request.answer(Ok(()));
            return len;
        }
        spawn(self.clone().perform(request, self.flight.enter(1)));
        0
    }

    /// The offset in the volume of a request that lies wholly within it.
    fn place(&self, request: &Request) -> Result<u64> {
        let (offset, len) = (request.offset().wrapping_sub(START), request.len());
        if matches!(request.op(), op::READ | op::WRITE) && len > MAX_TRANSFER as u64 {
            return Err(Error::BadRange { offset, len });
        }
        check_range(self.disk.size(), offset, len).map(|()| offset)
    }

    async fn perform(self: Rc<Self>, request: Request, _ticket: Ticket) {
        let result = match request.op() {
            op::READ => self.read(&request).await,
            op::FLUSH => self.flush().await,
            _ => match self.change(&request).await {
                Ok(()) if request.has(FLAG_FUA) => self.flush().await,
                changed => changed,
            },
        };
        request.answer(result);
        // The answers of one round go to the kernel together.
        yield_now().await;
        self.queues.submit().await;
    }

    /// The disk reads as zeroes around the volume. udev looks there, and the kernel may merge that with a read inside.
    async fn read(&self, request: &Request) -> Result<()> {
        let (from, len) = (request.offset(), request.len());
        let _permit = self.budget.admit(len as usize).await;
        let (start, end) = (from.max(START), from.saturating_add(len).min(START + self.disk.size()));
        let inside = end.saturating_sub(start) as usize;
        if inside as u64 != len {
            request.fill(0, &[IoSlice::new(&Buf::zeroed(len as usize))])?;
        }
        if inside == 0 {
            return Ok(());
        }
        match self.disk.read(start - START, inside).await? {
            data if data.len() == inside => request.fill(start - from, &[IoSlice::new(&data)]),
            _ => Err(Error::Short),
        }
    }

    async fn change(&self, request: &Request) -> Result<()> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let (offset, len) = (self.place(request)?, request.len());
        match request.op() {
            op::WRITE => {
                // Until there is room, the data stays in the writer's pages.
                let _permit = self.budget.admit(len as usize).await;
                self.disk.write(offset, request.data()?).await
            }
            op::WRITE_ZEROES if request.has(FLAG_NOUNMAP) => self.disk.erase(offset, len, Erase::Zero).await,
            op::WRITE_ZEROES | op::DISCARD => match self.disk.erase(offset, len, Erase::Unmap).await {
                // A discard is a hint.
                Err(Error::Unsupported) if request.op() == op::DISCARD => Ok(()),
                Err(Error::Unsupported) => self.disk.erase(offset, len, Erase::Zero).await,
                erased => erased,
            },
            _ => Err(Error::Unsupported),
        }
    }

    /// Filesystems take some other errors of a flush for success.
    async fn flush(&self) -> Result<()> {
        self.disk.flush().await.map_err(|_| Error::Os(Errno::IO))
    }
}
