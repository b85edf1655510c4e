//! Requests to the kernel, and the buffers and files that they keep alive.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFlags, eventfd};
use rustix::io::Errno;
use slab::Slab;

use super::executor::current;
use super::portable::Portable;
use super::ring::Ring;
use crate::{Buf, BufMut, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring.
    Ring,
    /// `poll` and a pool of threads.
    Portable,
    /// No I/O at all, and a clock that jumps to the next timer whenever every task waits. A run is then repeatable.
    Simulated,
}

/// Why this process cannot use io_uring, if it cannot.
pub fn ring_unavailable() -> Option<io::Error> {
    Doorbell::new().and_then(|doorbell| Ring::new(Arc::new(doorbell))).err()
}

/// Ends a reactor's sleep from another thread.
pub(super) struct Doorbell(pub(super) OwnedFd);

impl Doorbell {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub(super) fn ring(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub(super) fn clear(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

#[derive(Clone, Copy)]
pub(super) enum Call {
    Read { fd: RawFd, offset: u64, into: *mut u8, len: u32 },
    Write { fd: RawFd, offset: u64, from: *const u8, len: u32 },
    Sync { fd: RawFd },
    Poll { fd: RawFd, events: PollFlags },
}

pub(super) type Outcome = std::result::Result<usize, Errno>;

pub(super) trait Driver {
    /// Queues a call. Exactly one completion with `key` follows.
    ///
    /// # Safety
    ///
    /// Until then the call's memory must stay valid and otherwise unused, and its descriptor open. A poll's descriptor
    /// may close once the poll is cancelled.
    unsafe fn submit(&mut self, key: usize, call: Call);

    /// Hastens the completion of a poll.
    fn cancel_poll(&mut self, key: usize);

    /// Keeps so many abandoned calls, which may never end, from holding up others.
    fn allow_for_stuck(&mut self, _calls: u32) {}

    /// Starts what is queued, and waits up to `wait` (`None`: without limit) for a completion or the doorbell.
    fn enter(&mut self, wait: Option<Duration>);

    fn completions(&mut self, each: &mut dyn FnMut(usize, Outcome));
}

/// What a call points at.
#[derive(Default)]
struct Held {
    _file: Option<Arc<File>>,
    _source: Option<Buf>,
    target: Option<BufMut>,
}

enum State {
    Waiting(Option<Waker>),
    Abandoned,
    Done(Outcome),
}

struct Entry {
    state: State,
    held: Held,
}

pub(super) struct Reactor {
    pub(super) driver: RefCell<Box<dyn Driver>>,
    calls: RefCell<Slab<Entry>>,
    /// Whether a call on a file has been abandoned since the driver last heard of them.
    has_abandoned: Cell<bool>,
}

impl Reactor {
    pub(super) fn new(backend: Backend, doorbell: Arc<Doorbell>) -> Self {
        let driver: Box<dyn Driver> = match (backend == Backend::Ring).then(|| Ring::new(doorbell.clone())) {
            Some(Ok(ring)) => Box::new(ring),
            _ => Box::new(Portable::new(doorbell)),
        };
        Self { driver: RefCell::new(driver), calls: RefCell::default(), has_abandoned: Cell::new(false) }
    }

    pub(super) fn enter(&self, wait: Option<Duration>) {
        if self.has_abandoned.take() {
            self.driver.borrow_mut().allow_for_stuck(self.abandoned() as u32);
        }
        self.driver.borrow_mut().enter(wait);
    }

    fn abandoned(&self) -> usize {
        self.calls.borrow().iter().filter(|(_, entry)| matches!(entry.state, State::Abandoned)).count()
    }

    pub(super) fn reap(&self) {
        let mut calls = self.calls.borrow_mut();
        self.driver.borrow_mut().completions(&mut |key, outcome| match std::mem::replace(
            &mut calls[key].state,
            State::Done(outcome),
        ) {
            State::Waiting(Some(waker)) => waker.wake(),
            State::Abandoned => drop(calls.remove(key)),
            State::Waiting(None) | State::Done(_) => {}
        });
    }

    /// Waits for abandoned calls, so that their files are closed when the executor returns.
    pub(super) fn drain(&self) {
        while self.abandoned() > 0 {
            self.enter(None);
            self.reap();
        }
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        // The kernel may still write to the buffer of a call that has not completed.
        self.calls.get_mut().drain().filter(|entry| !matches!(entry.state, State::Done(_))).for_each(std::mem::forget);
    }
}

/// The caller's side of a call. Dropping it leaves the call's buffers with the reactor until the kernel is done.
struct Ticket {
    reactor: Rc<Reactor>,
    key: Option<usize>,
    is_poll: bool,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut calls = self.reactor.calls.borrow_mut();
        if let State::Done(_) = std::mem::replace(&mut calls[key].state, State::Abandoned) {
            calls.remove(key);
        } else if self.is_poll {
            self.reactor.driver.borrow_mut().cancel_poll(key);
        } else {
            self.reactor.has_abandoned.set(true);
        }
    }
}

/// `held` must own all that `call` points at, apart from a poll's descriptor.
async fn perform(call: Call, held: Held) -> (Outcome, Held) {
    let reactor = current().reactor.clone();
    let key = reactor.calls.borrow_mut().insert(Entry { state: State::Waiting(None), held });
    // SAFETY: the entry owns the call's memory and file, and is removed only after the completion. A poll's
    // descriptor is borrowed by the caller's future, whose drop cancels the poll.
    unsafe { reactor.driver.borrow_mut().submit(key, call) };
    let mut ticket = Ticket { reactor, key: Some(key), is_poll: matches!(call, Call::Poll { .. }) };
    poll_fn(|cx| {
        let mut calls = ticket.reactor.calls.borrow_mut();
        if let State::Done(outcome) = calls[key].state {
            ticket.key = None;
            return Poll::Ready((outcome, calls.remove(key).held));
        }
        calls[key].state = State::Waiting(Some(cx.waker().clone()));
        Poll::Pending
    })
    .await
}

fn capped(len: usize) -> u32 {
    u32::try_from(len).unwrap_or(1 << 30)
}

/// Reads into `buf` from its byte `skip` on, and returns how many bytes came.
pub(crate) async fn read_at(file: &Arc<File>, offset: u64, mut buf: BufMut, skip: usize) -> Result<(usize, BufMut)> {
    let rest = &mut buf[skip..];
    let call = Call::Read { fd: file.as_raw_fd(), offset, into: rest.as_mut_ptr(), len: capped(rest.len()) };
    let (outcome, held) = perform(call, Held { _file: Some(file.clone()), target: Some(buf), _source: None }).await;
    Ok((outcome?, held.target.expect("a read gets its buffer back")))
}

pub(crate) async fn write_at(file: &Arc<File>, offset: u64, data: Buf) -> Result<usize> {
    let call = Call::Write { fd: file.as_raw_fd(), offset, from: data.as_ptr(), len: capped(data.len()) };
    Ok(perform(call, Held { _file: Some(file.clone()), _source: Some(data), target: None }).await.0?)
}

pub(crate) async fn sync_data(file: &Arc<File>) -> Result<()> {
    perform(Call::Sync { fd: file.as_raw_fd() }, Held { _file: Some(file.clone()), ..Held::default() }).await.0?;
    Ok(())
}

async fn ready(fd: impl AsFd, events: PollFlags) -> Result<()> {
    perform(Call::Poll { fd: fd.as_fd().as_raw_fd(), events }, Held::default()).await.0?;
    Ok(())
}

/// Waits until a read of `fd` would give data, its end or an error.
pub async fn readable(fd: impl AsFd) -> Result<()> {
    ready(fd, PollFlags::IN).await
}

/// Waits until a write to `fd` would take data or give an error.
pub async fn writable(fd: impl AsFd) -> Result<()> {
    ready(fd, PollFlags::OUT).await
}
