//! Writing the log's entries to the disk below, oldest first.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use larder_io::{Erase, Error, MAX_TRANSFER, Result, now, timeout};

use super::read::Piece;
use super::record::{Contents, Seq};
use super::{Log, State};
use crate::range_map::RangeMap;

const PARALLEL_WRITES: usize = 32;
/// A batch frees its room only when it ends, so it is kept to a part of the quota.
const BATCHES_PER_QUOTA: u64 = 8;
const BATCH_BYTES: Range<u64> = 1 << 20..64 << 20;
const BATCH_ENTRIES: usize = 4096;
/// How often a log that has dirty data looks whether other volumes need its room.
const TICK: Duration = Duration::from_millis(100);
/// How soon the ledger hears of a sync. Until then, damage that wipes out the log's end would pass for a tear.
const NOTE_EVERY: Duration = Duration::from_secs(1);
const BACK_OFF: Range<Duration> = Duration::from_millis(100)..Duration::from_secs(2);
/// The least time for which an empty log stays open, so that a trickle of writes does not open it for each.
const LINGER: Duration = Duration::from_secs(2);

enum Step {
    /// Destage the entries up to this one.
    Batch(Seq),
    /// Record how far destaging has got.
    Note,
    Close,
    Wait(Option<Duration>),
}

/// One request to the disk below.
enum Run {
    Write(Range<u64>, Vec<Piece>),
    Erase(Range<u64>, Erase),
}

/// What a batch has to do.
#[derive(Default)]
struct Plan {
    runs: Vec<Run>,
    /// The oldest entry that was skipped for a later rewrite, and the last such rewrite.
    owed: Option<(Instant, Seq)>,
}

fn join_debts(a: Option<(Instant, Seq)>, b: (Instant, Seq)) -> Option<(Instant, Seq)> {
    Some(a.map_or(b, |a| (a.0.min(b.0), a.1.max(b.1))))
}

impl Plan {
    /// Of each byte, only the batch's newest version goes down, and not even that if the same epoch rewrites it.
    fn new(state: &State, last: Seq) -> Self {
        let (mut plan, mut newest) = (Self::default(), RangeMap::default());
        for entry in state.queue.iter().take_while(|entry| entry.seq <= last) {
            newest.set(entry.range.clone(), Some(entry.clone()));
        }
        for (range, entry) in newest.within(0..u64::MAX) {
            for (part, latest) in state.index.within(range) {
                if latest.seq > entry.seq && latest.epoch == entry.epoch {
                    plan.owed =
                        join_debts(plan.owed, (state.queue.front().map_or(entry.at, |oldest| oldest.at), latest.seq));
                } else {
                    plan.add((part, entry.clone()));
                }
            }
        }
        plan
    }

    fn add(&mut self, piece: Piece) {
        let part = piece.0.clone();
        match (self.runs.last_mut(), piece.1.contents) {
            (Some(Run::Write(range, pieces)), Contents::Data { .. })
                if range.end == part.start && part.end - range.start <= MAX_TRANSFER as u64 =>
            {
                range.end = part.end;
                pieces.push(piece);
            }
            (Some(Run::Erase(range, how)), Contents::Zeroes(same)) if range.end == part.start && *how == same => {
                range.end = part.end
            }
            (_, Contents::Data { .. }) => self.runs.push(Run::Write(part, vec![piece])),
            (_, Contents::Zeroes(how)) => self.runs.push(Run::Erase(part, how)),
        }
    }
}

impl Log {
    pub(super) async fn keep_destaging(self: Rc<Self>) {
        let mut back_off = BACK_OFF.start;
        while !self.state.borrow().stopping {
            let outcome = match self.next_step() {
                Step::Batch(last) => self.destage(last).await,
                Step::Note => self.note_progress(0).await,
                Step::Close => self.close_if_empty().await,
                Step::Wait(limit) => {
                    timeout(limit.unwrap_or(Duration::MAX), self.to_destage.wait()).await;
                    continue;
                }
            };
            self.note_outcome(outcome);
            if outcome.is_err() {
                timeout(back_off, self.to_destage.wait_until(|| self.state.borrow().stopping)).await;
            }
            back_off = if outcome.is_err() { (back_off * 2).min(BACK_OFF.end) } else { BACK_OFF.start };
        }
        // With this on record, a clean log can be done without, and damage even to the last entry is known as such.
        if self.state.borrow().ledger.is_open() {
            let is_empty = self.state.borrow().is_empty();
            let _ = if is_empty { self.close_if_empty().await } else { self.note_progress(0).await };
        }
        self.state.borrow_mut().stopped = true;
        self.progress.notify();
    }

    fn note_outcome(&self, outcome: Result<()>) {
        let mut state = self.state.borrow_mut();
        match (state.destage_error, outcome) {
            (None, Err(error)) if !state.stopping => {
                tracing::warn!(%error, tier = ?self.level, "cannot destage; the dirty data stays")
            }
            (Some(_), Ok(())) => tracing::info!(tier = ?self.level, "destaging goes on"),
            _ => {}
        }
        state.destage_error = outcome.err().or(state.destage_error.filter(|_| state.ledger.begun > state.applied));
        state.destage_failures += u64::from(outcome.is_err());
        self.progress.notify();
    }

