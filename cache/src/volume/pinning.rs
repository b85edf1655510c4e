//! Keeping all that is pinned in the cache.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_io::{now, sleep, timeout};

use super::warm::{Pace, Warming};
use super::{Inner, Volume};

/// About what it costs to find that a line is cached.
const LOOK: Duration = Duration::from_nanos(300);
/// A pass rests so many times as long as its looking took, and that many times unless something has changed. Discards
/// and writes that are not cached leave gaps that only the next pass finds.
const REST: u32 = 20;
const LONG_REST: u32 = 2000;
const LEAST_LONG_REST: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_secs(1);

impl Inner {
    /// The next pinned bytes from `offset` on.
    fn next_pinned(&self, offset: u64) -> Option<Range<u64>> {
        let plan = self.plan.borrow();
        let is_pinned =
            |index: usize| plan.handlings[index].rules.pins && plan.handlings[index].rules.landing().is_some();
        plan.parts(offset..self.cacheable_end()).find(|&(_, index)| is_pinned(index)).map(|(part, _)| part)
    }

    /// Fetches what is missing. Returns how many bytes it looked at.
    async fn pin_all(self: &Rc<Self>) -> u64 {
        let (progress, offset) = (Cell::<Warming>::default(), Cell::new(0));
        // The plan may change meanwhile, so each chunk is found anew.
        let chunks = std::iter::from_fn(|| {
            loop {
                let mut rest = self.next_pinned(offset.get())?;
                let chunk = self.next_chunk(&mut rest);
                offset.set(rest.start);
                if chunk.is_some() {
                    return chunk;
                }
            }
        });
        let pace = Pace {
            bytes_per_second: None,
            defers: true,
            wanted: u64::MAX,
            most: self.room().saturating_mul(4).max(1 << 30),
        };
        let outcome = self.go_through(chunks, pace, &progress).await;
        let rest = std::iter::successors(self.next_pinned(offset.get()), |last| self.next_pinned(last.end));
        match outcome {
            Ok(true) => self.chores.pin_shortfall.set(progress.get().refused),
            Ok(false) => self
                .chores
                .pin_shortfall
                .set(progress.get().refused + rest.map(|part| part.end - part.start).sum::<u64>()),
            Err(error) => tracing::debug!(%error, "cannot fetch what is pinned, and will try again"),
        }
        progress.get().done
    }
}

impl Volume {
    pub(crate) async fn keep_pinning(self: Rc<Self>) {
        let (volume, chores) = (&self.0, &self.0.chores);
        loop {
            chores.news.wait_until(|| chores.pins_changed.get()).await;
            chores.pins_changed.set(false);
            let unpinnings = volume.pool.unpinnings.load(Ordering::Relaxed);
            let cost = LOOK
                .saturating_mul((volume.pin_all().await / volume.geometry.line_size()).try_into().unwrap_or(u32::MAX));
            if !volume.plan.borrow().handlings.iter().any(|it| it.rules.pins) {
                continue;
            }
            let due = now() + cost.saturating_mul(LONG_REST).max(LEAST_LONG_REST);
            sleep(cost.saturating_mul(REST)).await;
            while !chores.pins_changed.get()
                && now() < due
                && volume.pool.unpinnings.load(Ordering::Relaxed) == unpinnings
            {
                timeout(POLL, chores.news.wait()).await;
            }
            chores.pins_changed.set(true);
        }
    }

    /// The bytes that are to be pinned and found no room, as of the last try.
    pub fn pin_shortfall(&self) -> u64 {
        self.0.chores.pin_shortfall.get()
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if self.chores.has_pinned.get() {
            let kinds = self.plan.borrow().rules_at(u64::MAX).0.kinds;
            self.leases().for_each(|lease| self.pool.unpin(lease.id, kinds));
        }
    }
}
