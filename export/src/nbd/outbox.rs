//! The replies that wait for one client's socket, sent many to a system call.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::IoSlice;
use std::os::fd::OwnedFd;

use larder_io::{Buf, BufMut, Event};
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::protocol::{Cookie, Failure, Hangup, ReplyHeader};
use super::stream::{send_some, until_writable};
use crate::flight::Ticket;

/// Slices in one system call.
const BATCH: usize = 128;
/// From this length on, a system call of its own costs less than a copy.
const WORTH_A_CALL: usize = 32 << 10;

/// Bytes for the socket, which count against the connection's window until they are sent.
struct Parcel {
    header: Option<ReplyHeader>,
    data: Option<Buf>,
    _room: Ticket,
}

impl Parcel {
    fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.header.as_ref().map(IntoBytes::as_bytes).into_iter().chain(self.data.as_deref())
    }
}

#[derive(Default)]
pub struct Outbox {
    queue: RefCell<VecDeque<Parcel>>,
    /// How much of the first parcel has been sent.
    sent: Cell<usize>,
    /// Replies that must wait because a long one is in the middle of being queued. `None` at other times.
    deferred: RefCell<Option<Vec<Parcel>>>,
    filled: Event,
}

impl Outbox {
    pub fn push(&self, cookie: Cookie, result: Result<Option<Buf>, Failure>, room: Ticket) {
        let header = ReplyHeader::new(cookie, result.as_ref().map(drop).map_err(|failure| *failure));
        let parcel = Parcel { header: Some(header), data: result.ok().flatten(), _room: room };
        match &mut *self.deferred.borrow_mut() {
            Some(deferred) => deferred.push(parcel),
            None => self.enqueue(parcel),
        }
    }

    /// Replies with borrowed data, copying only what cannot be sent at once.
    ///
    /// The sender is not woken: it shares a task with the only caller, who is never in the middle of a long reply.
    pub fn push_lent(&self, socket: &OwnedFd, cookie: Cookie, parts: &[IoSlice<'_>], room: Ticket) {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let header = ReplyHeader::new(cookie, Ok(()));
        let mut sent = 0;
        if len >= WORTH_A_CALL && self.send_ready(socket).is_ok_and(|all| all) {
            let mut message = SmallVec::<[IoSlice; BATCH]>::new();
            message.push(IoSlice::new(header.as_bytes()));
            message.extend(parts.iter().copied().take(BATCH - 1));
            // The sender will meet a broken socket again.
            sent = send_some(socket, &message).unwrap_or(0);
        }
        let (header, data_sent) = match sent.checked_sub(size_of::<ReplyHeader>()) {
            Some(data_sent) if data_sent == len => return,
            Some(data_sent) => (None, data_sent),
            None => {
                self.sent.update(|earlier| earlier + sent);
                (Some(header), 0)
            }
        };
        self.queue.borrow_mut().push_back(Parcel { header, data: Some(gather(parts, data_sent)), _room: room });
    }

    /// Queues the first piece of a long reply. No other reply can follow until [`end_long`](Self::end_long).
    pub fn begin_long(&self, cookie: Cookie, data: Buf, room: Ticket) {
        self.push(cookie, Ok(Some(data)), room);
        self.deferred.replace(Some(Vec::new()));
    }

    pub fn continue_long(&self, data: Buf, room: Ticket) {
        self.enqueue(Parcel { header: None, data: Some(data), _room: room });
    }

    pub fn end_long(&self) {
        self.deferred.take().into_iter().flatten().for_each(|parcel| self.enqueue(parcel));
    }

    /// Sends replies as they come, until the socket breaks.
    pub async fn send_forever(&self, socket: &OwnedFd) -> Result<(), Hangup> {
        loop {
            self.filled.wait_until(|| !self.queue.borrow().is_empty()).await;
            if !self.send_ready(socket)? {
                until_writable(socket).await?;
            }
        }
    }

    /// Sends what the socket takes without waiting, and returns whether that was everything.
    fn send_ready(&self, socket: &OwnedFd) -> Result<bool, Hangup> {
        let mut queue = self.queue.borrow_mut();
        while !queue.is_empty() {
            let mut parts: SmallVec<[IoSlice; BATCH]> =
                queue.iter().flat_map(Parcel::parts).take(BATCH).map(IoSlice::new).collect();
            let offered: usize = parts.iter().map(|part| part.len()).sum();
            let mut unsent = &mut parts[..];
            IoSlice::advance_slices(&mut unsent, self.sent.get());
            let mut sent = self.sent.get() + send_some(socket, unsent)?;
            let socket_is_full = sent < offered;
            drop(parts);
            while let Some(rest) =
                queue.front().and_then(|first| sent.checked_sub(first.parts().map(<[u8]>::len).sum()))
            {
                queue.pop_front();
                sent = rest;
            }
            self.sent.set(sent);
            if socket_is_full {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn enqueue(&self, parcel: Parcel) {
        self.queue.borrow_mut().push_back(parcel);
        self.filled.notify();
    }
}

/// Copies all but the first `skip` bytes of `parts`.
fn gather(parts: &[IoSlice<'_>], mut skip: usize) -> Buf {
    let mut copy = BufMut::new(parts.iter().map(|part| part.len()).sum::<usize>() - skip);
    let mut filled = 0;
    for part in parts {
        let wanted = part.get(skip..).unwrap_or_default();
        skip = skip.saturating_sub(part.len());
        copy[filled..][..wanted.len()].copy_from_slice(wanted);
        filled += wanted.len();
    }
    copy.freeze()
}
