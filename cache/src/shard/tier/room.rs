//! How many of its slots a shard may fill, and giving up what is over that.

use std::ops::RangeInclusive;

use super::{Admitted, Tier};
use crate::eviction::Demand;
use crate::geometry::{Key, OwnerId, Slot};

/// In lines of one shard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The most slots that may take space.
    pub slots: usize,
    pub parents: usize,
    /// What is left of each of those after trimming.
    pub low_watermark: usize,
    pub parent_watermark: usize,
    /// For the whole tier, so that a set that is small enough always fits.
    pub pinned: usize,
}

impl Tier {
    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
        self.order.set_room(limits.low_watermark);
    }

    /// Takes up the slots that the table has grown by.
    pub fn grow(&mut self, count: usize) {
        let old = self.count();
        if count <= old {
            return;
        }
        self.slots.grow(count);
        self.order.grow(count);
        self.index.grow(count);
        for slot in (0..old as u32).map(Slot).filter(|&slot| self.order.owner_and_kind(slot).is_some()) {
            self.index.insert(self.slots.record(slot).key(), slot);
        }
        (old as u32..count as u32).rev().for_each(|slot| self.index.push(&mut self.hollow, Slot(slot)));
    }

    pub(super) fn is_full(&self) -> bool {
        let has_hollow = self.hollow.len > 0 && self.used() + self.leaving < self.limits.slots;
        self.used() >= self.limits.slots || (self.free.len == 0 && !has_hollow)
    }

    /// Whether it is full, or would be but for trimming.
    pub fn is_crowded(&self) -> bool {
        self.is_full() || (self.evictions > 0 && self.used() >= self.limits.low_watermark)
    }

    /// Frees the slot of a line of one of `owners`.
    pub(in crate::shard) fn evict(&mut self, owners: &RangeInclusive<OwnerId>, demand: Demand) -> Option<Key> {
        let slot = self.order.victim(owners, demand, &self.slots)?;
        let key = self.record(slot).key();
        self.order.mourn(slot, key);
        self.discard(slot);
        self.evictions += 1;
        Some(key)
    }

    /// Evicts one line, if the tier or its parents are over their watermark.
    pub(in crate::shard) fn trim(&mut self) -> Option<Key> {
        self.was_full &= self.used() > self.limits.low_watermark;
        let demand = if self.parent_lines > self.limits.parents { Demand::Space } else { Demand::Line };
        let parent = (self.parent_lines > self.limits.parent_watermark).then(|| self.evict(&OwnerId::PARENTS, demand));
        parent.flatten().or_else(|| self.was_full.then(|| self.evict(&OwnerId::ALL, Demand::Line)).flatten())
    }

    #[cfg(test)]
    pub fn hollow(&self) -> usize {
        self.hollow.len
    }

    pub fn takes_too_much(&self) -> bool {
        self.used() + self.free.len > self.limits.slots
    }

    /// Takes a slot out of use until it is restored.
    pub(in crate::shard) fn retire(&mut self, demand: Demand) -> Option<Admitted> {
        let evicted = if self.free.len == 0 { Some(self.evict(&OwnerId::ALL, demand)?) } else { None };
        let slot = self.index.pop(&mut self.free)?;
        self.leaving += 1;
        Some(Admitted { slot, evicted })
    }

    /// The same for a slot that takes no space.
    pub fn borrow_hollow(&mut self) -> Option<Slot> {
        self.index.pop(&mut self.hollow).inspect(|_| self.leaving += 1)
    }

    /// Takes back a slot whose space has been freed.
    pub fn restore(&mut self, slot: Slot) {
        self.leaving -= 1;
        self.index.push(&mut self.hollow, slot);
    }
}
