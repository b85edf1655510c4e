//! How data gets in. A miss or a write claims empty blocks, does its I/O, and then publishes or abandons them.

use std::ops::Range;

use super::{Pin, Rules, Shard, from_block};
use crate::Mode;
use crate::geometry::{Blocks, Key, LEVELS, Level, Slot, Tiers};
use crate::table::Mark;

impl Shard {
    fn claim(&mut self, key: Key, level: Level, slot: Slot, blocks: Blocks) -> Pin {
        self.tiers[level].record(slot).update(blocks.clone(), |_, _| Mark::CLAIMED);
        self.pin(key, level, slot, blocks)
    }

    /// Claims the `missing` blocks of a read of `bytes`, and their missing neighbours within `room`.
    pub fn claim_fill(
        &mut self,
        key: Key,
        bytes: &Range<usize>,
        missing: Blocks,
        room: Blocks,
        rules: &Rules,
    ) -> Option<Pin> {
        let (level, slots) = (rules.landing()?, self.find(key, rules));
        let absent = |block: &usize| LEVELS.iter().all(|&level| self.mark(level, slots[level], *block) == Mark::EMPTY);
        let start = (room.start..missing.start).rev().take_while(absent).last().unwrap_or(missing.start);
        let end = (missing.end..room.end).take_while(absent).last().map_or(missing.end, |last| last + 1);
        let slot = slots[level].or_else(|| self.admit(level, key, bytes))?;
        Some(self.claim(key, level, slot, start..end))
    }

    /// Empties the blocks that a write of `bytes` touches, in both tiers whatever their modes, and claims those that
    /// it `covers` in the tiers that will keep it.
    pub fn begin_write(
        &mut self,
        key: Key,
        bytes: &Range<usize>,
        touched: Blocks,
        covered: Blocks,
        rules: &Rules,
    ) -> Tiers<Option<Pin>> {
        let lands_in = [Level::L2, Level::L1].into_iter().find(|&level| rules.modes[level] == Mode::WriteThrough);
        Tiers::from_fn(|level| {
            let tier = &mut self.tiers[level];
            let cached = tier.find(key);
            if let Some(slot) = cached {
                tier.invalidate(slot, touched.clone());
            }
            let keeps = !covered.is_empty() && matches!(rules.modes[level], Mode::WriteThrough | Mode::WriteAround);
            let slot = match cached {
                // A spoiled block stays with its claimant, whose own write to the slot may be in flight.
                Some(slot) if keeps && tier.record(slot).all(covered.clone(), |mark| mark == Mark::EMPTY) => {
                    tier.touch(slot, bytes, false);
                    slot
                }
                Some(slot) => {
                    tier.discard_if_vacant(slot);
                    return None;
                }
                None if keeps && lands_in == Some(level) => self.admit(level, key, bytes)?,
                None => return None,
            };
            Some(self.claim(key, level, slot, covered.clone()))
        })
    }

    /// Empties blocks in both tiers.
    pub fn invalidate(&mut self, key: Key, blocks: Blocks) {
        for tier in &mut self.tiers.0 {
            if let Some(slot) = tier.find(key) {
                tier.invalidate(slot, blocks.clone());
                tier.discard_if_vacant(slot);
            }
        }
    }

    /// Ends a claim in L1 with its data.
    pub fn publish_in_ram(&mut self, claim: &Pin, data: &[u8]) {
        self.tiers[Level::L1].record(claim.slot).update(claim.blocks.clone(), |block, mark| match mark {
            Mark::CLAIMED => self.put_in_ram(claim.key, claim.slot, block, from_block(data, &claim.blocks, block)),
            _ => Mark::EMPTY,
        });
        self.end_claim(claim);
    }

    /// Ends a claim in L2, once `data`, whose checksums are `marks`, is written. A fill gives the `rules` by which it
    /// may be promoted at once.
    pub fn publish_on_disk(&mut self, claim: &Pin, data: &[u8], marks: &[Mark], rules: Option<&Rules>) {
        self.tiers[Level::L2].record(claim.slot).update(claim.blocks.clone(), |block, mark| match mark {
            Mark::CLAIMED => marks[block - claim.blocks.start],
            _ => Mark::EMPTY,
        });
        if let Some(rules) = rules {
            self.promote(claim, data, marks, rules);
        }
        self.end_claim(claim);
    }

    /// Ends a claim with nothing.
    pub fn abandon(&mut self, claim: &Pin) {
        self.tiers[claim.level].record(claim.slot).update(claim.blocks.clone(), |_, _| Mark::EMPTY);
        self.end_claim(claim);
    }

    fn end_claim(&mut self, claim: &Pin) {
        self.unpin(claim);
        self.waiters.extract_if(.., |(key, _)| *key == claim.key).for_each(|(_, waker)| waker.wake());
    }
}
