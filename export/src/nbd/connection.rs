//! One client: its requests are taken in order, run concurrently, and answered as they end.

use std::cell::Cell;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{Either, select};
use futures_util::stream::FuturesOrdered;
use larder_io::{BLOCK, Buf, BufMut, Erase, MAX_TRANSFER, check_range, spawn, timeout, yield_now};
use rustix::net::{Shutdown, shutdown};

use super::handshake::negotiate;
use super::outbox::Outbox;
use super::protocol::{self, Cookie, Failure, Hangup, Request, command};
use super::stream::Reader;
use super::volume::{Volume, length, pieces, widened};
use crate::flight::{Flight, Ticket, Turn};

/// The most that a client can make the server hold: data on its way to the disk, and replies that it has not read.
const WINDOW: usize = 4 * MAX_TRANSFER;
const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// How long a client that is being disconnected has to read its last replies.
const LAST_REPLIES_TIME: Duration = Duration::from_secs(1);

struct Connection {
    socket: OwnedFd,
    volume: Rc<Volume>,
    outbox: Outbox,
    window: Flight,
    /// Requests that are with the disk.
    working: Flight,
}

enum Change {
    /// The last piece of a write, with those before it if there are any.
    Write(u64, Buf, Option<Rc<EarlierPieces>>),
    Trim(Range<u64>),
    Zero(Range<u64>, Erase),
    Nothing,
}

#[derive(Default)]
struct EarlierPieces {
    flight: Flight,
    failure: Cell<Option<larder_io::Error>>,
}

/// Serves a client until it leaves or the export closes, and until the disk has finished what it asked for.
pub async fn serve(socket: OwnedFd, volume: Rc<Volume>) {
    let (outbox, window, working) = Default::default();
    let this = Rc::new(Connection { socket, volume, outbox, window, working });
    let requests = async {
        if let Either::Right((Err(hangup), _)) = select(pin!(this.volume.until_closing()), pin!(this.receive())).await
            && !matches!(hangup, Hangup::Left)
        {
            tracing::warn!("ending an NBD connection: {hangup}");
        }
        this.working.landed().await;
        timeout(LAST_REPLIES_TIME, this.window.landed()).await;
    };
    // The sender is polled second, so the hits of a whole batch of requests go out together.
    select(pin!(requests), pin!(this.outbox.send_forever(&this.socket))).await;
    _ = shutdown(&this.socket, Shutdown::Both);
    this.working.landed().await;
}

impl Connection {
    async fn receive(self: &Rc<Self>) -> Result<(), Hangup> {
        let mut reader = Reader::new(&self.socket);
        timeout(HANDSHAKE_TIME, negotiate(&self.socket, &mut reader, &self.volume)).await.ok_or(Hangup::Slow)??;
        let mut turn = Turn::default();
        loop {
            let request: Request = reader.value().await?;
            if request.magic != protocol::REQUEST_MAGIC {
                return Err(Hangup::Malformed("a request with the wrong magic number"));
            }
            let (cookie, len) = (request.cookie, request.len.get());
            match (request.command.get(), self.check(&request)) {
                (command::DISCONNECT, _) => return Ok(()),
                (command::WRITE, _) if len > protocol::MAX_REQUEST => {
                    return Err(Hangup::Malformed("a write of more than 32 MiB"));
                }
                (kind, Err(failure)) => {
                    reader.skip(if kind == command::WRITE { len as usize } else { 0 }).await?;
                    self.outbox.push(cookie, Err(failure), self.room(0).await);
                }
                (command::READ, Ok(range)) => self.read(cookie, range).await?,
                (_, Ok(range)) => self.change(&request, range, &mut reader).await?,
            }
            if turn.is_over_after((len as usize).min(MAX_TRANSFER)) {
                yield_now().await;
            }
        }
    }

    /// Returns the bytes that a valid request is about.
    fn check(&self, request: &Request) -> Result<Range<u64>, Failure> {
        let (kind, offset, len) = (request.command.get(), request.offset.get(), request.len.get());
        let flags = command::FLAG_FUA | if kind == command::WRITE_ZEROES { command::FLAG_NO_HOLE } else { 0 };
        let range = offset.checked_add(len.into()).filter(|end| *end <= self.volume.disk.size()).map(|end| offset..end);
        match kind {
            _ if request.flags.get() & !flags != 0 => Err(Failure::Invalid),
            command::FLUSH => Ok(0..0),
            command::READ => range.filter(|_| len <= protocol::MAX_REQUEST).ok_or(Failure::Invalid),
            command::WRITE | command::WRITE_ZEROES | command::TRIM if self.volume.read_only => {
                Err(Failure::NotPermitted)
            }
            command::WRITE | command::WRITE_ZEROES => range.ok_or(Failure::NoSpace),
            command::TRIM => range.ok_or(Failure::Invalid),
            _ => Err(Failure::Invalid),
        }
    }

    /// Waits until the window has room for a buffer of `len` bytes. Even an empty request takes some.
    async fn room(&self, len: usize) -> Ticket {
        let weight = len.max(BLOCK as usize).next_power_of_two();
        self.window.at_most(WINDOW - weight).await;
        self.window.enter(weight)
    }

