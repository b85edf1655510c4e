//! Reading and writing a client's socket.

use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::OwnedFd;

use larder_io::{readable, writable};
use rustix::io::Errno;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use zerocopy::{FromBytes, IntoBytes};

use super::protocol::Hangup;

/// Room for hundreds of reads, or a few small writes, from one system call.
const BUFFER: usize = 32 << 10;
/// What is at least this long goes straight to its place.
const UNBUFFERED: usize = BUFFER / 2;

pub struct Reader<'a> {
    socket: &'a OwnedFd,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    /// The last read emptied the socket, so trying again before waiting would be a wasted call.
    drained: bool,
}

impl<'a> Reader<'a> {
    pub fn new(socket: &'a OwnedFd) -> Self {
        Self { socket, buffer: vec![0; BUFFER].into(), unread: 0..0, drained: false }
    }

    pub async fn value<T: FromBytes + IntoBytes>(&mut self) -> Result<T, Hangup> {
        let mut value = T::new_zeroed();
        self.fill(value.as_mut_bytes()).await?;
        Ok(value)
    }

    pub async fn fill(&mut self, mut target: &mut [u8]) -> Result<(), Hangup> {
        while !target.is_empty() {
            let count = if self.unread.is_empty() && target.len() >= UNBUFFERED {
                receive(self.socket, target, &mut self.drained).await?
            } else {
                let bytes = self.take(target.len()).await?;
                target[..bytes.len()].copy_from_slice(bytes);
                bytes.len()
            };
            target = &mut target[count..];
        }
        Ok(())
    }

    pub async fn skip(&mut self, mut len: usize) -> Result<(), Hangup> {
        while len > 0 {
            len -= self.take(len).await?.len();
        }
        Ok(())
    }

    /// Between one and `most` bytes.
    async fn take(&mut self, most: usize) -> Result<&[u8], Hangup> {
        if self.unread.is_empty() {
            self.unread = 0..receive(self.socket, &mut self.buffer, &mut self.drained).await?;
        }
        let start = self.unread.start;
        self.unread.start += most.min(self.unread.len());
        Ok(&self.buffer[start..self.unread.start])
    }
}

async fn receive(socket: &OwnedFd, target: &mut [u8], drained: &mut bool) -> Result<usize, Hangup> {
    loop {
        if *drained {
            readable(socket).await.map_err(|_| Hangup::Left)?;
        }
        match rustix::io::read(socket, &mut *target) {
            Err(Errno::AGAIN | Errno::INTR) => *drained = true,
            Ok(0) | Err(_) => return Err(Hangup::Left),
            Ok(count) => {
                *drained = count < target.len();
                return Ok(count);
            }
        }
    }
}

/// Sends what the socket takes without waiting, which may be nothing.
pub fn send_some(socket: &OwnedFd, parts: &[IoSlice<'_>]) -> Result<usize, Hangup> {
    match sendmsg(socket, parts, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL) {
        Ok(count) => Ok(count),
        Err(Errno::AGAIN | Errno::INTR) => Ok(0),
        Err(_) => Err(Hangup::Left),
    }
}

pub async fn send_all(socket: &OwnedFd, mut bytes: &[u8]) -> Result<(), Hangup> {
    loop {
        bytes = &bytes[send_some(socket, &[IoSlice::new(bytes)])?..];
        if bytes.is_empty() {
            return Ok(());
        }
        until_writable(socket).await?;
    }
}

pub async fn until_writable(socket: &OwnedFd) -> Result<(), Hangup> {
    writable(socket).await.map_err(|_| Hangup::Left)
}
