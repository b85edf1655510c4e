//! One shard's slots in one tier: which line is where, and which goes next.

use std::ops::Range;
use std::sync::Arc;

use larder_io::SECTOR;

use super::index::Index;
use crate::Eviction;
use crate::eviction::{self, Lines, Policy};
use crate::geometry::{Blocks, Key, Level, Slot, share_of};
use crate::pool::Census;
use crate::table::{Mark, Record, Table};

/// How many slots are searched for a parent's line to evict, when parents are at their limit.
const PARENT_SEARCH: usize = 4096;

/// What is known of a slot beside its record. None of it needs to outlive the process.
#[derive(Clone, Copy, Default)]
struct Activity {
    pins: u32,
    /// The sector of the line at which the last request ended.
    cursor: u16,
    /// One for the line's arrival, and one for each read since. Zero in a free slot.
    uses: u8,
    /// Goes up when a write empties a block, so that a reader can tell that from damage.
    version: u8,
}

struct Slots {
    table: Arc<Table>,
    level: Level,
    shard: usize,
    activity: Vec<Activity>,
}

impl Slots {
    fn record(&self, slot: Slot) -> Record<'_> {
        self.table.record(self.level, slot.in_tier(self.shard))
    }
}

impl Lines for Slots {
    fn key(&self, slot: Slot) -> Key {
        self.record(slot).key()
    }

    fn is_pinned(&self, slot: Slot) -> bool {
        self.activity[slot.index()].pins > 0
    }
}

pub(crate) struct Tier {
    slots: Slots,
    index: Index,
    policy: Box<dyn Policy>,
    census: Arc<Census>,
    /// The lowest slot is last, so that a cache that is filling writes its disk from the start.
    free: Vec<Slot>,
    /// How many slots have given their space to dirty data.
    retired: usize,
    parent_lines: usize,
    parent_limit: usize,
    parent_hand: usize,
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
    pub eviction: Eviction,
    /// In lines, for the whole tier.
    pub parent_limit: usize,
}

impl Tier {
    /// Takes over the records of lines that `keep` accepts, and clears the rest.
    pub fn load(setup: TierSetup<'_>, keep: impl Fn(Key) -> bool) -> Self {
        let TierSetup { table, census, level, shard, eviction, parent_limit } = setup;
        let count = share_of(table.layout.lines[level], shard);
        let mut tier = Self {
            slots: Slots { table: table.clone(), level, shard, activity: vec![Activity::default(); count] },
            index: Index::new(count),
            policy: eviction::policy(eviction, count),
            census: census.clone(),
            free: Vec::new(),
            retired: 0,
            parent_lines: 0,
            parent_limit: share_of(parent_limit, shard),
            parent_hand: 0,
            evictions: 0,
        };
        for slot in tier.all_slots() {
            let record = table.record(level, slot.in_tier(shard));
            record.update(record.blocks(), |_, mark| if mark.is_valid() { mark } else { Mark::EMPTY });
            let key = record.key();
            let fits = || key.shard() == shard && !tier.is_over_limit(key) && tier.find(key).is_none();
            if !record.is_vacant() && keep(key) && fits() {
                tier.enter(slot, key);
            } else {
                record.clear();
                tier.free.push(slot);
            }
        }
        tier.free.reverse();
        tier
    }