    async fn read(self: &Rc<Self>, cookie: Cookie, range: Range<u64>) -> Result<(), Hangup> {
        let len = length(&widened(&range));
        if len > MAX_TRANSFER {
            return self.read_long(cookie, range).await;
        }
        let mut room = Some(self.room(len).await);
        let disk = &self.volume.disk;
        if !range.is_empty() && check_range(disk.size(), range.start, length(&range) as u64).is_ok() {
            disk.lend(range.start, len, &mut |parts| {
                room.take().into_iter().for_each(|room| self.outbox.push_lent(&self.socket, cookie, parts, room));
            });
        }
        if let Some(room) = room {
            let (this, working) = (self.clone(), self.working.enter(1));
            spawn(async move {
                let result = if range.is_empty() { Ok(None) } else { this.volume.read(range).await.map(Some) };
                this.outbox.push(cookie, result.map_err(Failure::from), room);
                drop(working);
            });
        }
        Ok(())
    }

    /// Streams a reply that is too long to hold. Its header, which says whether it failed, has to go first.
    ///
    /// Every piece takes the same room, so the replies that wait behind this one cannot keep its next piece out.
    async fn read_long(&self, cookie: Cookie, range: Range<u64>) -> Result<(), Hangup> {
        let (mut pieces, mut reading, mut begun) = (pieces(range).peekable(), FuturesOrdered::new(), false);
        loop {
            while let Some(piece) =
                pieces.next_if(|_| reading.is_empty() || self.window.load() <= WINDOW - MAX_TRANSFER)
            {
                let room = self.room(MAX_TRANSFER).await;
                reading.push_back(async move { (self.volume.read(piece).await, room) });
            }
            match (reading.next().await, std::mem::replace(&mut begun, true)) {
                (Some((Ok(data), room)), false) => self.outbox.begin_long(cookie, data, room),
                (Some((Ok(data), room)), true) => self.outbox.continue_long(data, room),
                (Some((Err(error), room)), false) => {
                    self.outbox.push(cookie, Err(error.into()), room);
                    return Ok(());
                }
                (Some((Err(_), _)), true) => return Err(Hangup::BrokenRead),
                (None, _) => {
                    self.outbox.end_long();
                    return Ok(());
                }
            }
        }
    }

    async fn change(
        self: &Rc<Self>,
        request: &Request,
        range: Range<u64>,
        reader: &mut Reader<'_>,
    ) -> Result<(), Hangup> {
        let (kind, flags, cookie) = (request.command.get(), request.flags.get(), request.cookie);
        let how = if flags & command::FLAG_NO_HOLE == 0 { Erase::Unmap } else { Erase::Zero };
        let (change, room) = match kind {
            command::WRITE => self.receive_data(range, reader).await?,
            command::TRIM => (Change::Trim(range), self.room(0).await),
            command::WRITE_ZEROES => (Change::Zero(range, how), self.room(0).await),
            _ => (Change::Nothing, self.room(0).await),
        };
        let durable = kind == command::FLUSH || flags & command::FLAG_FUA != 0;
        let (this, working) = (self.clone(), self.working.enter(1));
        spawn(async move {
            let result = this.apply(change, durable).await;
            this.outbox.push(cookie, result.map(|()| None).map_err(Failure::from), room);
            drop(working);
        });
        Ok(())
    }

    /// Takes a write's data from the socket, and starts to write each piece but the last as it arrives.
    async fn receive_data(
        self: &Rc<Self>,
        range: Range<u64>,
        reader: &mut Reader<'_>,
    ) -> Result<(Change, Ticket), Hangup> {
        let mut earlier: Option<Rc<EarlierPieces>> = None;
        for piece in pieces(range.clone()) {
            let room = self.room(length(&piece)).await;
            let mut data = BufMut::new(length(&piece));
            reader.fill(&mut data).await?;
            if piece.end == range.end {
                return Ok((Change::Write(piece.start, data.freeze(), earlier), room));
            }
            let (this, earlier) = (self.clone(), earlier.get_or_insert_default().clone());
            let tickets = (room, self.working.enter(1), earlier.flight.enter(1));
            spawn(async move {
                let result = this.volume.write(piece.start, data.freeze()).await;
                earlier.failure.update(|failure| failure.or(result.err()));
                drop(tickets);
            });
        }
        Ok((Change::Nothing, self.room(0).await))
    }

    async fn apply(&self, change: Change, durable: bool) -> larder_io::Result<()> {
        match change {
            Change::Write(offset, data, earlier) => {
                let last = self.volume.write(offset, data).await;
                if let Some(earlier) = earlier {
                    earlier.flight.landed().await;
                    earlier.failure.get().map_or(Ok(()), Err)?;
                }
                last?;
            }
            Change::Trim(range) => self.volume.trim(range).await?,
            Change::Zero(range, how) => self.volume.zero(range, how).await?,
            Change::Nothing => {}
        }
        if durable { self.volume.disk.flush().await } else { Ok(()) }
    }
}
