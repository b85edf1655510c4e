//! Which request goes to the server next, and what its reply means. There is no I/O here.

use std::collections::VecDeque;
use std::task::{Poll, Waker};
use std::time::Instant;

use larder_io::{Buf, Error, Result};
use slab::Slab;

use super::unflushed::{Mark, Unflushed, cost};
use super::wire::{self, Command};

/// A read's data, or nothing.
pub type Outcome = Result<Option<Buf>>;

/// A reply after which the connection can't be trusted.
#[derive(Debug, thiserror::Error)]
pub enum Distrust {
    #[error("the server answered a request that was not outstanding")]
    UnknownCookie,
    #[error("the server is shutting down")]
    ShuttingDown,
    #[error("the server may have lost writes: {0}")]
    LostWrites(Error),
}

enum Owner {
    Caller(Option<Waker>),
    /// A flush in the background, or a request whose caller has gone.
    Nobody,
    Replay,
}

enum Stage {
    Queued,
    /// `covers` is how far a flush that is sent now makes changes durable.
    Sent {
        cookie: u64,
        at: Instant,
        covers: Mark,
    },
    Done(Outcome),
}

struct Entry {
    command: Command,
    owner: Owner,
    stage: Stage,
    submitted: Instant,
}

/// What belongs to one connection, and is built anew for the next.
#[derive(Default)]
struct Queues {
    replays: VecDeque<usize>,
    /// Apart from the others, so that reads and flushes pass changes that wait for room.
    changes: VecDeque<usize>,
    reads: VecDeque<usize>,
    flushes: Vec<usize>,
    /// The flushes that the one at the server stands for. Of two there at once, only one might hear of lost writes.
    flushing: Vec<usize>,
    unanswered_replays: usize,
    unanswered_change_bytes: usize,
}

#[derive(Default)]
pub struct Requests {
    entries: Slab<Entry>,
    queues: Queues,
    unflushed: Unflushed,
    /// A server that takes no flushes has no volatile cache.
    server_can_lose_writes: bool,
    serial: u32,
}

impl Requests {
    pub fn new(server_can_lose_writes: bool) -> Self {
        Self { server_can_lose_writes, ..Self::default() }
    }

    pub fn submit(&mut self, command: Command, now: Instant) -> usize {
        self.add(command, Owner::Caller(None), now)
    }

    fn add(&mut self, command: Command, owner: Owner, now: Instant) -> usize {
        let key = self.entries.insert(Entry { command, owner, stage: Stage::Queued, submitted: now });
        self.queues.push(key, &self.entries[key]);
        key
    }

    /// The caller must [`release`](Self::release) the key afterwards.
    pub fn poll(&mut self, key: usize, waker: &Waker) -> Poll<Outcome> {
        let entry = &mut self.entries[key];
        if let Stage::Done(outcome) = &entry.stage {
            return Poll::Ready(outcome.clone());
        }
        entry.owner = Owner::Caller(Some(waker.clone()));
        Poll::Pending
    }

