//! One shard's slots in one tier: which line is where, and how lines come and go.

mod room;

use std::ops::Range;
use std::sync::Arc;

pub(crate) use self::room::Limits;
use super::index::{Index, Pile};
use super::slots::Slots;
use super::{Arrival, Rules};
use crate::eviction::{Demand, Kind, Lines, Order};
use crate::geometry::{Blocks, Key, Level, OwnerId, Slot, share_of};
use crate::pool::Census;
use crate::table::{Mark, Record, Table};

pub(crate) struct Tier {
    pub(super) slots: Slots,
    index: Index,
    pub order: Order,
    census: Arc<Census>,
    limits: Limits,
    /// Slots with no line that may take space. At first the lowest is on top, so that the disk fills from its start.
    free: Pile,
    /// Slots that take no space, and how many more are on their way there.
    hollow: Pile,
    leaving: usize,
    parent_lines: usize,
    /// Whether it has been full, and has not been trimmed to its low watermark since.
    was_full: bool,
    pub evictions: u64,
}

/// A slot that was taken, and the line that was evicted from it.
pub(super) struct Admitted {
    pub slot: Slot,
    pub evicted: Option<Key>,
}

pub(crate) struct TierSetup<'a> {
    pub table: &'a Arc<Table>,
    pub census: &'a Arc<Census>,
    pub level: Level,
    pub shard: usize,
    pub limits: Limits,
    /// How lines are evicted until their volume says otherwise.
    pub kind: Kind,
}

impl Tier {
    /// Takes over the records of lines that `keep` accepts, and clears the rest.
    pub fn load(setup: TierSetup<'_>, keep: impl Fn(Key) -> bool) -> Self {
        let TierSetup { table, census, level, shard, limits, kind } = setup;
        let count = share_of(table.slots(level), shard);
        let mut tier = Self {
            slots: Slots::new(table.clone(), level, shard, count),
            index: Index::new(count),
            order: Order::new(count),
            census: census.clone(),
            limits,
            free: Pile::default(),
            hollow: Pile::default(),
            leaving: 0,
            parent_lines: 0,
            was_full: false,
            evictions: 0,
        };
        tier.set_limits(limits);
        for slot in (0..count as u32).map(Slot) {
            let record = table.record(level, slot.in_tier(shard));
            record.update(record.blocks(), |_, mark| if mark.is_valid() { mark } else { Mark::EMPTY });
            let key = record.key();
            let fits = || key.shard() == shard && !tier.is_at_parent_limit(key) && tier.find(key).is_none();
            if !record.is_vacant() && keep(key) && fits() {
                tier.enter(slot, key, kind, Arrival::Used);
            } else {
                record.clear();
            }
        }
        for slot in (0..count as u32).rev().map(Slot).filter(|&slot| tier.order.owner_and_kind(slot).is_none()) {
            tier.index.push(&mut tier.free, slot);
        }
        tier
    }

    pub fn count(&self) -> usize {
        self.slots.count()
    }

    pub fn used(&self) -> usize {
        self.count() - self.free.len - self.hollow.len - self.leaving
    }

