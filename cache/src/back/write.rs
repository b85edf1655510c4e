//! Whether a change goes into the log, waits for room, or goes past it.

use std::ops::Range;
use std::time::Duration;

use larder_io::{Buf, Erase, Error, Op, Result, check_range, now, sleep, timeout};

use super::Log;
use super::append::Change;
use super::record::{MAX_ENTRY, Seq};

/// How long a log that failed is left alone.
const REST: Duration = Duration::from_secs(10);
/// How often a writer looks whether other volumes, on other threads, have given room back.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

impl Log {
    pub(super) async fn write(&self, offset: u64, data: Buf) -> Result<()> {
        check_range(self.below.size(), offset, data.len() as u64)?;
        let piece = |start: usize| Change::Write {
            offset: offset + start as u64,
            data: data.slice(start..data.len().min(start + MAX_ENTRY)),
        };
        self.submit(offset..offset + data.len() as u64, (0..data.len()).step_by(MAX_ENTRY).map(piece), || {
            self.below.write(offset, data.clone())
        })
        .await
    }

    pub(super) async fn erase(&self, offset: u64, len: u64, how: Erase) -> Result<()> {
        check_range(self.below.size(), offset, len)?;
        if how == Erase::Unmap && self.state.borrow().cannot_unmap {
            return Err(Error::Unsupported);
        }
        let direct = || self.below.erase(offset, len, how);
        // In the log, an unmapping is a promise of zeroes, which may have to be written. So the disk below is asked
        // while that costs nothing, as when a filesystem is made.
        let outcome = if self.is_bypassable() {
            self.bypass(direct()).await
        } else {
            self.submit(
                offset..offset + len,
                (len > 0).then_some(Change::Erase { offset, len, how }).into_iter(),
                direct,
            )
            .await
        };
        self.state.borrow_mut().cannot_unmap |= how == Erase::Unmap && outcome == Err(Error::Unsupported);
        outcome
    }

    /// Whether a change may go straight down: no entry could be destaged or replayed on top of it.
    pub(super) fn is_bypassable(&self) -> bool {
        let state = self.state.borrow();
        state.is_empty() && !state.ledger.is_open()
    }

    async fn bypass(&self, change: Op<'_, Result<()>>) -> Result<()> {
        let outcome = change.await;
        self.state.borrow_mut().direct += 1;
        outcome
    }

    fn is_usable(&self) -> bool {
        let mut state = self.state.borrow_mut();
        if state.broken.is_some_and(|since| now() - since >= REST)
            && !state.ledger.is_open()
            && state.is_empty()
            && state.stuck == 0
        {
            (state.broken, state.sync_failure) = (None, None);
        }
        state.broken.is_none()
    }

    /// Whether a change of `bytes` may go down beside a log that is open, and otherwise asks for what it waits for.
    ///
    /// The disk below must have the epochs that ended before it came, up to `earlier`, or it would get them out of
    /// order. And no entry that it overlaps may be left to be destaged or replayed.
    fn may_pass(&self, bytes: &Range<u64>, earlier: Seq) -> bool {
        let state = &mut *self.state.borrow_mut();
        let dirty = state.index.within(bytes.clone()).map(|(_, entry)| entry.seq).max().unwrap_or(0);
        let is_spent = state.spent.iter().any(|entry| entry.range.start < bytes.end && bytes.start < entry.range.end);
        state.wanted = state.wanted.max(dirty).max(earlier);
        state.broken.is_none() && state.applied >= earlier && dirty == 0 && !is_spent
    }

    async fn submit<'a>(
        &'a self,
        bytes: Range<u64>,
        changes: impl Iterator<Item = Change> + Clone,
        direct: impl FnOnce() -> Op<'a, Result<()>>,
    ) -> Result<()> {
        let unit = self.format(&self.state.borrow()).unit();
        let (cost, count) =
            changes.clone().fold((0, 0), |(cost, count), change| (cost + change.most_cost(unit), count + 1));
        let writes_back = || self.clean.writes_back(self.level, bytes.clone());
        let earlier = {
            let state = self.state.borrow();
            state.sealed.min(state.written)
        };
        if writes_back()
            && let Some(delay) = self.delay_for(cost)
        {
            sleep(delay).await;
        }
        loop {
            let is_for_log = writes_back();
            let has_room = is_for_log && self.is_usable() && self.has_time() && self.quota().try_charge(cost, count);
            if has_room && self.append(changes.clone()).await {
                return Ok(());
            }
            if self.is_bypassable() || (!is_for_log && self.may_pass(&bytes, earlier)) {
                return self.bypass(direct()).await;
            }
            {
                let state = &mut *self.state.borrow_mut();
                if state.given_up {
                    return Err(Error::TimedOut);
                }
                // Its own dirty data would make room. With none, the volume does without the log.
                if is_for_log {
                    state.close_wanted |= state.is_empty() && state.spent.is_empty();
                    state.wanted = state.wanted.max(state.queue.front().map_or(0, |oldest| oldest.seq));
                }
            }
            self.to_destage.notify();
            timeout(LOOK_AGAIN, self.progress.wait()).await;
        }
    }
}
