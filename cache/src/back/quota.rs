//! The room that logs may take in one tier: all of a pool's together, and each volume's.

#[cfg(test)]
mod races;

use std::cell::Cell;

use super::Log;
use super::record::SEGMENT;
use crate::Pool;
use crate::geometry::Level;
use crate::pool::STEP;
use crate::sync::atomic::{AtomicU64, Ordering};

/// Each entry takes about 200 bytes of memory. These keep that within what an engine allows itself.
const BASE_ENTRIES: u64 = 24 << 10;
const ENTRIES_PER_GIB_OF_L2: u64 = 2 << 10;
/// What a log's disk has beyond twice the bytes that the log may hold.
const SLACK: u64 = 16 * SEGMENT;

pub(crate) struct Quota {
    level: Level,
    limit: AtomicU64,
    entry_limit: AtomicU64,
    bytes: AtomicU64,
    entries: AtomicU64,
}

impl Quota {
    pub fn new(level: Level) -> Self {
        let (limit, entry_limit, bytes, entries) = Default::default();
        Self { level, limit, entry_limit, bytes, entries }
    }

    pub fn set_limit(&self, limit: u64, tier_size: u64) {
        let more_entries = if self.level == Level::L2 { (tier_size >> 30) * ENTRIES_PER_GIB_OF_L2 } else { 0 };
        self.limit.store(limit, Ordering::Relaxed);
        self.entry_limit.store(BASE_ENTRIES + more_entries, Ordering::Relaxed);
    }

    fn limit(&self) -> u64 {
        self.limit.load(Ordering::Relaxed)
    }

    /// How full it is. 1 is at a limit.
    fn pressure(&self) -> f64 {
        let share = |used: &AtomicU64, limit: &AtomicU64| {
            used.load(Ordering::Relaxed) as f64 / limit.load(Ordering::Relaxed).max(1) as f64
        };
        share(&self.bytes, &self.limit).max(share(&self.entries, &self.entry_limit))
    }

    /// Bytes that do not fit are never counted, or another thread could make room for them that nobody gives back.
    fn try_charge(&self, bytes: u64, entries: u64) -> bool {
        let take = |used: &AtomicU64, more: u64, limit: u64| {
            used.try_update(Ordering::Relaxed, Ordering::Relaxed, |used| (used + more <= limit).then_some(used + more))
                .is_ok()
        };
        if !take(&self.entries, entries, self.entry_limit.load(Ordering::Relaxed)) {
            return false;
        }
        let fits = take(&self.bytes, bytes, self.limit());
        if !fits {
            self.refund(0, entries);
        }
        fits
    }

    fn refund(&self, bytes: u64, entries: u64) {
        self.bytes.fetch_sub(bytes, Ordering::Relaxed);
        self.entries.fetch_sub(entries, Ordering::Relaxed);
    }

    /// What the logs hold, in bytes.
    pub fn used(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// The room that the tier's lines must leave.
    pub fn needed(&self) -> u64 {
        let used = self.used();
        used.next_multiple_of(STEP).min(self.limit().max(used))
    }
}

/// One log's part of the quota.
pub(super) struct Account<'a> {
    pool: &'a Quota,
    held: &'a Cell<u64>,
    most: u64,
}

impl Account<'_> {
    pub fn limit(&self) -> u64 {
        self.pool.limit().min(self.most)
    }

    pub fn pressure(&self) -> f64 {
        self.pool.pressure().max(self.held.get() as f64 / self.most.max(1) as f64)
    }

    /// For what a log holds already, whatever the limits.
    pub fn charge(&self, bytes: u64, entries: u64) {
        self.held.update(|held| held + bytes);
        self.pool.bytes.fetch_add(bytes, Ordering::Relaxed);
        self.pool.entries.fetch_add(entries, Ordering::Relaxed);
    }

    pub fn try_charge(&self, bytes: u64, entries: u64) -> bool {
        let fits = self.held.get() + bytes <= self.most && self.pool.try_charge(bytes, entries);
        if fits {
            self.held.update(|held| held + bytes);
        }
        fits
    }

    pub fn refund(&self, bytes: u64, entries: u64) {
        self.held.update(|held| held - bytes);
        self.pool.refund(bytes, entries);
    }
}

impl Log {
    pub(super) fn quota(&self) -> Account<'_> {
        let size = self.disks.log.size();
        let fits_disk = (size - SLACK.min(size / 2)) / 2;
        Account {
            pool: &self.pool.quotas[self.level],
            held: &self.held,
            most: fits_disk.min(self.clean.most_dirty(self.level)),
        }
    }
}

impl Pool {
    /// How large a disk for a volume's log should be, in either tier. Most of it is never written.
    pub fn log_size(&self) -> u64 {
        let config = self.config();
        let [l1, l2] = [config.l1, config.l2].map(|tier| tier.max_dirty.min(tier.size));
        (2 * l1.max(l2)).next_multiple_of(SEGMENT) + SLACK
    }
}
