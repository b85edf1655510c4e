//! The backend for runtimes that block io_uring: `poll` for readiness, and threads for files.

use std::os::fd::{BorrowedFd, RawFd};
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, pread, pwrite};

use super::blocking::detach;
use super::reactor::{Call, Doorbell, Driver, Outcome};

pub(super) struct Portable {
    polls: Vec<(usize, RawFd, PollFlags)>,
    done: Arc<Mutex<Vec<(usize, Outcome)>>>,
    doorbell: Arc<Doorbell>,
}

impl Portable {
    pub(super) fn new(doorbell: Arc<Doorbell>) -> Self {
        Self { polls: Vec::new(), done: Arc::default(), doorbell }
    }
}

struct FileCall(Call);

// SAFETY: the submitter leaves the call's memory alone until the completion, which the other thread posts last.
unsafe impl Send for FileCall {}

impl FileCall {
    /// # Safety
    ///
    /// As for [`Driver::submit`].
    unsafe fn run(self) -> Outcome {
        // SAFETY: the caller keeps the descriptor open, and the memory valid and otherwise unused.
        unsafe {
            match self.0 {
                Call::Read { fd, offset, into, len } => {
                    pread(BorrowedFd::borrow_raw(fd), slice::from_raw_parts_mut(into, len as usize), offset)
                }
                Call::Write { fd, offset, from, len } => {
                    pwrite(BorrowedFd::borrow_raw(fd), slice::from_raw_parts(from, len as usize), offset)
                }
                Call::Sync { fd } => rustix::fs::fdatasync(BorrowedFd::borrow_raw(fd)).map(|()| 0),
                Call::Poll { .. } => Err(Errno::INVAL),
            }
        }
    }
}

impl Driver for Portable {
    unsafe fn submit(&mut self, key: usize, call: Call) {
        if let Call::Poll { fd, events } = call {
            return self.polls.push((key, fd, events));
        }
        let (call, done, doorbell) = (FileCall(call), self.done.clone(), self.doorbell.clone());
        detach(move || {
            // SAFETY: the completion is posted only after this.
            let outcome = unsafe { call.run() };
            done.lock().push((key, outcome));
            doorbell.ring();
        });
    }

    fn cancel_poll(&mut self, key: usize) {
        if let Some(index) = self.polls.iter().position(|&(other, ..)| other == key) {
            self.polls.swap_remove(index);
            self.done.lock().push((key, Err(Errno::CANCELED)));
        }
    }

    fn enter(&mut self, wait: Option<Duration>) {
        let wait = if self.done.lock().is_empty() { wait } else { Some(Duration::ZERO) };
        // SAFETY: a poll is cancelled, and so leaves the list, before its descriptor closes.
        let watch = |&(_, fd, events)| PollFd::from_borrowed_fd(unsafe { BorrowedFd::borrow_raw(fd) }, events);
        let mut fds: Vec<_> = self.polls.iter().map(watch).collect();
        fds.push(PollFd::new(&self.doorbell.0, PollFlags::IN));
        if poll(&mut fds, wait.and_then(|wait| Timespec::try_from(wait).ok()).as_ref()).is_err() {
            return;
        }
        let mut fired = fds.iter().map(|fd| !fd.revents().is_empty());
        let ready = self.polls.extract_if(.., |_| fired.next() == Some(true));
        self.done.lock().extend(ready.map(|(key, ..)| (key, Ok(0))));
        if fired.next() == Some(true) {
            self.doorbell.clear();
        }
    }

    fn completions(&mut self, each: &mut dyn FnMut(usize, Outcome)) {
        self.done.lock().drain(..).for_each(|(key, outcome)| each(key, outcome));
    }
}