    fn all_slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.slots.activity.len() as u32).map(Slot)
    }

    pub fn used(&self) -> usize {
        self.slots.activity.len() - self.free.len() - self.retired
    }

    pub fn record(&self, slot: Slot) -> Record<'_> {
        self.slots.record(slot)
    }

    pub fn find(&self, key: Key) -> Option<Slot> {
        self.index.candidates(key).find(|&slot| self.slots.key(slot) == key)
    }

    fn is_over_limit(&self, key: Key) -> bool {
        key.owner().is_parent() && self.parent_lines >= self.parent_limit
    }

    fn enter(&mut self, slot: Slot, key: Key) {
        self.index.insert(key, slot);
        self.policy.admit(slot, key);
        self.slots.activity[slot.index()] = Activity { uses: 1, ..Activity::default() };
        self.parent_lines += usize::from(key.owner().is_parent());
        self.census.add(key.owner(), self.slots.level);
    }

    /// Frees a slot, unless I/O is using it.
    pub(super) fn discard(&mut self, slot: Slot) {
        if self.slots.is_pinned(slot) {
            return;
        }
        let key = self.slots.key(slot);
        self.record(slot).clear();
        self.index.remove(key, slot);
        self.policy.remove(slot);
        self.slots.activity[slot.index()].uses = 0;
        self.parent_lines -= usize::from(key.owner().is_parent());
        self.census.remove(key.owner(), self.slots.level);
        self.free.push(slot);
    }

    /// Gives an empty slot to a line that the tier does not have. `None` if every candidate is in use.
    pub(super) fn admit(&mut self, key: Key, bytes: &Range<usize>) -> Option<Admitted> {
        let victim = match (self.is_over_limit(key), self.free.is_empty()) {
            (true, _) if !self.free.is_empty() || self.parent_lines < self.used() => Some(self.parent_victim()?),
            (_, true) => Some(self.policy.victim(&self.slots)?),
            _ => None,
        };
        let evicted = victim.map(|slot| self.evict(slot));
        let slot = self.free.pop()?;
        self.record(slot).set_key(key);
        self.enter(slot, key);
        self.slots.activity[slot.index()].cursor = sector(bytes.end);
        Some(Admitted { slot, evicted })
    }

    fn evict(&mut self, slot: Slot) -> Key {
        let key = self.slots.key(slot);
        self.discard(slot);
        self.evictions += 1;
        key
    }

    /// Takes a slot out of use until it is restored.
    pub(super) fn retire(&mut self) -> Option<Admitted> {
        let victim = if self.free.is_empty() { Some(self.policy.victim(&self.slots)?) } else { None };
        let evicted = victim.map(|slot| self.evict(slot));
        let slot = self.free.pop()?;
        self.retired += 1;
        Some(Admitted { slot, evicted })
    }

    pub fn restore(&mut self, slot: Slot) {
        self.retired -= 1;
        self.free.push(slot);
    }

    /// A clock over the parents' lines, which spares for one round those that were read again.
    fn parent_victim(&mut self) -> Option<Slot> {
        let count = self.slots.activity.len();
        for _ in 0..(2 * count).min(PARENT_SEARCH) {
            self.parent_hand = (self.parent_hand + 1) % count;
            let slot = Slot(self.parent_hand as u32);
            let Activity { uses, pins, .. } = self.slots.activity[slot.index()];
            if uses > 0 && pins == 0 && self.slots.key(slot).owner().is_parent() {
                if uses == 1 {
                    return Some(slot);
                }
                self.slots.activity[slot.index()].uses = 1;
            }
        }
        None
    }

    /// Counts a request for `bytes` of a line. One that goes on where the last ended is part of the same use, so that
    /// a scan in small requests does not look like heat.
    pub(super) fn touch(&mut self, slot: Slot, bytes: &Range<usize>, is_read: bool) {
        let activity = &mut self.slots.activity[slot.index()];
        let continues = std::mem::replace(&mut activity.cursor, sector(bytes.end)) == sector(bytes.start);
        if !continues || bytes.start == 0 {
            activity.uses = activity.uses.saturating_add(u8::from(is_read));
            self.policy.touch(slot);
        }
    }

    pub(super) fn uses(&self, slot: Slot) -> u8 {
        self.slots.activity[slot.index()].uses
    }

    pub(super) fn version(&self, slot: Slot) -> u8 {
        self.slots.activity[slot.index()].version
    }

    pub(super) fn pin(&mut self, slot: Slot) {
        self.slots.activity[slot.index()].pins += 1;
    }

    pub(super) fn unpin(&mut self, slot: Slot) {
        self.slots.activity[slot.index()].pins -= 1;
        self.discard_if_vacant(slot);
    }

    pub(super) fn discard_if_vacant(&mut self, slot: Slot) {
        if self.record(slot).is_vacant() {
            self.discard(slot);
        }
    }

    /// Empties valid blocks and spoils claimed ones.
    pub(super) fn invalidate(&mut self, slot: Slot, blocks: Blocks) {
        self.record(slot).update(blocks, |_, mark| if mark.is_busy() { Mark::SPOILED } else { Mark::EMPTY });
        let version = &mut self.slots.activity[slot.index()].version;
        *version = version.wrapping_add(1);
    }

    /// Empties every line that `doomed` accepts, by looking at every slot.
    pub fn invalidate_where(&mut self, doomed: impl Fn(Key) -> bool) {
        for slot in self.all_slots() {
            if self.uses(slot) > 0 && doomed(self.slots.key(slot)) {
                self.invalidate(slot, self.record(slot).blocks());
                self.discard_if_vacant(slot);
            }
        }
    }
}

fn sector(offset: usize) -> u16 {
    (offset / SECTOR as usize) as u16
}
