//! Where in the log the next record goes, and giving space back.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use larder_io::{Buf, Disk, Erase, Error, Op, Result, now, spawn, timeout};

use super::record::{LABEL_OFFSET, SEGMENT, label};
use super::{Log, Outline};

/// Free segments that keep their place on the disk. A sync of blocks that are written for the first time costs the
/// filesystem a commit of its journal, and a sync of these does not.
const SPARE: usize = 4;
/// How many segments a log that has just been opened may use before it has to amend its ledger.
const FIRST_BOUND: u64 = 3;
/// How long the log's disk has to answer before writes go past it.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Segments {
    /// Oldest first. Records are added to the last.
    pub live: VecDeque<u32>,
    /// The unused rest of that last one.
    pub room: Range<u64>,
    spare: Vec<u32>,
    pub holes: BTreeSet<u32>,
    /// The highest that has been used since the log was opened.
    pub highest: u32,
}

pub(super) fn span(segment: u32) -> Range<u64> {
    u64::from(segment) * SEGMENT..(u64::from(segment) + 1) * SEGMENT
}

impl Log {
    pub(super) fn note_broken(&self, error: Error) {
        if self.state.borrow_mut().broken.replace(now()).is_none() {
            tracing::warn!(%error, tier = ?self.level, "the write-back log failed, so it is being emptied and writes go past it");
        }
        // The log may now lack what the outline says that it has.
        let _ = self.disks.outline.as_deref().map(Outline::clear);
        self.to_destage.notify();
    }

    /// Changes the log's disk. A failure breaks the log.
    ///
    /// A request that hangs is left running, and the log is not opened again until it ends, since it could land on
    /// records that are newer.
    pub(super) async fn change_log(
        self: &Rc<Self>,
        change: impl AsyncFnOnce(&dyn Disk) -> Result<()> + 'static,
    ) -> Result<()> {
        let disk = self.disks.log.clone();
        let mut request = Op::new(async move { change(&*disk).await });
        let outcome = timeout(PATIENCE, &mut request).await.unwrap_or_else(|| {
            let log = Rc::downgrade(self);
            self.state.borrow_mut().stuck += 1;
            spawn(async move {
                let _ = request.await;
                log.upgrade().inspect(|log| log.state.borrow_mut().stuck -= 1);
            });
            Err(Error::TimedOut)
        });
        outcome.inspect_err(|&error| self.note_broken(error))
    }

    pub(super) async fn read_log(&self, position: u64, len: usize) -> Result<Buf> {
        timeout(PATIENCE, self.disks.log.read(position, len)).await.unwrap_or(Err(Error::TimedOut))
    }

    /// Makes part of the log read as zeroes, and frees its space if the disk can.
    pub(super) async fn wipe(self: &Rc<Self>, range: Range<u64>) -> Result<()> {
        let len = range.end - range.start;
        self.change_log(async move |disk| match disk.erase(range.start, len, Erase::Unmap).await {
            Err(Error::Unsupported) => disk.erase(range.start, len, Erase::Zero).await,
            outcome => outcome,
        })
        .await
    }

    /// Records, before the first dirty write, that the log may hold some.
    pub(super) async fn ensure_open(self: &Rc<Self>) -> Result<()> {
        if self.state.borrow().ledger.is_open() && !self.state.borrow().closing {
            return Ok(());
        }
        let _turn = self.ledger_turn.lock(0..1).await;
        if self.state.borrow().closing {
            self.amend(|_| {}).await?;
            self.state.borrow_mut().closing = false;
        }
        if self.state.borrow().ledger.is_open() {
            return Ok(());
        }
        // Closing may have left a request hanging.
        if self.state.borrow().stuck > 0 {
            return Err(Error::TimedOut);
        }
        let label = label(self.disks.key);
        self.change_log(async move |disk| disk.write(LABEL_OFFSET, label).await.and(disk.flush().await)).await?;
        let (written, most) = (self.state.borrow().written, self.disks.log.size() / SEGMENT);
        self.amend(|ledger| {
            (ledger.cycle, ledger.segments) = (ledger.cycle.wrapping_add(1), FIRST_BOUND.min(most));
            (ledger.done, ledger.begun, ledger.known) = (written, written, written);
        })
        .await?;
        self.outline(&self.state.borrow().ledger, |outline, seal| outline.clear().and_then(|()| outline.seal(seal)))
    }