    pub fn release(&mut self, key: usize) {
        match self.entries[key].stage {
            Stage::Done(_) => drop(self.entries.remove(key)),
            _ => self.entries[key].owner = Owner::Nobody,
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.entries.is_empty() && self.unflushed.bytes() == 0
    }

    pub fn has_unanswered_changes(&self) -> bool {
        self.queues.unanswered_change_bytes > 0
    }

    pub fn oldest_unanswered(&self) -> Option<Instant> {
        self.entries
            .iter()
            .filter_map(|(_, e)| if let Stage::Sent { at, .. } = e.stage { Some(at) } else { None })
            .min()
    }

    /// Queues a flush to free the memory of unflushed changes, unless one is on its way.
    pub fn flush_in_background(&mut self, now: Instant) {
        if self.unflushed.bytes() > 0 && self.queues.flushes.is_empty() && self.queues.flushing.is_empty() {
            self.add(Command::Flush, Owner::Nobody, now);
        }
    }

    fn has_room(&self) -> bool {
        !self.server_can_lose_writes
            || self.unflushed.bytes() + self.queues.unanswered_change_bytes < Unflushed::limit()
    }

    /// The next request to send, with its cookie. Nothing passes a replay, so nothing can see a loss.
    pub fn next_to_send(&mut self, now: Instant) -> Option<(u64, Command)> {
        let key = if self.queues.unanswered_replays > 0 {
            self.queues.replays.pop_front()?
        } else {
            let has_room = self.has_room();
            if !has_room || self.unflushed.bytes() >= Unflushed::limit() / 2 {
                self.flush_in_background(now);
            }
            let queues = &mut self.queues;
            queues
                .begin_flush()
                .or_else(|| queues.reads.pop_front())
                .or_else(|| queues.changes.pop_front_if(|_| has_room))?
        };
        self.serial = self.serial.wrapping_add(1);
        let cookie = u64::from(self.serial) << 32 | key as u64;
        let entry = &mut self.entries[key];
        entry.stage = Stage::Sent { cookie, at: now, covers: self.unflushed.end() };
        if let Command::Change(change) = &entry.command {
            self.queues.unanswered_change_bytes += cost(change);
        }
        Some((cookie, entry.command.clone()))
    }

    /// Whether [`next_to_send`](Self::next_to_send) might have something.
    pub fn may_send(&self) -> bool {
        let queues = &self.queues;
        !(queues.replays.is_empty()
            && queues.flushes.is_empty()
            && queues.reads.is_empty()
            && queues.changes.is_empty())
    }

    fn find(&self, cookie: u64) -> std::result::Result<(usize, Mark), Distrust> {
        let key = cookie as u32 as usize;
        match self.entries.get(key).map(|entry| &entry.stage) {
            Some(&Stage::Sent { cookie: sent, covers, .. }) if sent == cookie => Ok((key, covers)),
            _ => Err(Distrust::UnknownCookie),
        }
    }

    /// How much data follows a successful reply, if it is to a read.
    pub fn payload_len(&self, cookie: u64) -> std::result::Result<Option<usize>, Distrust> {
        let command = &self.entries[self.find(cookie)?.0].command;
        Ok(if let Command::Read { len, .. } = command { Some(*len) } else { None })
    }

    pub fn answer(&mut self, cookie: u64, code: u32, data: Option<Buf>) -> std::result::Result<(), Distrust> {
        let (key, covers) = self.find(cookie)?;
        if code == wire::ESHUTDOWN {
            return Err(Distrust::ShuttingDown);
        }
        let error = (code != 0).then(|| wire::error_of(code));
        let entry = &self.entries[key];
        let is_replay = matches!(entry.owner, Owner::Replay);
        let lost = error.filter(|_| is_replay || matches!(entry.command, Command::Flush));
        self.queues.unanswered_replays -= usize::from(is_replay);
        let mut sharers = Vec::new();
        match &entry.command {
            Command::Change(change) => {
                self.queues.unanswered_change_bytes -= cost(change);
                if error.is_none() && !is_replay && self.server_can_lose_writes {
                    self.unflushed.push(change.clone());
                }
            }
            Command::Flush => {
                sharers = std::mem::take(&mut self.queues.flushing);
                if error.is_none() {
                    self.unflushed.forget_before(covers);
                }
            }
            Command::Read { .. } | Command::Disconnect => {}
        }
        let outcome = error.map_or(Ok(data), Err);
        for key in sharers.into_iter().filter(|&other| other != key).chain([key]) {
            match &mut self.entries[key] {
                entry @ Entry { owner: Owner::Caller(_), .. } => entry.finish(outcome.clone()),
                _ => drop(self.entries.remove(key)),
            }
        }
        // A server's next sync may succeed without the writes that this one dropped, so they must be sent again.
        lost.map_or(Ok(()), |error| Err(Distrust::LostWrites(error)))
    }

    /// Forgets the connection, and fails with `error` the requests that were submitted when `is_late` says.
    pub fn disconnect(&mut self, error: Error, is_late: impl Fn(Instant) -> bool) {
        self.entries.retain(|_, entry| matches!(entry.owner, Owner::Caller(_)));
        self.queues = Queues::default();
        for (key, entry) in self.entries.iter_mut().filter(|(_, entry)| !matches!(entry.stage, Stage::Done(_))) {
            if is_late(entry.submitted) {
                entry.finish(Err(error));
            } else {
                entry.stage = Stage::Queued;
                self.queues.push(key, entry);
            }
        }
    }

    /// Begins a new connection with whatever the server may have lost.
    pub fn reconnect(&mut self, now: Instant) {
        self.disconnect(Error::TimedOut, |_| false);
        for change in self.unflushed.replay() {
            self.add(Command::Change(change), Owner::Replay, now);
        }
    }
}

impl Entry {
    fn finish(&mut self, outcome: Outcome) {
        self.stage = Stage::Done(outcome);
        if let Owner::Caller(waker) = &mut self.owner {
            waker.take().into_iter().for_each(Waker::wake);
        }
    }
}

impl Queues {
    fn push(&mut self, key: usize, entry: &Entry) {
        match (&entry.owner, &entry.command) {
            (Owner::Replay, _) => {
                self.unanswered_replays += 1;
                self.replays.push_back(key);
            }
            (_, Command::Change(_)) => self.changes.push_back(key),
            (_, Command::Flush) => self.flushes.push(key),
            _ => self.reads.push_back(key),
        }
    }

    /// One flush to send for all that wait, unless the server has one already.
    fn begin_flush(&mut self) -> Option<usize> {
        if !self.flushing.is_empty() {
            return None;
        }
        std::mem::swap(&mut self.flushing, &mut self.flushes);
        self.flushing.first().copied()
    }
}
