//! A log as its thread knows it.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use larder_io::Error;

use super::append::Change;
use super::ledger::Ledger;
use super::record::{Entry, Epoch, Seq};
use super::segments::Segments;
use crate::range_map::RangeMap;

/// All that changes. It is never borrowed across a wait.
#[derive(Default)]
pub(super) struct State {
    /// What the ledger durably says.
    pub ledger: Ledger,
    pub segments: Segments,
    /// Changes that are not in the log yet. Each has a ticket, and the last of these has `tickets`.
    pub waiting: VecDeque<Change>,
    pub tickets: u64,
    /// The last ticket whose append ended, and the last whose append failed.
    pub answered: u64,
    pub refused: u64,
    /// Entries that the disk below may lack, oldest first, and the newest of them for each byte.
    pub queue: VecDeque<Rc<Entry>>,
    pub index: RangeMap<Rc<Entry>>,
    pub queued_bytes: u64,
    /// Entries that the disk below has, and whose place is free once the ledger says so.
    pub spent: Vec<Rc<Entry>>,

    /// The epoch of the next record, and whether a record has had it already.
    pub epoch: Epoch,
    pub epoch_is_used: bool,
    /// The last entry of the epochs before it.
    pub sealed: Seq,
    /// How far the log has got: given a record, written, made durable, and destaged.
    pub formed: Seq,
    pub written: Seq,
    pub synced: Seq,
    pub applied: Seq,
    /// Somebody waits for entries up to this one to be destaged.
    pub wanted: Seq,
    /// Since when the disk below has lacked a write that was skipped for its rewrite, and that rewrite.
    pub owed: Option<(Instant, Seq)>,
    pub last_append: Option<Instant>,
    pub last_amended: Option<Instant>,

    /// When the log failed. It then takes nothing until it has been closed, and has rested.
    pub broken: Option<Instant>,
    pub sync_failure: Option<Error>,
    /// Requests to the log that timed out and may still land.
    pub stuck: usize,
    /// The ledger may say that the log is closed, although this process does not yet know it to.
    pub closing: bool,
    /// Writers wait for the log to be closed.
    pub close_wanted: bool,
    /// Changes that went past the log, and how many of them a flush has covered.
    pub direct: u64,
    pub direct_flushed: u64,
    pub cannot_unmap: bool,
    pub destage_error: Option<Error>,
    pub destage_failures: u64,
    /// Until destaging next gets anywhere, whoever would wait for it fails instead.
    pub given_up: bool,
    pub stopping: bool,
    pub stopped: bool,
}

impl State {
    /// Whether nothing is dirty, and no change is on its way into the log.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.answered == self.tickets
    }

    /// Makes the next record begin a new epoch, unless it would anyway.
    pub fn end_epoch(&mut self) {
        self.sealed = self.formed;
        if std::mem::take(&mut self.epoch_is_used) {
            self.epoch.0 += 1;
        }
    }

    pub fn enqueue(&mut self, entry: Entry) {
        let entry = Rc::new(entry);
        self.queued_bytes += entry.dirty_bytes();
        self.index.set(entry.range.clone(), Some(entry.clone()));
        self.queue.push_back(entry);
    }
}
