//! The room that all of a pool's logs in one tier may take, which the tier's clean lines give up as it is needed.

use std::rc::Rc;
use std::sync::Arc;

use larder_io::{Disk, Erase};

use super::record::SEGMENT;
use crate::Pool;
use crate::geometry::{Level, SHARDS, Slot};
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Mutex, spawn};

#[cfg(test)]
mod races;

/// Each entry takes about 200 bytes of memory. These keep that within what an engine allows itself.
const BASE_ENTRIES: u64 = 24 << 10;
const ENTRIES_PER_GIB_OF_L2: u64 = 2 << 10;
/// Room changes hands in steps of this many bytes.
const STEP: u64 = 4 << 20;

pub(crate) struct Quota {
    limit: u64,
    entry_limit: u64,
    bytes: AtomicU64,
    entries: AtomicU64,
    /// The bytes of the slots that have been taken out of use, or are being.
    room: AtomicU64,
    /// Those slots, with their shards, once their space is free. Whoever decides to change `room` holds this lock.
    retired: Mutex<Vec<(usize, Slot)>>,
}

impl Quota {
    pub fn new(level: Level, limit: u64, tier_size: u64) -> Self {
        let entry_limit = BASE_ENTRIES + if level == Level::L2 { (tier_size >> 30) * ENTRIES_PER_GIB_OF_L2 } else { 0 };
        let (bytes, entries, room, retired) = Default::default();
        Self { limit: limit.min(tier_size), entry_limit, bytes, entries, room, retired }
    }

    pub(super) fn limit(&self) -> u64 {
        self.limit
    }

    /// How full it is. 1 is at a limit.
    pub(super) fn pressure(&self) -> f64 {
        let share = |used: &AtomicU64, limit: u64| used.load(Ordering::Relaxed) as f64 / limit.max(1) as f64;
        share(&self.bytes, self.limit).max(share(&self.entries, self.entry_limit))
    }

    /// For what a log holds already, whatever the limits.
    pub(super) fn charge(&self, bytes: u64, entries: u64) {
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        self.entries.fetch_add(entries, Ordering::Relaxed);
    }

    /// Bytes that do not fit are never counted, or another thread could make room for them that nobody gives back.
    pub(super) fn try_charge(&self, bytes: u64, entries: u64) -> bool {
        let take = |used: &AtomicU64, more: u64, limit: u64| {
            used.try_update(Ordering::Relaxed, Ordering::Relaxed, |used| (used + more <= limit).then_some(used + more))
                .is_ok()
        };
        if !take(&self.entries, entries, self.entry_limit) {
            return false;
        }
        let fits = take(&self.bytes, bytes, self.limit);
        if !fits {
            self.refund(0, entries);
        }
        fits
    }

    pub(super) fn refund(&self, bytes: u64, entries: u64) {
        self.bytes.fetch_sub(bytes, Ordering::Relaxed);
        self.entries.fetch_sub(entries, Ordering::Relaxed);
    }

    /// What the logs hold, in bytes.
    pub fn used(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    fn needed(&self) -> u64 {
        self.used().next_multiple_of(STEP).min(self.limit)
    }
}

impl Pool {
    /// How large a disk for a volume's log has to be, in either tier. Most of it is never written.
    pub fn log_size(&self) -> u64 {
        (2 * self.quotas.0.iter().map(Quota::limit).max().unwrap_or(0)).next_multiple_of(SEGMENT) + 16 * SEGMENT
    }

    /// Takes slots out of use, and frees their space, until the tier and its logs together are within the tier's size.
    pub(super) fn make_room(self: &Arc<Self>, level: Level, l2: Option<&Rc<dyn Disk>>) {
        let (quota, line_size) = (&self.quotas[level], self.config.line_size);
        let mut retired = quota.retired.lock();
        let lines = quota.needed().saturating_sub(quota.room.load(Ordering::Relaxed)) / line_size;
        if lines == 0 {
            return;
        }
        let first = (quota.room.load(Ordering::Relaxed) / line_size) as usize;
        let retire = |turn: usize| Some((turn % SHARDS, self.shard_at(turn % SHARDS).retire(level, turn % SHARDS)?));
        let slots: Vec<_> = (first..first + lines as usize).filter_map(retire).collect();
        quota.room.fetch_add(slots.len() as u64 * line_size, Ordering::Relaxed);
        let Some(l2) = l2.filter(|_| level == Level::L2 && self.l2_is_on()).cloned() else {
            return retired.extend(slots);
        };
        let pool = self.clone();
        spawn(async move {
            let mut numbers: Vec<_> = slots.iter().map(|&(shard, slot)| slot.in_tier(shard) as u64).collect();
            numbers.sort_unstable();
            for run in numbers.chunk_by(|a, b| a + 1 == *b) {
                // The space is all that a failure costs.
                let _ = l2.erase(run[0] * line_size, run.len() as u64 * line_size, Erase::Unmap).await;
            }
            pool.quotas[level].retired.lock().extend(slots);
            pool.return_room(level);
        });
    }

    /// Gives the tier back the slots that its logs no longer need. It lags, so that steady writing moves none.
    pub(super) fn return_room(&self, level: Level) {
        let (quota, line_size) = (&self.quotas[level], self.config.line_size);
        let mut retired = quota.retired.lock();
        let keep = if quota.used() == 0 { 0 } else { quota.needed() + quota.needed() / 2 + STEP };
        let lines = quota.room.load(Ordering::Relaxed).saturating_sub(keep) / line_size;
        if lines == 0 {
            return;
        }
        let from = retired.len().saturating_sub(lines as usize);
        for (shard, slot) in retired.drain(from..).rev() {
            self.shard_at(shard).tiers[level].restore(slot);
            quota.room.fetch_sub(line_size, Ordering::Relaxed);
        }
    }
}
