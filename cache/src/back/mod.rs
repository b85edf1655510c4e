//! Write-back: a log in front of a disk. In RAM it absorbs and merges writes. On L2 it also satisfies flushes.
//!
//! A write is acknowledged once it and all before it are in the log. The log is cut into *epochs* by flushes, and is
//! destaged oldest first, in batches that each lie within one epoch. On L2, each batch is flushed to the origin before
//! the next begins, so the origin is always what a power cut could have left of the volume at some earlier time.
//!
//! Where the log can't take a write, because it has failed or other volumes hold all the room, it is emptied and
//! closed, and the write goes straight down. A write that is not in write-back goes down beside the log, once the disk
//! below has every earlier epoch and all that it overlaps.

mod append;
mod destage;
mod flush;
mod ledger;
mod outline;
mod pace;
mod quota;
mod read;
mod record;
mod recover;
mod rhythm;
mod segments;
mod state;
mod write;

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use larder_io::{Budget, Buf, Disk, Erase, Error, Event, Op, RangeLock, Result, Task, now, spawn_scoped};

use self::ledger::Ledger;
pub use self::outline::Outline;
use self::outline::Seal;
use self::pace::Pace;
pub(crate) use self::quota::Quota;
use self::record::Format;
pub use self::recover::RecoveryError;
use self::rhythm::Rhythm;
use self::state::State;
use crate::geometry::Level;
use crate::{Pool, Volume};

/// Where one volume's dirty data is kept in one tier.
#[derive(Clone)]
pub struct LogDisks {
    /// Of at least [`Pool::log_size`] bytes. It should be sparse.
    pub log: Rc<dyn Disk>,
    /// Of at least one block. It may be the log's own disk, but then losing that disk goes unnoticed.
    pub ledger: Rc<dyn Disk>,
    /// Random, secret from the volume's user, and the same for as long as these disks are.
    pub key: u64,
    /// Given to the next process, it spares that the reading of the log. It must not outlive a power cut.
    pub outline: Option<Rc<Outline>>,
}

/// Acknowledged writes that the disk below lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// A rewrite counts again, and an erasure as one sector.
    pub bytes: u64,
    pub age: Duration,
    /// How long destaging it all should take.
    pub estimate: Duration,
    /// Why the last attempt to destage failed.
    pub error: Option<Error>,
}

struct Log {
    level: Level,
    pool: Arc<Pool>,
    below: Rc<dyn Disk>,
    disks: LogDisks,
    /// The volume's lines, which also know what is in write-back.
    clean: Rc<Volume>,
    /// What it has been charged, in bytes.
    held: Cell<u64>,
    state: RefCell<State>,
    pace: RefCell<Pace>,
    hit_bytes: Cell<u64>,
    /// For the appender, the destager, and the requests that wait for either.
    to_append: Event,
    to_destage: Event,
    progress: Event,
    ledger_turn: RangeLock,
    sync_turn: RangeLock,
    budget: Budget,
    /// Whether a flush has come since the segment that is being filled was begun.
    flushed_lately: Cell<bool>,
    rhythm: Rhythm,
}

/// Dropping it is like a crash.
pub(crate) struct WriteBack {
    log: Rc<Log>,
    _tasks: [Task; 3],
}

pub(crate) struct Parts {
    pub level: Level,

    pub below: Rc<dyn Disk>,
    pub disks: LogDisks,
    pub clean: Rc<Volume>,
}

impl WriteBack {
    /// Goes on with a log, whose dirty data it starts to destage.
    pub async fn open(parts: Parts) -> std::result::Result<Self, RecoveryError> {
        let Parts { level, below, disks, clean } = parts;
        let log = Rc::new(Log {
            level,
            pool: clean.pool().clone(),
            below,
            disks,
            clean,
            held: Cell::new(0),
            // An earlier process may have left changes that went past the log unflushed.
            state: RefCell::new(State { direct: 1, ..State::default() }),
            pace: RefCell::default(),
            hit_bytes: Cell::new(0),
            to_append: Event::new(),
            to_destage: Event::new(),
            progress: Event::new(),
            ledger_turn: RangeLock::new(),
            sync_turn: RangeLock::new(),
            budget: Budget::default(),
            flushed_lately: Cell::new(false),
            rhythm: Rhythm::default(),
        });
        log.recover().await?;
        let _tasks = [
            spawn_scoped(log.clone().keep_appending()),
            spawn_scoped(log.clone().keep_destaging()),
            spawn_scoped(log.clone().keep_syncing()),
        ];
        Ok(Self { log, _tasks })
    }

    /// Returns once the disk below has every change that was acknowledged before the call.
    pub async fn drain(&self) -> Result<()> {
        self.log.drain().await
    }

    /// Drains, and records that the log holds nothing. A later change opens it again.
    pub async fn close(&self) -> Result<()> {
        self.log.empty_and_close().await
    }

    /// Whether it holds nothing, and says so durably.
    pub fn is_closed(&self) -> bool {
        self.log.is_bypassable()
    }

    /// For a change that went to the disk below before there was a log, and has only just ended.
    pub fn note_direct(&self) {
        self.log.state.borrow_mut().direct += 1;
    }

    /// Has what waits look again at the volume's plan.
    pub fn wake(&self) {
        self.log.to_destage.notify();
        self.log.progress.notify();
    }

    pub fn give_up_waiting(&self) {
        self.log.state.borrow_mut().given_up = true;
        self.log.progress.notify();
    }

    /// Ends destaging, once what is in flight has landed.
    pub async fn stop(&self) {
        self.log.state.borrow_mut().stopping = true;
        self.log.to_destage.notify();
        self.log.progress.wait_until(|| self.log.state.borrow().stopped).await;
    }

    pub fn backlog(&self) -> Backlog {
        let state = self.log.state.borrow();
        let oldest =
            state.queue.front().map(|entry| entry.at).into_iter().chain(state.owed.map(|(since, _)| since)).min();
        Backlog {
            bytes: state.queued_bytes,
            age: oldest.map_or(Duration::ZERO, |oldest| now() - oldest),
            estimate: self.log.estimate(&state),
            error: state.destage_error,
        }
    }

    pub fn hit_bytes(&self) -> u64 {
        self.log.hit_bytes.get()
    }
}

impl Log {
    fn is_durable(&self) -> bool {
        self.level == Level::L2
    }

    fn format(&self, state: &State) -> Format {
        Format::new(self.level, self.disks.key, state.ledger.cycle)
    }

    /// Changes the outline, if there is one. A failure voids it, and is an error only if that fails too.
    fn outline(&self, ledger: &Ledger, change: impl FnOnce(&Outline, Seal) -> io::Result<()>) -> Result<()> {
        let Some(outline) = &self.disks.outline else { return Ok(()) };
        Ok(change(outline, Seal::new(self.disks.key, ledger)).or_else(|_| outline.clear())?)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let state = self.state.take();
        let unit = self.format(&state).unit();
        state.waiting.iter().for_each(|change| self.quota().refund(change.most_cost(unit), 1));
        state.queue.iter().chain(&state.spent).for_each(|entry| self.quota().refund(entry.cost.into(), 1));
        self.pool.return_room(self.level);
    }
}

impl Disk for WriteBack {
    fn size(&self) -> u64 {
        self.log.below.size()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.log.read(offset, len)
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(self.log.write(offset, data))
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        Op::new(self.log.erase(offset, len, how))
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(self.log.flush())
    }

    fn lend(&self, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        self.log.is_clean(offset, len) && self.log.below.lend(offset, len, sink)
    }
}