    fn next_step(&self) -> Step {
        let state = &mut *self.state.borrow_mut();
        let timing = self.clean.timing();
        // A block that is rewritten without end is never idle.
        if let Some((_, rewrite)) =
            state.owed.filter(|&(since, rewrite)| now() - since >= timing.max_age / 2 && state.wanted < rewrite)
        {
            state.end_epoch();
            state.wanted = state.formed.max(rewrite);
        }
        let delay = timing.idle_delay.min(timing.max_age / 4);
        let Some(oldest) = state.queue.front() else {
            let linger = state
                .last_append
                .map_or(Duration::ZERO, |last| (last + delay + LINGER).saturating_duration_since(now()));
            let may_close = state.ledger.is_open() && state.is_empty();
            return match () {
                _ if may_close && (linger.is_zero() || state.close_wanted || state.broken.is_some()) => Step::Close,
                _ if !state.spent.is_empty() => Step::Note,
                _ => Step::Wait(state.ledger.is_open().then_some(linger.max(TICK))),
            };
        };
        let hurry =
            self.is_urgent(state) || state.broken.is_some() || oldest.seq <= state.wanted.max(state.ledger.begun);
        let ripe_in = (oldest.at + delay).saturating_duration_since(now());
        if !hurry && !ripe_in.is_zero() {
            let has_news = self.is_durable() && state.synced > state.ledger.known;
            let is_due = has_news && state.last_amended.is_none_or(|last| now() - last >= NOTE_EVERY);
            return if is_due || !state.spent.is_empty() { Step::Note } else { Step::Wait(Some(ripe_in.min(TICK))) };
        }
        // Entries that are nearly ripe come along, since those that were written together often lie together.
        let youngest = if hurry { now() } else { oldest.at + (now() - (oldest.at + delay)) + delay / 4 };
        let mut room = (self.quota().limit() / BATCHES_PER_QUOTA).clamp(BATCH_BYTES.start, BATCH_BYTES.end);
        let batch = state.queue.iter().take(BATCH_ENTRIES).take_while(|entry| {
            let fits = room > 0;
            room = room.saturating_sub(entry.dirty_bytes());
            fits && entry.epoch == oldest.epoch && entry.at <= youngest
        });
        Step::Batch(batch.last().map_or(oldest.seq, |last| last.seq).max(state.ledger.begun))
    }

    /// Records what is done, and that entries up to `begun` are about to go down.
    async fn note_progress(self: &Rc<Self>, begun: Seq) -> Result<()> {
        {
            let _turn = self.ledger_turn.lock(0..1).await;
            let (done, synced) = (self.state.borrow().applied, self.state.borrow().synced);
            self.amend(|ledger| {
                (ledger.done, ledger.begun) = (done, ledger.begun.max(begun));
                ledger.known = ledger.known.max(synced).max(begun);
            })
            .await?;
        }
        self.free_spent().await;
        Ok(())
    }

    async fn destage(self: &Rc<Self>, last: Seq) -> Result<()> {
        let started = now();
        // A power cut must not leave the log with only an older version of what the origin already has. If the sync
        // fails, the ledger's word makes such a loss show.
        if self.is_durable() {
            let _ = self.sync_through(last).await;
        }
        self.note_progress(last).await?;

        let plan = Plan::new(&self.state.borrow(), last);
        let outcome = Cell::new(Ok(()));
        // Every request that began is awaited, so that none can land on top of a later batch.
        let perform = async |run: &Run| {
            if outcome.get().is_ok() {
                let result = self.perform(run).await;
                outcome.set(outcome.get().and(result));
            }
        };
        stream::iter(&plan.runs).for_each_concurrent(PARALLEL_WRITES, perform).await;
        outcome.get()?;
        if self.is_durable() {
            self.below.flush().await?;
        }

        let state = &mut *self.state.borrow_mut();
        let work_before = self.work(state);
        while let Some(entry) = state.queue.pop_front_if(|entry| entry.seq <= last) {
            state.queued_bytes -= entry.dirty_bytes();
            state.index.remove_if(entry.range.clone(), |newest| Rc::ptr_eq(newest, &entry));
            state.spent.push(entry);
        }
        (state.applied, state.synced, state.given_up) = (last, state.synced.max(last), false);
        state.owed = plan.owed.into_iter().fold(state.owed, join_debts).filter(|&(_, rewrite)| rewrite > last);
        self.pace.borrow_mut().observe(work_before - self.work(state), now() - started);
        Ok(())
    }

    async fn perform(&self, run: &Run) -> Result<()> {
        if self.state.borrow().stopping {
            return Err(Error::TimedOut);
        }
        match run {
            Run::Write(range, pieces) => {
                let _permit = self.budget.admit((range.end - range.start) as usize).await;
                self.below.write(range.start, self.read_run(range, pieces).await?).await
            }
            Run::Erase(range, how) => match self.below.erase(range.start, range.end - range.start, *how).await {
                Err(Error::Unsupported) if *how == Erase::Unmap => {
                    self.state.borrow_mut().cannot_unmap = true;
                    self.below.erase(range.start, range.end - range.start, Erase::Zero).await
                }
                outcome => outcome,
            },
        }
    }
}