    pub fn record(&self, slot: Slot) -> Record<'_> {
        self.slots.record(slot)
    }

    pub fn find(&self, key: Key) -> Option<Slot> {
        self.index.candidates(key).find(|&slot| self.record(slot).key() == key)
    }

    pub fn kind(&self, slot: Slot) -> Option<Kind> {
        self.order.owner_and_kind(slot).map(|(_, kind)| kind)
    }

    /// The lines in some of the slots whose owners `is_wanted` accepts.
    pub fn lines(&self, slots: Range<usize>, is_wanted: impl Fn(OwnerId) -> bool) -> impl Iterator<Item = (Slot, Key)> {
        let slots = (slots.start as u32..slots.end.min(self.count()) as u32).map(Slot);
        slots
            .filter(move |&slot| self.order.owner_and_kind(slot).is_some_and(|(owner, _)| is_wanted(owner)))
            .map(|slot| (slot, self.record(slot).key()))
    }

    fn is_at_parent_limit(&self, key: Key) -> bool {
        key.owner().is_parent() && self.parent_lines >= self.limits.parents
    }

    pub fn can_pin(&self) -> bool {
        self.census.pinned(self.slots.level) < self.limits.pinned
    }

    fn enter(&mut self, slot: Slot, key: Key, kind: Kind, arrival: Arrival) {
        self.index.insert(key, slot);
        self.order.admit(slot, key, kind, arrival == Arrival::Wanted);
        self.slots.uses[slot.index()] = u8::from(arrival == Arrival::Used);
        self.parent_lines += usize::from(key.owner().is_parent());
        self.census.count(key.owner(), self.slots.level, kind, 1);
    }

    /// Frees a slot, unless I/O is using it. Returns whether it did.
    pub fn discard(&mut self, slot: Slot) -> bool {
        let Some(kind) = self.kind(slot).filter(|_| !self.slots.is_held(slot)) else { return false };
        let key = self.record(slot).key();
        self.record(slot).clear();
        self.index.remove(key, slot);
        self.order.remove(slot);
        self.parent_lines -= usize::from(key.owner().is_parent());
        self.census.count(key.owner(), self.slots.level, kind, -1);
        self.index.push(&mut self.free, slot);
        true
    }

    /// Gives an empty slot to a line that the tier does not have. `None` if no line can go for it.
    pub(super) fn admit(&mut self, key: Key, rules: &Rules) -> Option<Admitted> {
        let (level, owner) = (self.slots.level, key.owner());
        if !rules.admits || !self.order.has_room_for_a_group() {
            return None;
        }
        let is_at_cap =
            level == Level::L2 && !owner.is_parent() && self.census.lines(owner)[level] >= rules.most_l2_lines.into();
        let losers = match () {
            _ if is_at_cap => Some(owner..=owner),
            _ if self.is_at_parent_limit(key) => Some(OwnerId::PARENTS),
            _ => self.is_full().then_some(OwnerId::ALL),
        };
        let evicted = match losers {
            Some(owners) => Some(self.evict(&owners, Demand::Line)?),
            None => None,
        };
        let slot = self.index.pop(&mut self.free).or_else(|| self.index.pop(&mut self.hollow))?;
        self.record(slot).set_key(key);
        let kind = if rules.pins_in(level) && self.can_pin() { Kind::Pinned } else { rules.kinds[level] };
        self.enter(slot, key, kind, rules.arrival);
        self.was_full |= self.is_full();
        Some(Admitted { slot, evicted })
    }

    /// Has a line evicted as `rules` say. A pinned one stays so, since another part of it or another clone may want that.
    pub fn restyle(&mut self, slot: Slot, rules: &Rules) {
        let level = self.slots.level;
        if self.kind(slot) != Some(Kind::Pinned) {
            self.set_kind(slot, if rules.pins_in(level) && self.can_pin() { Kind::Pinned } else { rules.kinds[level] });
        }
    }

    pub fn set_kind(&mut self, slot: Slot, kind: Kind) {
        if let Some((owner, old)) = self.order.owner_and_kind(slot)
            && old != kind
            && self.order.has_room_for_a_group()
        {
            self.order.regroup(slot, kind);
            self.census.count(owner, self.slots.level, kind, 1);
            self.census.count(owner, self.slots.level, old, -1);
        }
    }

    /// Counts a request for a line. One that `continues` the last is part of the same use, so that a scan in small
    /// requests does not look like heat.
    pub(super) fn touch(&mut self, slot: Slot, continues: bool, is_read: bool, rules: &Rules) {
        let uses = &mut self.slots.uses[slot.index()];
        let is_first = *uses == 0;
        if is_first || !continues {
            *uses = uses.saturating_add(u8::from(is_read || is_first));
            self.restyle(slot, rules);
            self.order.touch(slot, !is_first);
        }
    }

    pub(super) fn release(&mut self, slot: Slot) {
        self.slots.release(slot);
        self.discard_if_vacant(slot);
    }

    pub fn discard_if_vacant(&mut self, slot: Slot) {
        if self.record(slot).is_vacant() {
            self.discard(slot);
        }
    }

    /// Empties valid blocks and spoils claimed ones.
    pub fn invalidate(&mut self, slot: Slot, blocks: Blocks) {
        self.record(slot).update(blocks, |_, mark| if mark.is_busy() { Mark::SPOILED } else { Mark::EMPTY });
        self.slots.outdate(slot);
    }
}
