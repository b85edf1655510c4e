//! Where a read is served from, and what it promotes.

use std::task::{Context, Poll};

use larder_io::BLOCK;

use super::{Hold, Rules, Shard, from_block, ram_offset};
use crate::geometry::{Blocks, Key, LEVELS, Level, Slot};
use crate::table::Mark;

/// What the cache has of some blocks.
pub(crate) enum Found<'a> {
    Ram(&'a [u8]),
    Disk(Hold),
    /// Somebody is filling them.
    Busy,
    Missing,
}

/// Whether what was read from L2 is what the table says is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Good,
    /// A write to the line began during the read.
    Overtaken,
    Damaged,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Ram(Slot),
    Disk(Slot),
    Busy,
    Missing,
}

impl Shard {
    /// Counts a read of a line, which `continues` the last one or not. Returns whether a tier has the line.
    pub fn note_read(&mut self, key: Key, continues: bool, rules: &Rules) -> bool {
        let slots = self.find(key, rules);
        for level in LEVELS {
            if let Some(slot) = slots[level] {
                self.tiers[level].touch(slot, continues, true, rules);
            }
        }
        slots.0.iter().any(Option::is_some)
    }

    /// The longest start of `blocks` that is all in one place, and that place.
    pub fn look_up(&mut self, key: Key, blocks: Blocks, rules: &Rules) -> (Blocks, Found<'_>) {
        let slots = self.find(key, rules);
        let place_of = |block| {
            let [in_l1, in_l2] = LEVELS.map(|level| self.mark(level, slots[level], block));
            match slots.0 {
                [Some(slot), _] if in_l1.is_valid() => Place::Ram(slot),
                [_, Some(slot)] if in_l2.is_valid() => Place::Disk(slot),
                _ if in_l1.is_busy() || in_l2.is_busy() => Place::Busy,
                _ => Place::Missing,
            }
        };
        let place = place_of(blocks.start);
        let run =
            blocks.start..(blocks.start + 1..blocks.end).find(|&block| place_of(block) != place).unwrap_or(blocks.end);
        let found = match place {
            Place::Ram(slot) => {
                let start = ram_offset(&self.table, key, slot) + run.start * BLOCK as usize;
                // SAFETY: only the holder of the shard writes its slots, and the slice keeps the shard borrowed.
                Found::Ram(unsafe { self.table.ram.bytes(start..start + run.len() * BLOCK as usize) })
            }
            Place::Disk(slot) => Found::Disk(self.hold(key, Level::L2, slot, run.clone())),
            Place::Busy => Found::Busy,
            Place::Missing => Found::Missing,
        };
        (run, found)
    }

    /// The longest start of `blocks` that one tier has alike, and whether it is busy or missing there, or else `None`.
    pub fn survey(&self, key: Key, level: Level, blocks: Blocks) -> (Blocks, Option<Found<'static>>) {
        let slot = self.tiers[level].find(key);
        let state = |block| {
            let mark = self.mark(level, slot, block);
            (mark.is_valid(), mark.is_busy())
        };
        let (is_valid, is_busy) = state(blocks.start);
        let end = blocks.clone().find(|&block| state(block) != (is_valid, is_busy)).unwrap_or(blocks.end);
        (blocks.start..end, (!is_valid).then_some(if is_busy { Found::Busy } else { Found::Missing }))
    }

    /// Holds `blocks` in L1, if they are all there.
    pub fn hold_in_ram(&mut self, key: Key, blocks: Blocks) -> Option<Hold> {
        let l1 = &self.tiers[Level::L1];
        let slot = l1.find(key).filter(|&slot| l1.record(slot).all(blocks.clone(), Mark::is_valid))?;
        Some(self.hold(key, Level::L1, slot, blocks))
    }

    /// Ready when no one is filling any of `blocks`.
    pub fn poll_settled(&mut self, cx: &Context<'_>, key: Key, blocks: Blocks, rules: &Rules) -> Poll<()> {
        let slots = self.find(key, rules);
        if !blocks.into_iter().any(|block| LEVELS.iter().any(|&level| self.mark(level, slots[level], block).is_busy()))
        {
            return Poll::Ready(());
        }
        if !self.waiters.iter().any(|(other, waker)| *other == key && waker.will_wake(cx.waker())) {
            self.waiters.push((key, cx.waker().clone()));
        }
        Poll::Pending
    }

    /// Judges `data`, which was read from the held blocks of L2 and whose checksums are `marks`.
    pub fn verify(&mut self, hold: &Hold, data: &[u8], marks: &[Mark], rules: &Rules) -> Verdict {
        let l2 = &self.tiers[Level::L2];
        let record = l2.record(hold.slot);
        if hold.blocks.clone().zip(marks).all(|(block, mark)| record.mark(block) == *mark) {
            self.promote(hold, data, marks, rules);
            return Verdict::Good;
        }
        if l2.slots.version(hold.slot) != hold.version {
            return Verdict::Overtaken;
        }
        self.condemn(hold);
        Verdict::Damaged
    }

    /// Stops trusting the held blocks of L2.
    pub fn condemn(&mut self, hold: &Hold) {
        self.tiers[Level::L2].invalidate(hold.slot, hold.blocks.clone());
    }

    /// Copies to L1 those of the held blocks of L2 that still have `marks`, if the line has been used enough.
    pub(super) fn promote(&mut self, hold: &Hold, data: &[u8], marks: &[Mark], rules: &Rules) {
        if !rules.uses(Level::L1) || self.tiers[Level::L2].slots.uses[hold.slot.index()] < rules.promote_after_reads {
            return;
        }

        let Some(slot) = self.tiers[Level::L1].find(hold.key).or_else(|| self.admit(Level::L1, hold.key, rules)) else {
            return;
        };
        let on_disk = self.tiers[Level::L2].record(hold.slot);
        self.tiers[Level::L1].record(slot).update(hold.blocks.clone(), |block, mark| {
            if mark == Mark::EMPTY && on_disk.mark(block) == marks[block - hold.blocks.start] {
                self.put_in_ram(hold.key, slot, block, from_block(data, &hold.blocks, block))
            } else {
                mark
            }
        });
        self.tiers[Level::L1].discard_if_vacant(slot);
    }
}
