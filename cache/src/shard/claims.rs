//! How data gets in. A miss or a write claims empty blocks, does its I/O, and then publishes or abandons them.

use super::{Hold, Rules, Shard, from_block};
use crate::Mode;
use crate::geometry::{Blocks, Key, LEVELS, Level, Slot, Tiers};
use crate::table::Mark;

impl Shard {
    fn claim(&mut self, key: Key, level: Level, slot: Slot, blocks: Blocks) -> Hold {
        self.tiers[level].record(slot).update(blocks.clone(), |_, _| Mark::CLAIMED);
        self.hold(key, level, slot, blocks)
    }

    /// The `missing` blocks of a read with their missing neighbours within `room`, and whether a tier has the line.
    pub fn widen(&self, key: Key, missing: Blocks, room: Blocks, rules: &Rules) -> (Blocks, bool) {
        let slots = self.find(key, rules);
        let absent = |block: &usize| LEVELS.iter().all(|&level| self.mark(level, slots[level], *block) == Mark::EMPTY);
        let start = (room.start..missing.start).rev().take_while(absent).last().unwrap_or(missing.start);
        let end = (missing.end..room.end).take_while(absent).last().map_or(missing.end, |last| last + 1);
        (start..end, slots.0.iter().any(Option::is_some))
    }

    /// Claims blocks that are empty in the tier where a miss lands.
    pub fn claim_fill(&mut self, key: Key, blocks: Blocks, rules: &Rules) -> Option<Hold> {
        let level = rules.landing()?;
        let slot = self.tiers[level].find(key).or_else(|| self.admit(level, key, rules))?;
        Some(self.claim(key, level, slot, blocks))
    }

    /// Empties the blocks that a write touches, in both tiers whatever their modes, and claims those that
    /// it `covers` in the tiers that will keep it.
    pub fn begin_write(
        &mut self,
        key: Key,
        continues: bool,
        touched: Blocks,
        covered: Blocks,
        rules: &Rules,
    ) -> Tiers<Option<Hold>> {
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
                    tier.touch(slot, continues, false, rules);
                    slot
                }
                Some(slot) => {
                    tier.discard_if_vacant(slot);
                    return None;
                }
                None if keeps && lands_in == Some(level) => self.admit(level, key, rules)?,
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
    pub fn publish_in_ram(&mut self, claim: &Hold, data: &[u8]) {
        self.tiers[Level::L1].record(claim.slot).update(claim.blocks.clone(), |block, mark| match mark {
            Mark::CLAIMED => self.put_in_ram(claim.key, claim.slot, block, from_block(data, &claim.blocks, block)),
            _ => Mark::EMPTY,
        });
        self.end_claim(claim);
    }

    /// Ends a claim in L2, once `data`, whose checksums are `marks`, is written. A fill gives the `rules` by which it
    /// may be promoted at once.
    pub fn publish_on_disk(&mut self, claim: &Hold, data: &[u8], marks: &[Mark], rules: Option<&Rules>) {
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
    pub fn abandon(&mut self, claim: &Hold) {
        self.tiers[claim.level].record(claim.slot).update(claim.blocks.clone(), |_, _| Mark::EMPTY);
        self.end_claim(claim);
    }

    fn end_claim(&mut self, claim: &Hold) {
        self.release(claim);
        self.wake_waiters(claim.key);
    }

    pub fn wake_waiters(&mut self, key: Key) {
        self.waiters.extract_if(.., |(other, _)| *other == key).for_each(|(_, waker)| waker.wake());
    }

    pub fn is_unspoiled(&self, claim: &Hold, blocks: Blocks) -> bool {
        self.tiers[claim.level].record(claim.slot).all(blocks, |mark| mark == Mark::CLAIMED)
    }

    /// Whether a miss of this line would evict another.
    pub fn would_evict(&self, key: Key, rules: &Rules) -> bool {
        rules.landing().is_some_and(|level| self.tiers[level].is_crowded() && self.tiers[level].find(key).is_none())
    }
}
