//! How much of each tier its lines may take, and keeping them within that.
//!
//! That is the tier's size, less the room of its logs and what is withheld for the filesystem. Lines over it are
//! evicted coldest first, wherever they lie, and the space of their slots is freed.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_io::{Disk, Erase, idle, now, timeout, yield_now};

use super::header::Header;
use super::{OpenError, Pool, saved};
use crate::Config;
use crate::eviction::Demand;
use crate::geometry::{LEVELS, Level, OwnerId, SHARDS, Slot, share_of};
use crate::shard::Limits;
use crate::sync::spawn;
use crate::table::Change;

/// The percentage of a tier that may be pinned.
const PINNED_PERCENT: usize = 80;
/// Room for logs changes hands in steps of this many bytes.
pub(crate) const STEP: u64 = 4 << 20;
/// How many lines of a shard are evicted under one lock.
const BATCH: usize = 32;
/// How long one call of `tend` goes on trimming, or waiting for its thread to be idle.
const TRIMMING: Duration = Duration::from_millis(200);

/// In lines.
#[derive(Clone, Copy)]
pub(super) struct Space {
    pub size: usize,
    pub logs: usize,
    pub withheld: usize,
    /// As of the last change of the pool.
    pub config: Config,
}

impl Space {
    fn for_lines(self) -> usize {
        self.size.saturating_sub(self.logs + self.withheld)
    }

    pub fn limits(self, level: Level, shard: usize) -> Limits {
        let (slots, config) = (share_of(self.for_lines(), shard), self.config);
        let part = |lines: usize, percent: u8| lines.saturating_mul(percent.into()).div_ceil(100);
        let pinned = self.size.saturating_sub(self.withheld) * PINNED_PERCENT / 100;
        if level == Level::L1 {
            return Limits { slots, parents: usize::MAX, low_watermark: slots, parent_watermark: usize::MAX, pinned };
        }
        let parents = share_of((config.parent_limit / config.line_size) as usize, shard);
        Limits {
            slots,
            parents,
            low_watermark: part(slots, config.low_watermark),
            parent_watermark: part(parents, config.parent_watermark),
            pinned,
        }
    }
}

impl Pool {
    /// Changes a tier's space. Returns whether `change` did.
    fn rearrange(&self, level: Level, change: impl FnOnce(&mut Space) -> bool) -> bool {
        let mut space = self.space[level].lock();
        let changed = change(&mut space);
        for shard in (0..SHARDS).filter(|_| changed) {
            self.shard_at(shard).tiers[level].set_limits(space.limits(level, shard));
        }
        changed
    }

    /// A tier's size, and how many lines it has room for now.
    pub(crate) fn room(&self, level: Level) -> (usize, usize) {
        let space = self.space[level].lock();
        (space.size, space.for_lines())
    }

    #[cfg(test)]
    pub(crate) fn room_of_logs(&self, level: Level) -> u64 {
        self.space[level].lock().logs as u64 * self.geometry().line_size()
    }

    /// Changes all but the line size, under I/O. Each volume follows once it is [tuned](crate::Stack::tune) again.
    ///
    /// L2's disks must have at least their [new sizes](Config::l2_disk_sizes), and must not get shorter. One thread at
    /// a time may call this, and none may be saving the pool. After an error, the old configuration is in force.
    pub async fn reconfigure(&self, mut config: Config, index: Option<&dyn Disk>) -> Result<(), OpenError> {
        config.line_size = self.geometry().line_size();
        if index.is_none() {
            config.l2.size = 0;
        }
        let (old, layout) = (self.table.layout(), config.layout()?);
        let grown = index.filter(|_| layout.lines[Level::L2] > old.lines[Level::L2]);
        let is_new = old.lines[Level::L2] == 0;
        if let Some(index) = grown {
            if is_new {
                saved::format(index, layout).await?;
            }
            saved::write_header(index, Header::new(layout, self.secret, None)).await?;
        }
        self.table.grow(layout.lines)?;
        // Whatever the index disk has there must not pass for records after a clean stop.
        (old.chunks() - 1..layout.chunks()).for_each(|chunk| self.table.note_change(chunk, Change::Private));
        if grown.is_some() && is_new {
            (0..old.chunks()).for_each(|chunk| self.table.note_change(chunk, Change::Lasting));
            Header::new(layout, self.secret, Some(self.run)).put_in(&self.table);
        }
        for level in LEVELS {
            (0..SHARDS).for_each(|shard| self.shard_at(shard).tiers[level].grow(share_of(layout.lines[level], shard)));
            self.rearrange(level, |space| {
                (space.size, space.config) = (layout.lines[level], config);
                true
            });
        }
        *self.config.lock() = config;
        self.parent_limiter.lock().set(config.parent_qos);
        self.keep_books();
        Ok(())
    }

    /// Says by how many bytes L2 may grow before its filesystem has too little left, or if negative, must shrink.
    pub fn set_headroom(&self, bytes: i64) {
        let line_size = self.geometry().line_size() as i64;
        let used: usize = (0..SHARDS).map(|shard| self.shard_at(shard).tiers[Level::L2].used()).sum();
        let allowed = (used as i64 + bytes.div_euclid(line_size)).max(0) as usize;
        self.rearrange(Level::L2, |space| {
            let withheld = space.size.saturating_sub(allowed.saturating_add(space.logs));
            // Room comes back in steps, or each block that the filesystem gains would move a slot.
            let is_due = withheld > space.withheld
                || withheld == 0
                || (space.withheld - withheld) as u64 * line_size as u64 >= STEP;
            is_due && std::mem::replace(&mut space.withheld, withheld) != withheld
        });
    }

