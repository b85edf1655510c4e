//! The cache's decisions. A shard has a sixteenth of both tiers, so all that concerns one line happens under one lock.

mod claims;
mod index;
mod reads;
mod rules;
mod slots;
mod tier;

use std::sync::Arc;
use std::task::Waker;

use larder_io::BLOCK;

pub(crate) use reads::{Found, Verdict};
pub(crate) use rules::{Arrival, Rules};
pub(crate) use tier::{Limits, Tier, TierSetup};

use crate::eviction::{Demand, Kind};
use crate::geometry::{Blocks, Key, Level, OwnerId, Slot, Tiers};
use crate::table::{Mark, Table};

/// Blocks of a held slot, which keeps its line until the hold is given back.
#[derive(Clone, Debug)]
pub(crate) struct Hold {
    pub key: Key,
    pub level: Level,
    pub slot: Slot,
    pub blocks: Blocks,
    version: u32,
}

pub(crate) struct Shard {
    pub tiers: Tiers<Tier>,
    table: Arc<Table>,
    /// Readers that wait for a claim on a line to end.
    waiters: Vec<(Key, Waker)>,
}

impl Shard {
    pub fn new(table: Arc<Table>, tiers: Tiers<Tier>) -> Self {
        Self { tiers, table, waiters: Vec::new() }
    }

    /// The slots that hold a line, in the tiers that `rules` use.
    pub fn find(&self, key: Key, rules: &Rules) -> Tiers<Option<Slot>> {
        Tiers::from_fn(|level| rules.uses(level).then(|| self.tiers[level].find(key)).flatten())
    }

    pub fn mark(&self, level: Level, slot: Option<Slot>, block: usize) -> Mark {
        slot.map_or(Mark::EMPTY, |slot| self.tiers[level].record(slot).mark(block))
    }

    /// A slot for a line that `level` does not have.
    fn admit(&mut self, level: Level, key: Key, rules: &Rules) -> Option<Slot> {
        let admitted = self.tiers[level].admit(key, rules)?;
        self.keep_inclusive(level, admitted.evicted);
        Some(admitted.slot)
    }

    /// Evicts one line of L2, if it is over a watermark.
    pub fn trim(&mut self) -> bool {
        let evicted = self.tiers[Level::L2].trim();
        self.keep_inclusive(Level::L2, evicted)
    }

    /// Evicts one of an owner's lines of L2, pinned if it has no other.
    pub fn evict_from(&mut self, owner: OwnerId) -> bool {
        let evicted = [Demand::Space, Demand::LastResort]
            .into_iter()
            .find_map(|demand| self.tiers[Level::L2].evict(&(owner..=owner), demand));
        self.keep_inclusive(Level::L2, evicted)
    }

    /// Takes a slot out of use. In L1 that frees its memory.
    pub fn retire(&mut self, level: Level, demand: Demand) -> Option<Slot> {
        let tier::Admitted { slot, evicted } = self.tiers[level].retire(demand)?;
        self.keep_inclusive(level, evicted);
        if level == Level::L1 {
            let (line_size, shard) = (self.table.geometry.line_size() as usize, self.tiers[level].slots.shard);
            // SAFETY: the slot was free, so none of its blocks is valid or being read, and nothing can now fill it.
            unsafe { self.table.ram.release(slot.in_tier(shard) * line_size..(slot.in_tier(shard) + 1) * line_size) };
        }
        Some(slot)
    }

    /// What leaves L2 leaves L1. Returns whether there was a line.
    fn keep_inclusive(&mut self, level: Level, evicted: Option<Key>) -> bool {
        let l1 = &mut self.tiers[Level::L1];
        if let Some(copy) = evicted.filter(|_| level == Level::L2).and_then(|evicted| l1.find(evicted))
            && l1.kind(copy) != Some(Kind::Pinned)
        {
            l1.discard(copy);
        }
        evicted.is_some()
    }

    fn hold(&mut self, key: Key, level: Level, slot: Slot, blocks: Blocks) -> Hold {
        self.tiers[level].slots.hold(slot);
        Hold { key, level, slot, blocks, version: self.tiers[level].slots.version(slot) }
    }

    pub fn release(&mut self, hold: &Hold) {
        self.tiers[hold.level].release(hold.slot);
    }

    /// Copies a block into L1, and returns its new mark. The caller has seen that the block is not valid.
    fn put_in_ram(&self, key: Key, slot: Slot, block: usize, data: &[u8]) -> Mark {
        let offset = ram_offset(&self.table, key, slot) + block * BLOCK as usize;
        // SAFETY: only valid blocks are read, and only the holder of the shard, which is the caller, writes.
        unsafe { self.table.ram.fill(offset, &data[..BLOCK as usize]) };
        Mark::PRESENT
    }
}

/// Where an L1 slot's data starts.
pub(crate) fn ram_offset(table: &Table, key: Key, slot: Slot) -> usize {
    table.geometry.line_start(slot.in_tier(key.shard()) as u64) as usize
}

/// The part of `data`, which holds `blocks`, from the start of `block` on.
fn from_block<'a>(data: &'a [u8], blocks: &Blocks, block: usize) -> &'a [u8] {
    &data[(block - blocks.start) * BLOCK as usize..]
}
