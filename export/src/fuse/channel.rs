//! Messages to and from `/dev/fuse`.
//!
//! The kernel pins the pages that it copies a message to or from. If one is not mapped yet and the process has just
//! been killed, pinning fails and the kernel ends the request with an I/O error, where it would otherwise have waited
//! for the next engine. So every buffer is touched before the kernel sees it.

use std::cell::RefCell;
use std::hint::black_box;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use larder_io::{BLOCK, Buf, BufMut, MAX_TRANSFER};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, Result, readv, writev};
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::abi::{self, OutHeader, Request};

/// No machine has smaller pages.
const PAGE: usize = BLOCK as usize;
/// The header, and the longest read in separate blocks when it starts in the middle of one.
const MAX_PARTS: usize = 1 + MAX_TRANSFER / PAGE + 1;

thread_local! {
    /// Where a write's data lands. The kernel wants room for the longest on every read, so a thread's volumes share it.
    static LANDING: RefCell<Option<BufMut>> = const { RefCell::new(None) };
}

pub struct Channel(OwnedFd);

impl Channel {
    pub fn new(connection: OwnedFd) -> Self {
        Self(connection)
    }

    /// Takes the next request without waiting, and its data if it is a write.
    pub fn receive(&self) -> Result<(Request, Option<Buf>)> {
        LANDING.with_borrow_mut(|landing| {
            let mut request = Request::default();
            let data = landing.get_or_insert_with(mapped_buffer);
            let len = readv(&self.0, &mut [IoSliceMut::new(request.as_mut_bytes()), IoSliceMut::new(data)])?;
            if request.opcode != abi::opcode::WRITE {
                return Ok((request, None));
            }
            let len = len.saturating_sub(size_of::<Request>());
            // Only a write that fills most of the buffer may keep it: the budget counts its length, not the buffer's.
            let data = if len > MAX_TRANSFER / 2 {
                std::mem::replace(data, mapped_buffer()).freeze().slice(0..len)
            } else {
                Buf::copy_from(&data[..len])
            };
            Ok((request, Some(data)))
        })
    }

    pub fn reply(&self, unique: u64, result: Result<&[u8]>) {
        match result {
            Ok(body) => self.answer(unique, 0, &[IoSlice::new(body)]),
            Err(errno) => self.answer(unique, -errno.raw_os_error(), &[]),
        }
    }

    /// Replies with data that lies in several places. Returns false, having done nothing, if they are too many.
    pub fn reply_scattered(&self, unique: u64, parts: &[IoSlice<'_>]) -> bool {
        let fits = parts.len() < MAX_PARTS;
        if fits {
            self.answer(unique, 0, parts);
        }
        fits
    }

    pub fn notify(&self, code: i32, parts: &[IoSlice<'_>]) -> Result<()> {
        self.send(0, code, parts)
    }

    /// Whether the kernel has ended the connection.
    pub fn is_dead(&self) -> bool {
        let mut fds = [PollFd::new(&self.0, PollFlags::empty())];
        poll(&mut fds, Some(&Timespec::default())).is_ok() && fds[0].revents().contains(PollFlags::ERR)
    }

    fn answer(&self, unique: u64, error: i32, parts: &[IoSlice<'_>]) {
        match self.send(unique, error, parts) {
            // The request was aborted with its connection.
            Ok(()) | Err(Errno::NOENT | Errno::NODEV) => {}
            Err(error) => tracing::error!(%error, "the kernel refused a FUSE reply"),
        }
    }

    fn send(&self, unique: u64, error: i32, parts: &[IoSlice<'_>]) -> Result<()> {
        let len = size_of::<OutHeader>() + parts.iter().map(|part| touch(part)).sum::<usize>();
        let header = OutHeader { len: len as u32, error, unique };
        let mut message = SmallVec::<[IoSlice; MAX_PARTS]>::new();
        message.push(IoSlice::new(header.as_bytes()));
        message.extend_from_slice(parts);
        writev(&self.0, &message).map(drop)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn mapped_buffer() -> BufMut {
    let mut buffer = BufMut::new(MAX_TRANSFER);
    buffer.iter_mut().step_by(PAGE).for_each(|byte| *byte = 0);
    buffer
}

/// Maps every page of `bytes`, and returns their number.
fn touch(bytes: &[u8]) -> usize {
    black_box(bytes.iter().step_by(PAGE).chain(bytes.last()).fold(0, |all, byte| all | byte));
    bytes.len()
}
