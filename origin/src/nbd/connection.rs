//! Moves requests and replies over one socket, many to a system call.

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use larder_io::{Buf, BufMut, Error, now, readable, sleep, timeout, writable, yield_now};
use rustix::io::Errno;
use rustix::net::{SendFlags, Shutdown};
use zerocopy::{FromBytes, IntoBytes};

use super::link::Link;
use super::requests::Distrust;
use super::wire::{Change, Command, REPLY_MAGIC, ReplyHeader};

/// Holds the replies to 32 reads of 4 KiB.
const BATCH: usize = 132 << 10;
/// Longer payloads go to and from the socket without a copy.
const COPY_LIMIT: usize = 32 << 10;

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
pub enum Ended {
    #[error("the server closed the connection")]
    Closed,
    #[error("the server sent something that is not a reply")]
    BadMagic,
    #[error("the server did not answer in time")]
    Silent,
    #[error(transparent)]
    Distrust(#[from] Distrust),
    #[error(transparent)]
    Socket(#[from] Error),
}

type Result<T> = std::result::Result<T, Ended>;

pub async fn serve(link: &Link, socket: &OwnedFd) -> Ended {
    let (sending, receiving, watching) = (pin!(send(link, socket)), pin!(receive(link, socket)), pin!(watch(link)));
    let moving = pin!(async { select(receiving, sending).await.factor_first().0 });
    let Err(ended) = select(moving, watching).await.factor_first().0;
    ended
}

/// Waits for the server to finish with a connection, which it shows by closing it. Otherwise a write that it still
/// holds could land on top of a newer one from the next connection.
pub async fn retire(socket: &OwnedFd, limit: Duration) {
    let _ = rustix::net::shutdown(socket, Shutdown::Write);
    let mut scrap = BufMut::new(BATCH);
    let drain = async {
        while read_some(socket, &mut scrap).await.is_ok() {
            yield_now().await;
        }
    };
    if timeout(limit, drain).await.is_none() {
        // The kernel must not go on delivering old writes after the socket is closed.
        let _ = rustix::net::sockopt::set_socket_linger(socket, Some(Duration::ZERO));
    }
}

/// Best effort: the server copes with a client that just leaves.
pub fn say_goodbye(socket: &OwnedFd) {
    let _ = rustix::net::send(socket, Command::Disconnect.header(0).as_bytes(), SendFlags::NOSIGNAL);
}

async fn send(link: &Link, socket: &OwnedFd) -> Result<Infallible> {
    let mut batch = Vec::new();
    loop {
        let mut long_payload = None;
        let started = now();
        while batch.len() < BATCH && long_payload.is_none() {
            let Some((cookie, command)) = link.requests.borrow_mut().next_to_send(started) else { break };
            batch.extend_from_slice(command.header(cookie).as_bytes());
            match command {
                Command::Change(Change::Write { data, .. }) if data.len() > COPY_LIMIT => long_payload = Some(data),
                Command::Change(Change::Write { data, .. }) => batch.extend_from_slice(&data),
                _ => {}
            }
        }
        if batch.is_empty() {
            link.work.wait().await;
            continue;
        }
        write_all(socket, &batch).await?;
        batch.clear();
        if let Some(data) = long_payload {
            write_all(socket, &data).await?;
        }
    }
}

async fn write_all(socket: &OwnedFd, mut bytes: &[u8]) -> Result<()> {
    while !bytes.is_empty() {
        match rustix::net::send(socket, bytes, SendFlags::NOSIGNAL) {
            Ok(sent) => bytes = &bytes[sent..],
            Err(Errno::AGAIN | Errno::INTR) => writable(socket).await?,
            Err(errno) => return Err(Error::Os(errno).into()),
        }
    }
    Ok(())
}

async fn receive(link: &Link, socket: &OwnedFd) -> Result<Infallible> {
    let mut inbox = Inbox { socket, bytes: BufMut::new(BATCH), start: 0, end: 0 };
    loop {
        let header = inbox.header().await?;
        if header.magic != REPLY_MAGIC {
            return Err(Ended::BadMagic);
        }
        let (cookie, code) = (header.cookie.get(), header.error.get());
        let payload_len = link.requests.borrow().payload_len(cookie)?;
        let data = match payload_len {
            Some(len) if code == 0 => Some(inbox.payload(len).await?),
            _ => None,
        };
        let mut requests = link.requests.borrow_mut();
        requests.answer(cookie, code, data)?;
        if requests.may_send() {
            link.work.notify();
        }
    }
}

struct Inbox<'a> {
    socket: &'a OwnedFd,
    bytes: BufMut,
    start: usize,
    end: usize,
}

impl Inbox<'_> {
    async fn header(&mut self) -> Result<ReplyHeader> {
        let bytes = self.take(size_of::<ReplyHeader>()).await?;
        ReplyHeader::read_from_bytes(bytes).map_err(|_| Ended::BadMagic)
    }

    async fn payload(&mut self, len: usize) -> Result<Buf> {
        if len <= COPY_LIMIT {
            return Ok(Buf::copy_from(self.take(len).await?));
        }
        let mut data = BufMut::new(len);
        let mut filled = len.min(self.end - self.start);
        data[..filled].copy_from_slice(self.take(filled).await?);
        while filled < len {
            filled += read_some(self.socket, &mut data[filled..]).await?;
        }
        Ok(data.freeze())
    }

    async fn take(&mut self, len: usize) -> Result<&[u8]> {
        while self.end - self.start < len {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            // The socket is usually empty by now. Waiting first saves a call, and lets the callers run.
            readable(self.socket).await?;
            self.end += read_some(self.socket, &mut self.bytes[self.end..]).await?;
        }
        self.start += len;
        Ok(&self.bytes[self.start - len..self.start])
    }
}

async fn read_some(socket: &OwnedFd, into: &mut [u8]) -> Result<usize> {
    loop {
        match rustix::io::read(socket, &mut *into) {
            Ok(0) => return Err(Ended::Closed),
            Ok(len) => return Ok(len),
            Err(Errno::AGAIN | Errno::INTR) => readable(socket).await?,
            Err(errno) => return Err(Error::Os(errno).into()),
        }
    }
}

/// One timer for all requests, and none for an idle volume.
async fn watch(link: &Link) -> Result<Infallible> {
    loop {
        link.work.wait_until(|| !link.requests.borrow().is_quiet()).await;
        sleep(link.patience.reply / 8).await;
        let mut requests = link.requests.borrow_mut();
        if requests.oldest_unanswered().is_some_and(|sent| now().duration_since(sent) > link.patience.reply) {
            return Err(Ended::Silent);
        }
        requests.flush_in_background(now());
        link.work.notify();
    }
}