    /// Makes a new segment the one that is being filled.
    pub(super) async fn begin_segment(self: &Rc<Self>) -> Result<()> {
        let (spare, segment, bound) = {
            let mut state = self.state.borrow_mut();
            let (spare, segments) = (state.segments.spare.pop(), &mut state.segments);
            let segment = spare.or_else(|| segments.holes.pop_first()).unwrap_or(segments.highest + 1);
            segments.highest = segments.highest.max(segment);
            (spare, segment, state.ledger.segments)
        };
        let most = self.disks.log.size() / SEGMENT;
        if u64::from(segment) >= most {
            return Err(Error::NoSpace);
        }
        if u64::from(segment) >= bound {
            let _turn = self.ledger_turn.lock(0..1).await;
            self.amend(|ledger| ledger.segments = (bound + bound / 2 + 1).min(most)).await?;
        }
        // One long write now spares each of the many syncs to come a commit of the filesystem's journal.
        if self.flushed_lately.take() && spare.is_none() && self.is_durable() {
            self.change_log(async move |disk| disk.write(span(segment).start, Buf::zeroed(SEGMENT as usize)).await)
                .await?;
        }
        let segments = &mut self.state.borrow_mut().segments;
        segments.live.push_back(segment);
        segments.room = span(segment);
        Ok(())
    }

    /// Frees the place of the entries that the ledger now says are done.
    pub(super) async fn free_spent(self: &Rc<Self>) {
        let mut surplus = Vec::new();
        {
            let state = &mut *self.state.borrow_mut();
            state.spent.drain(..).for_each(|entry| self.quota().refund(entry.cost.into(), 1));
            self.disks.outline.iter().for_each(|outline| outline.trim(state.ledger.done));
            let (needed, segments) = (state.queue.front().map(|entry| entry.segment), &mut state.segments);
            while segments.live.len() > 1
                && let Some(segment) = segments.live.pop_front_if(|segment| Some(*segment) != needed)
            {
                if segments.spare.len() < SPARE { &mut segments.spare } else { &mut surplus }.push(segment);
            }
        }
        self.progress.notify();
        for run in surplus.chunk_by(|a, b| a + 1 == *b) {
            let end = span(run[0]).start + run.len() as u64 * SEGMENT;
            if self.state.borrow().broken.is_none() && self.wipe(span(run[0]).start..end).await.is_ok() {
                self.state.borrow_mut().segments.holes.extend(run);
            }
        }
        self.pool.return_room(self.level);
    }

    /// Records that the log holds nothing, if that is so, and frees all its space.
    pub(super) async fn close_if_empty(self: &Rc<Self>) -> Result<()> {
        let _turn = self.ledger_turn.lock(0..1).await;
        if !self.state.borrow().is_empty() {
            return Ok(());
        }
        // This stays set if the write fails, since the ledger may then say either.
        self.state.borrow_mut().closing = true;
        let bound = self.state.borrow().ledger.segments;
        self.amend(|ledger| ledger.segments = 0).await?;
        let stuck = {
            let mut state = self.state.borrow_mut();
            (state.segments, state.closing, state.close_wanted) = (Segments::default(), false, false);
            state.stuck > 0
        };
        self.free_spent().await;
        if bound > 1 && !stuck {
            // The space is all that a failure costs.
            let _ = self.wipe(SEGMENT..bound * SEGMENT).await;
        }
        Ok(())
    }
}
