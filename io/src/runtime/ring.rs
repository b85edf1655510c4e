//! The io_uring backend: one system call starts a round's requests and waits for the next event.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::reactor::{Call, Doorbell, Driver, Outcome};

const ENTRIES: u32 = 256;
const COMPLETIONS: u32 = 2048;
const DOORBELL: u64 = u64::MAX;
/// Marks a request whose outcome nobody needs.
const UNHEEDED: u64 = u64::MAX - 1;

pub(super) struct Ring {
    ring: IoUring,
    /// Requests that are not in the submission queue yet, in order.
    backlog: VecDeque<squeue::Entry>,
    doorbell: Arc<Doorbell>,
}

impl Ring {
    pub(super) fn new(doorbell: Arc<Doorbell>) -> io::Result<Self> {
        // Cooperative task running (Linux 5.19) spares the thread an interrupt for each completion.
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_coop_taskrun()
            .build(ENTRIES)
            .or_else(|_| IoUring::builder().setup_cqsize(COMPLETIONS).build(ENTRIES))?;
        if !ring.params().is_feature_ext_arg() {
            return Err(io::Error::other("this kernel's io_uring is older than Linux 5.11"));
        }
        let mut ring = Self { ring, backlog: VecDeque::with_capacity(ENTRIES as usize), doorbell };
        ring.backlog.push_back(listen(&ring.doorbell));
        Ok(ring)
    }
}

fn listen(doorbell: &Doorbell) -> squeue::Entry {
    opcode::PollAdd::new(Fd(doorbell.0.as_raw_fd()), PollFlags::IN.bits().into()).build().user_data(DOORBELL)
}

impl Driver for Ring {
    unsafe fn submit(&mut self, key: usize, call: Call) {
        let entry = match call {
            Call::Read { fd, offset, into, len } => opcode::Read::new(Fd(fd), into, len).offset(offset).build(),
            Call::Write { fd, offset, from, len } => opcode::Write::new(Fd(fd), from, len).offset(offset).build(),
            Call::Sync { fd } => opcode::Fsync::new(Fd(fd)).flags(FsyncFlags::DATASYNC).build(),
            Call::Poll { fd, events } => opcode::PollAdd::new(Fd(fd), events.bits().into()).build(),
        };
        self.backlog.push_back(entry.user_data(key as u64));
    }

    fn cancel_poll(&mut self, key: usize) {
        // If the key is reused first, its new request is behind this one in the queue, and so is not hit.
        self.backlog.push_back(opcode::PollRemove::new(key as u64).build().user_data(UNHEEDED));
    }

    /// The kernel has a few threads for calls that must block, and a disk that hangs would otherwise take them all.
    fn allow_for_stuck(&mut self, calls: u32) {
        let usual = 4 * std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        let _ = self.ring.submitter().register_iowq_max_workers(&mut [usual.min(ENTRIES) + calls, 0]);
        // Only a new request makes it start another thread for those that are waiting.
        self.backlog.push_back(opcode::Nop::new().build().flags(squeue::Flags::ASYNC).user_data(UNHEEDED));
    }

    fn enter(&mut self, wait: Option<Duration>) {
        let mut queue = self.ring.submission();
        // SAFETY: `submit`'s caller keeps each request's memory and descriptor until its completion.
        while self.backlog.front().is_some_and(|entry| unsafe { queue.push(entry) }.is_ok()) {
            self.backlog.pop_front();
        }
        let nothing_to_do = queue.is_empty() && !queue.cq_overflow();
        drop(queue);
        // Interruptions, time-outs and a busy kernel all leave the queue as it is, for the next turn.
        let _ = match if self.backlog.is_empty() { wait } else { Some(Duration::ZERO) } {
            Some(Duration::ZERO) if nothing_to_do => return,
            Some(Duration::ZERO) => self.ring.submit(),
            Some(limit) => {
                self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(limit)))
            }
            None => self.ring.submit_and_wait(1),
        };
    }

    fn completions(&mut self, each: &mut dyn FnMut(usize, Outcome)) {
        for completion in self.ring.completion() {
            let result = completion.result();
            match completion.user_data() {
                UNHEEDED => {}
                DOORBELL => {
                    self.doorbell.clear();
                    self.backlog.push_back(listen(&self.doorbell));
                }
                key => each(key as usize, usize::try_from(result).map_err(|_| Errno::from_raw_os_error(-result))),
            }
        }
    }
}
