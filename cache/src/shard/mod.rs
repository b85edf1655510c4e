//! The cache's decisions. A shard has a sixteenth of both tiers, so all that concerns one line happens under one lock.

mod claims;
mod index;
mod reads;
mod tier;

use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use larder_io::BLOCK;

pub(crate) use reads::{Found, Verdict};
pub(crate) use tier::{Tier, TierSetup};

use crate::Mode;
use crate::geometry::{Blocks, Key, Level, Slot, Tiers};
use crate::table::{Mark, Table};

/// How one volume uses the tiers' lines. A tier that is off is `Exclude`, and one with a log above it `WriteThrough`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub modes: Tiers<Mode>,
    pub promote_after_reads: u8,
}

impl Rules {
    fn uses(&self, level: Level) -> bool {
        self.modes[level] != Mode::Exclude
    }

    /// The tier in which a miss lands.
    pub fn landing(&self) -> Option<Level> {
        [Level::L2, Level::L1].into_iter().find(|&level| self.uses(level))
    }
}

/// Blocks of a pinned slot, which keeps its line until the pin is given back.
#[derive(Clone, Debug)]
pub(crate) struct Pin {
    pub key: Key,
    pub level: Level,
    pub slot: Slot,
    pub blocks: Blocks,
    version: u8,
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
    fn find(&self, key: Key, rules: &Rules) -> Tiers<Option<Slot>> {
        Tiers::from_fn(|level| rules.uses(level).then(|| self.tiers[level].find(key)).flatten())
    }

    fn mark(&self, level: Level, slot: Option<Slot>, block: usize) -> Mark {
        slot.map_or(Mark::EMPTY, |slot| self.tiers[level].record(slot).mark(block))
    }

    /// A slot for a line that `level` does not have.
    fn admit(&mut self, level: Level, key: Key, bytes: &Range<usize>) -> Option<Slot> {
        let admitted = self.tiers[level].admit(key, bytes)?;
        Some(self.keep_inclusive(level, admitted))
    }

    /// Takes a slot of this shard, which is number `shard`, out of use. In L1 that frees its memory.
    pub fn retire(&mut self, level: Level, shard: usize) -> Option<Slot> {
        let retired = self.tiers[level].retire()?;
        let slot = self.keep_inclusive(level, retired);
        if level == Level::L1 {
            let line_size = self.table.layout.geometry.line_size() as usize;
            // SAFETY: the slot was free, so none of its blocks is valid or being read, and nothing can now fill it.
            unsafe {
                self.table.memory.release(slot.in_tier(shard) * line_size..(slot.in_tier(shard) + 1) * line_size)
            };
        }
        Some(slot)
    }

    /// What leaves L2 leaves L1.
    fn keep_inclusive(&mut self, level: Level, admitted: tier::Admitted) -> Slot {
        let l1 = &mut self.tiers[Level::L1];
        if let Some(copy) = admitted.evicted.filter(|_| level == Level::L2).and_then(|evicted| l1.find(evicted)) {
            l1.discard(copy);
        }
        admitted.slot
    }

    fn pin(&mut self, key: Key, level: Level, slot: Slot, blocks: Blocks) -> Pin {
        self.tiers[level].pin(slot);
        Pin { key, level, slot, blocks, version: self.tiers[level].version(slot) }
    }

    pub fn unpin(&mut self, pin: &Pin) {
        self.tiers[pin.level].unpin(pin.slot);
    }

    /// Copies a block into L1, and returns its new mark. The caller has seen that the block is not valid.
    fn put_in_ram(&self, key: Key, slot: Slot, block: usize, data: &[u8]) -> Mark {
        let offset = ram_offset(&self.table, key, slot) + block * BLOCK as usize;
        // SAFETY: only valid blocks are read, and only the holder of the shard, which is the caller, writes.
        unsafe { self.table.memory.fill(offset, &data[..BLOCK as usize]) };
        Mark::PRESENT
    }
}

/// Where an L1 slot's data starts.
pub(crate) fn ram_offset(table: &Table, key: Key, slot: Slot) -> usize {
    table.layout.geometry.line_start(slot.in_tier(key.shard()) as u64) as usize
}

/// The part of `data`, which holds `blocks`, from the start of `block` on.
fn from_block<'a>(data: &'a [u8], blocks: &Blocks, block: usize) -> &'a [u8] {
    &data[(block - blocks.start) * BLOCK as usize..]
}
