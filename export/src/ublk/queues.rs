//! Takes requests from a device's queues, and answers them.
//!
//! Each tag of each queue is either in the kernel, as a command that completes when a request comes, or here as a
//! [`Request`]. The commands are on a ring of the device's own, which the executor watches. The kernel takes them only
//! from the thread that sent the first.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::Duration;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};
use larder_io::{Buf, BufMut, Error, SECTOR, readable, sleep};
use rustix::io::{Errno, pwritev};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use super::abi::{self, Descriptor, DeviceInfo, QueueCommand};
use super::descriptors::Descriptors;

const RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
struct Slot {
    queue: u16,
    tag: u16,
}

pub struct Queues {
    /// It has room for a command of every tag.
    ring: RefCell<IoUring>,
    channel: File,
    descriptors: Vec<Descriptors>,
    /// Requests that were dropped with no answer.
    returned: RefCell<Vec<Slot>>,
}

/// Dropped with no answer, it is taken again.
pub struct Request {
    queues: Rc<Queues>,
    slot: Slot,
    descriptor: Descriptor,
    answered: bool,
}

impl Queues {
    /// Makes this thread the server of every queue.
    pub fn open(channel: File, info: &DeviceInfo) -> io::Result<Self> {
        let tags = u32::from(info.queues) * u32::from(info.depth);
        let ring = IoUring::builder().setup_coop_taskrun().setup_submit_all().build(tags)?;
        let mut queues = Self { ring: ring.into(), channel, descriptors: Vec::new(), returned: RefCell::default() };
        for queue in 0..info.queues {
            (0..info.depth).for_each(|tag| queues.push(abi::FETCH_REQ, Slot { queue, tag }, 0));
        }
        // Linux 6.12 cannot recover from a server that died with only some of its commands sent, or with the
        // descriptors mapped and none sent. So they go first, in one system call, which a kill does not cut short.
        let ring = queues.ring.get_mut();
        if without_admin(|| ring.submit())? != tags as usize {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        if let Some(refusal) = ring.completion().next() {
            return Err(io::Error::from_raw_os_error(-refusal.result()));
        }
        let map = |queue| Descriptors::map(&queues.channel, queue, info.depth);
        queues.descriptors = (0..info.queues).map(map).collect::<io::Result<_>>()?;
        Ok(queues)
    }

    /// Takes the next request without waiting.
    pub fn take(self: &Rc<Self>) -> Option<Request> {
        let slot = self.returned.borrow_mut().pop().or_else(|| self.arrived())?;
        let descriptor = self.descriptors[usize::from(slot.queue)].get(slot.tag);
        Some(Request { queues: self.clone(), slot, descriptor, answered: false })
    }

    fn arrived(&self) -> Option<Slot> {
        self.ring.borrow_mut().completion().find_map(|completion| {
            let key = completion.user_data();
            match -completion.result() {
                0 => return Some(Slot { queue: (key >> 16) as u16, tag: key as u16 }),
                // The device is being removed.
                libc::ENODEV => {}
                errno => tracing::error!(error = %Errno::from_raw_os_error(errno), "the kernel refused a ublk answer"),
            }
            None
        })
    }

    /// Hands the kernel the answers so far.
    pub async fn submit(&self) {
        while !self.try_submit() {
            // The kernel is short of memory. Giving up would leave the device hanging.
            sleep(RETRY).await;
        }
    }

    fn try_submit(&self) -> bool {
        let mut ring = self.ring.borrow_mut();
        ring.submission().is_empty() || (ring.submit().is_ok() && ring.submission().is_empty())
    }

    /// Submits the answers so far, and waits until there may be a request.
    pub async fn wait(&self) {
        self.submit().await;
        if !self.ring.borrow_mut().completion().is_empty() {
            return;
        }
        // SAFETY: the ring is open for as long as `self` is borrowed.
        let ring = unsafe { BorrowedFd::borrow_raw(self.ring.borrow().as_raw_fd()) };
        if let Err(error) = readable(ring).await {
            tracing::error!(%error, "cannot wait for a ublk request");
            sleep(RETRY).await;
        }
    }

    fn push(&self, op: u32, Slot { queue, tag }: Slot, result: i32) {
        let command = zerocopy::transmute!(QueueCommand { queue, tag, result, address: 0 });
        let entry = opcode::UringCmd16::new(Fd(self.channel.as_raw_fd()), op).cmd(command).build();
        let entry = entry.user_data(u64::from(queue) << 16 | u64::from(tag));
        // SAFETY: the command points at no memory, and the channel is open for as long as the ring.
        let pushed = unsafe { self.ring.borrow_mut().submission().push(&entry) };
        debug_assert!(pushed.is_ok(), "a tag has one command at a time");
    }
}

/// The kernel looks for no partition table on the disk of a server that seems unprivileged. One would be the tenant's
/// to forge, and a kill during the search would leave the device locked for good.
fn without_admin<T>(call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    // Capabilities belong to a thread.
    let held = capabilities(None)?;
    set_capabilities(None, CapabilitySets { effective: held.effective - CapabilitySet::SYS_ADMIN, ..held })?;
    let result = call();
    set_capabilities(None, held)?;
    result
}

impl Request {
    pub fn op(&self) -> u8 {
        self.descriptor.op_flags as u8
    }

    pub fn has(&self, flag: u32) -> bool {
        self.descriptor.op_flags & flag != 0
    }

    /// In the whole disk. A flush has none.
    pub fn offset(&self) -> u64 {
        self.descriptor.first_sector.saturating_mul(SECTOR)
    }

    pub fn len(&self) -> u64 {
        u64::from(self.descriptor.sectors) * SECTOR
    }

    /// Copies a write's data out of the kernel.
    pub fn data(&self) -> larder_io::Result<Buf> {
        let mut data = BufMut::new(self.len() as usize);
        let copied = self.queues.channel.read_at(&mut data, self.position())?;
        if copied == data.len() { Ok(data.freeze()) } else { Err(Error::Short) }
    }

    /// Copies `parts` into a read's pages, from its byte `skip` on.
    pub fn fill(&self, skip: u64, parts: &[IoSlice<'_>]) -> larder_io::Result<()> {
        let copied = pwritev(&self.queues.channel, parts, self.position() + skip)?;
        if copied == parts.iter().map(|part| part.len()).sum::<usize>() { Ok(()) } else { Err(Error::Short) }
    }

    /// The kernel hears of it at the next [`Queues::submit`].
    pub fn answer(mut self, result: larder_io::Result<()>) {
        let moved = if matches!(self.op(), abi::op::READ | abi::op::WRITE) { self.len() as i32 } else { 0 };
        let result = result.map_or_else(|error| -error.errno().raw_os_error(), |()| moved);
        self.queues.push(abi::COMMIT_AND_FETCH_REQ, self.slot, result);
        self.answered = true;
    }

    fn position(&self) -> u64 {
        abi::data_offset(self.slot.queue, self.slot.tag)
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        if !self.answered {
            self.queues.returned.borrow_mut().push(self.slot);
        }
    }
}
