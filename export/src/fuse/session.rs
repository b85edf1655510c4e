//! Answers the kernel's requests about the one file from a [`Disk`].

use std::cell::Cell;
use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;

use larder_io::{Budget, Buf, Disk, Erase, Error, MAX_TRANSFER, check_range, readable, spawn, yield_now};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, FallocateIn, Request, TransferIn, notify, opcode};
use super::channel::Channel;
use super::courtesy;
use super::tree::{self, FILE_NODE};
use crate::flight::{Flight, Ticket, Turn};

pub struct Session {
    pub channel: Channel,
    pub disk: Rc<dyn Disk>,
    pub flight: Flight,
    read_only: bool,
    budget: Budget,
    closing: Cell<bool>,
}

/// A request that has to wait for the disk.
enum Work {
    Read { offset: u64, len: usize },
    Write { offset: u64, data: Buf },
    Erase { offset: u64, len: u64, how: Erase },
    Flush,
}

impl Session {
    pub fn new(channel: Channel, disk: Rc<dyn Disk>, read_only: bool) -> Rc<Self> {
        let ((flight, closing), budget) = (Default::default(), disk.budget());
        Rc::new(Self { channel, disk, flight, read_only, budget, closing })
    }

    /// Serves until the connection ends or [`close`](Self::close) is called.
    pub async fn serve(self: Rc<Self>) {
        let mut turn = Turn::short();
        while !self.closing.get() {
            let outcome = match self.channel.receive() {
                Ok((request, data)) => {
                    courtesy::note_request(self.channel.as_fd().as_raw_fd());
                    let bytes = self.dispatch(&request, data).await;
                    if turn.is_over_after(bytes) {
                        yield_now().await;
                    }
                    continue;
                }
                Err(Errno::AGAIN) => {
                    courtesy::note_empty_queue();
                    turn = Turn::short();
                    readable(&self.channel).await
                }
                Err(Errno::NODEV | Errno::CONNABORTED) => return,
                Err(errno) => Err(errno.into()),
            };
            if let Err(error) = outcome {
                // Giving up would leave the device hanging.
                tracing::error!(%error, "cannot take a FUSE request");
                larder_io::sleep(std::time::Duration::from_millis(100)).await;
            }
        }
    }

    /// Takes no more requests, and answers every one that it has taken.
    pub async fn close(&self) {
        self.closing.set(true);
        self.flight.landed().await;
    }

    /// Raises the size that the kernel has for the file to the disk's.
    ///
    /// The kernel takes no size from attributes once it has one, but does from a byte stored past the end. That byte is
    /// dropped unread.
    pub fn announce_size(&self) -> rustix::io::Result<()> {
        let Some(offset) = self.disk.size().checked_sub(1) else { return Ok(()) };
        let store = abi::StoreOut { node: FILE_NODE, offset, size: 1, unused: 0 };
        self.channel.notify(notify::STORE, &[IoSlice::new(store.as_bytes()), IoSlice::new(&[0])])?;
        let everything = abi::InvalInodeOut { node: FILE_NODE, offset: 0, len: 0 };
        self.channel.notify(notify::INVAL_INODE, &[IoSlice::new(everything.as_bytes())])
    }

    /// Answers a request or sets it going, and returns the bytes that it moves.
    async fn dispatch(self: &Rc<Self>, request: &Request, data: Option<Buf>) -> usize {
        let unique = request.unique;
        let work = match self.parse(request, data) {
            Ok(Some(work)) => work,
            Ok(None) => {
                tree::answer(&self.channel, request, self.disk.size());
                return 0;
            }
            Err(error) => {
                self.channel.reply(unique, Err(error.errno()));
                return 0;
            }
        };
        match work {
            Work::Read { offset, len } => {
                let mut sent = false;
                self.disk.lend(offset, len, &mut |parts| {
                    sent = self.channel.reply_scattered(unique, parts);
                    courtesy::after_reply();
                });
                if !sent {
                    spawn(self.clone().perform(unique, work, self.flight.enter(1), None));
                }
                len
            }
            Work::Write { ref data, .. } => {
                // A write already holds its memory, so the requests behind it wait in the kernel until it has room.
                let (len, ticket) = (data.len(), self.flight.enter(1));
                let permit = self.budget.admit(len).await;
                spawn(self.clone().perform(unique, work, ticket, Some(permit)));
                len
            }
            Work::Erase { .. } | Work::Flush => {
                spawn(self.clone().perform(unique, work, self.flight.enter(1), None));
                0
            }
        }
    }

    /// Returns `None` for a request that is not about the file's data.
    fn parse(&self, request: &Request, data: Option<Buf>) -> larder_io::Result<Option<Work>> {
        let check = |offset, len| check_range(self.disk.size(), offset, len);
        Ok(Some(match (request.opcode, data) {
            (opcode::READ, _) => {
                let TransferIn { offset, size, .. } = request.body();
                check(offset, size.into())?;
                if size as usize > MAX_TRANSFER {
                    return Err(Error::BadRange { offset, len: size.into() });
                }
                Work::Read { offset, len: size as usize }
            }
            (opcode::WRITE | opcode::FALLOCATE, _) if self.read_only => return Err(Error::ReadOnly),
            (opcode::WRITE, Some(data)) => {
                let TransferIn { offset, .. } = request.body();
                check(offset, data.len() as u64)?;
                Work::Write { offset, data }
            }
            (opcode::FALLOCATE, _) => {
                let FallocateIn { offset, length: len, mode, .. } = request.body();
                check(offset, len)?;
                // The loop driver punches holes to write zeroes too, so a hole that cannot be made must be refused.
                match FallocateFlags::from_bits_retain(mode) - FallocateFlags::KEEP_SIZE {
                    FallocateFlags::PUNCH_HOLE => Work::Erase { offset, len, how: Erase::Unmap },
                    FallocateFlags::ZERO_RANGE => Work::Erase { offset, len, how: Erase::Zero },
                    _ => return Err(Error::Unsupported),
                }
            }
            (opcode::FSYNC, _) => Work::Flush,
            _ => return Ok(None),
        }))
    }

    async fn perform(self: Rc<Self>, unique: u64, work: Work, _ticket: Ticket, _permit: Option<larder_io::Permit>) {
        let reply = |result: larder_io::Result<&[u8]>| self.channel.reply(unique, result.map_err(Error::errno));
        match work {
            Work::Read { offset, len } => {
                let _permit = self.budget.admit(len).await;
                match self.disk.read(offset, len).await {
                    Ok(data) if data.len() == len => reply(Ok(&data)),
                    // The loop driver would make up the rest with zeroes.
                    Ok(_) => reply(Err(Error::Short)),
                    Err(error) => reply(Err(error)),
                }
            }
            Work::Write { offset, data } => {
                let written = abi::WriteOut { size: data.len() as u32, unused: 0 };
                reply(self.disk.write(offset, data).await.map(|()| written.as_bytes()));
            }
            Work::Erase { offset, len, how } => reply(self.disk.erase(offset, len, how).await.map(|()| &[][..])),
            // The loop driver takes some other errors of a flush for success.
            Work::Flush => reply(self.disk.flush().await.map(|()| &[][..]).map_err(|_| Error::Os(Errno::IO))),
        }
    }
}