    /// Does what is due: frees the space that a tier may no longer take, and when the thread has nothing else to do,
    /// evicts down to the watermarks. It is meant to be called several times a second.
    pub async fn tend(&self, l2: Option<&dyn Disk>) {
        self.keep_books();
        for level in LEVELS {
            for _ in 0..self.table.slots(level).div_ceil(BATCH) {
                let slots = self.shed(level, BATCH);
                if slots.is_empty() {
                    break;
                }
                self.hollow_out(level, slots, l2).await;
                self.keep_books();
                yield_now().await;
            }
            self.unpin_excess(level).await;
        }
        let trim = async {
            let mut shards: Vec<_> = (0..SHARDS).collect();
            while !shards.is_empty() {
                for shard in std::mem::take(&mut shards) {
                    idle().await;
                    let mut locked = self.shard_at(shard);
                    shards.extend((0..BATCH).all(|_| locked.trim()).then_some(shard));
                }
            }
        };
        timeout(TRIMMING, trim).await;
    }

    /// Tells the shards the time, and the logs what pinned lines and the filesystem leave them.
    pub(super) fn keep_books(&self) {
        let (config, now) = (self.config(), now());
        (0..SHARDS).for_each(|shard| self.shard_at(shard).tiers[Level::L2].order.clock.pass(now, config.min_residency));
        for level in LEVELS {
            let taken = (self.space[level].lock().withheld + self.census.pinned(level)) as u64 * config.line_size;
            let tier = config.tier(level);
            self.quotas[level].set_limit(tier.max_dirty.min(tier.size.saturating_sub(taken)), tier.size);
        }
    }

    /// Lets go of what a tier that has become smaller may no longer have pinned.
    async fn unpin_excess(&self, level: Level) {
        let (most, kind) = (self.space[level].lock().limits(level, 0).pinned, self.config().kind(level));
        let excess = self.census.pinned(level).saturating_sub(most);
        for (done, shard) in (1..).zip((0..SHARDS).cycle().take(excess)) {
            {
                let tier = &mut self.shard_at(shard).tiers[level];
                tier.order.any_pinned(OwnerId::ALL).into_iter().for_each(|slot| tier.set_kind(slot, kind));
            }
            if done % (BATCH * SHARDS) == 0 {
                yield_now().await;
            }
        }
        if excess > 0 {
            self.unpinnings.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Takes up to `most` slots of each shard that takes too much out of use.
    fn shed(&self, level: Level, most: usize) -> Vec<(usize, Slot)> {
        let is_overpinned = self.census.pinned(level) > self.space[level].lock().limits(level, 0).pinned;
        let demands = &[Demand::Space, Demand::LastResort][..1 + usize::from(is_overpinned)];
        let shed_one = |shard| {
            let mut locked = self.shard_at(shard);
            let slot = demands
                .iter()
                .find_map(|&demand| locked.tiers[level].takes_too_much().then(|| locked.retire(level, demand))?)?;
            Some((shard, slot))
        };
        (0..SHARDS).flat_map(|shard| (0..most).map_while(move |_| shed_one(shard))).collect()
    }

    async fn hollow_out(&self, level: Level, slots: Vec<(usize, Slot)>, l2: Option<&dyn Disk>) {
        if let Some(l2) = l2.filter(|_| level == Level::L2 && self.l2_is_on()) {
            let mut numbers: Vec<_> = slots.iter().map(|&(shard, slot)| slot.in_tier(shard) as u64).collect();
            numbers.sort_unstable();
            let line_size = self.geometry().line_size();
            for run in numbers.chunk_by(|a, b| a + 1 == *b) {
                // The space is all that a failure costs.
                let _ = l2.erase(run[0] * line_size, run.len() as u64 * line_size, Erase::Unmap).await;
            }
        }
        slots.into_iter().for_each(|(shard, slot)| self.shard_at(shard).tiers[level].restore(slot));
    }

    /// Frees slots until the tier and its logs together are within the tier's size.
    pub(crate) fn make_room(self: &Arc<Self>, level: Level, l2: Option<Rc<dyn Disk>>) {
        let (quota, line_size, mut more) = (&self.quotas[level], self.geometry().line_size(), 0);
        self.rearrange(level, |space| {
            more = ((quota.needed() / line_size) as usize).saturating_sub(space.logs);
            space.logs += more;
            more > 0
        });
        if more > 0 {
            let (pool, slots) = (self.clone(), self.shed(level, more.div_ceil(SHARDS)));
            spawn(async move { pool.hollow_out(level, slots, l2.as_deref()).await });
        }
    }

    /// Gives the tier back the room that its logs no longer need. It lags, so that steady writing moves no slot.
    pub(crate) fn return_room(&self, level: Level) {
        let quota = &self.quotas[level];
        self.rearrange(level, |space| {
            let keep = if quota.used() == 0 { 0 } else { quota.needed() + quota.needed() / 2 + STEP };
            let keep = space.logs.min(keep.div_ceil(self.geometry().line_size()) as usize);
            std::mem::replace(&mut space.logs, keep) != keep
        });
    }
}
