//! Putting changes into the log. One record is written at a time, and takes all that came during the last.

use std::rc::Rc;

use larder_io::{Buf, Erase, Error, Result, now};

use super::Log;
use super::record::{Format, SEGMENT, Stamp};

/// A write of at most [`MAX_ENTRY`](super::record::MAX_ENTRY) bytes, or an erasure.
#[derive(Clone)]
pub(super) enum Change {
    Write { offset: u64, data: Buf },
    Erase { offset: u64, len: u64, how: Erase },
}

impl Change {
    pub fn data_len(&self) -> u64 {
        match self {
            Self::Write { data, .. } => data.len() as u64,
            Self::Erase { .. } => 0,
        }
    }

    /// What it takes of the log if it has a record to itself. That is charged until its real cost is known.
    pub fn most_cost(&self, unit: u64) -> u64 {
        unit + self.data_len().next_multiple_of(unit)
    }
}

impl Log {
    /// Has changes, which have been charged to the quota, appended. Returns whether they all were.
    pub(super) async fn append(&self, changes: impl Iterator<Item = Change>) -> bool {
        let (before, last) = {
            let mut state = self.state.borrow_mut();
            let before = state.tickets;
            for change in changes {
                state.waiting.push_back(change);
                state.tickets += 1;
            }
            (before, state.tickets)
        };
        self.to_append.notify();
        self.progress.wait_until(|| self.state.borrow().answered >= last).await;
        self.state.borrow().refused <= before
    }

    pub(super) async fn keep_appending(self: Rc<Self>) {
        loop {
            self.to_append.wait_until(|| !self.state.borrow().waiting.is_empty()).await;
            if let Err(error) = self.append_record().await {
                self.note_broken(error);
                // The record may have landed all the same, so nothing may follow it until the log has been closed.
                let state = &mut *self.state.borrow_mut();
                let unit = self.format(state).unit();
                state.waiting.drain(..).for_each(|change| self.quota().refund(change.most_cost(unit), 1));
                (state.formed, state.answered, state.refused) = (state.written, state.tickets, state.tickets);
            }
            self.progress.notify();
        }
    }

    /// How many of the waiting changes fit in the rest of the segment.
    fn fitting(&self, format: Format) -> usize {
        let state = self.state.borrow();
        let (room, mut data) = (state.segments.room.end - state.segments.room.start, 0);
        let fits = |change: &&Change| {
            data += change.data_len();
            format.record_len(data) <= room.min(SEGMENT)
        };
        state.waiting.iter().take(format.max_entries()).take_while(fits).count()
    }

    async fn append_record(self: &Rc<Self>) -> Result<()> {
        if self.state.borrow().broken.is_some() {
            return Err(Error::ReadOnly);
        }
        self.ensure_open().await?;
        let format = self.format(&self.state.borrow());
        if self.fitting(format) == 0 {
            self.begin_segment().await?;
        }
        let count = self.fitting(format);
        let (position, bytes) = {
            let state = &mut *self.state.borrow_mut();
            let stamp = Stamp {
                position: state.segments.room.start,
                first: state.formed + 1,
                epoch: state.epoch,
                synced: state.synced,
            };
            let bytes = format.encode(stamp, &state.waiting.make_contiguous()[..count]);
            state.segments.room.start += bytes.len() as u64;
            (state.formed, state.epoch_is_used) = (state.formed + count as u64, true);
            (stamp.position, bytes)
        };
        let sent = bytes.clone();
        self.change_log(async move |disk| disk.write(position, sent).await).await?;

        let record = format.decode(position, &bytes, now()).ok_or(Error::Damaged)?;
        let state = &mut *self.state.borrow_mut();
        self.outline(&state.ledger, |outline, seal| outline.add(seal, &record))?;
        let charged: u64 = state.waiting.drain(..count).map(|change| change.most_cost(format.unit())).sum();
        self.quota().refund(charged - record.len, 0);
        let was_idle = state.queue.is_empty();
        record.entries.into_iter().for_each(|entry| state.enqueue(entry));
        (state.written, state.answered, state.last_append) = (state.formed, state.answered + count as u64, Some(now()));
        self.rhythm.note_record(state.waiting.is_empty());
        self.pool.make_room(self.level, self.clean.l2());
        if was_idle || self.is_urgent(state) {
            self.to_destage.notify();
        }
        Ok(())
    }
}
