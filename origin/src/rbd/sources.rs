//! Whose bytes each range of an image holds.

use std::collections::BTreeMap;
use std::ops::Range;

use larder_io::{BLOCK, Source};

use super::layers::Chain;
use crate::span::pieces;

/// The parts of a grain that writes are told apart by.
const PARTS: u64 = u64::BITS as u64;
/// Bounds the table, whatever the size of an image or its objects.
const MAX_GRAINS: u64 = 1 << 22;

const ZERO: u8 = 0;
const PRIVATE: u8 = 1;
/// The code of the nearest parent. The others follow.
const PARENTS: u8 = 2;
/// Marks a grain that is in `written`.
const PARTLY: u8 = 0x80;

/// Ceph knows only whole objects, and copies the parent's at a first write. While an image is open, the parts of such
/// an object that were not written stay the parent's here.
pub struct Sources {
    /// An object's size, where that is within reason.
    grain: u64,
    /// A code for each grain. What lies past them is private.
    grains: Vec<u8>,
    /// For a grain that is partly private, a bit for each such part.
    written: BTreeMap<usize, u64>,
}

impl Sources {
    /// Gives each grain to the nearest layer that holds any of it, since the image shows just what that layer does there.
    pub fn new(chain: &Chain) -> Self {
        let grain = chain.image.object_size.max(PARTS * BLOCK).max(chain.image.size / MAX_GRAINS).next_power_of_two();
        let mut sources = Self { grain, grains: Vec::new(), written: BTreeMap::new() };
        sources.grow(chain.image.size);
        let layers = [&chain.image].into_iter().chain(chain.parents.iter().map(|(_, layer)| layer));
        let mut visible = chain.image.size;
        for (code, layer) in (PRIVATE..).zip(layers) {
            layer.held().for_each(|held| sources.give(held.start..held.end.min(visible), code));
            // Where the next layer ends within a grain, the grain is not as that layer has it.
            if code > PRIVATE && layer.overlap < visible && !layer.overlap.is_multiple_of(grain) {
                sources.give(layer.overlap..layer.overlap + 1, code);
            }
            visible = visible.min(layer.overlap);
        }
        let end = chain.image.overlap.min(chain.image.size);
        sources.note_erasure(end..end.next_multiple_of(grain));
        sources
    }

    fn give(&mut self, range: Range<u64>, code: u8) {
        if !range.is_empty() {
            let (first, end) = ((range.start / self.grain) as usize, range.end.div_ceil(self.grain) as usize);
            let grains = self.grains.iter_mut().take(end).skip(first);
            grains.filter(|grain| **grain == ZERO).for_each(|grain| *grain = code);
        }
    }

    /// What an image grows by reads as zeroes.
    pub fn grow(&mut self, size: u64) {
        let grains = size.div_ceil(self.grain).min(2 * MAX_GRAINS) as usize;
        self.grains.resize(grains.max(self.grains.len()), ZERO);
    }

    /// To be called before the write is sent.
    pub fn note_write(&mut self, range: Range<u64>) {
        self.make_private(range, |_| true);
    }

    /// Zeroes stay zeroes. Nothing else becomes them, because the erasure may fail, or lose a race with a write.
    pub fn note_erasure(&mut self, range: Range<u64>) {
        self.make_private(range, |code| code & !PARTLY != ZERO);
    }

    fn make_private(&mut self, range: Range<u64>, applies: impl Fn(u8) -> bool) {
        let part = self.grain / PARTS;
        for piece in pieces(range, self.grain) {
            let index = (piece.start / self.grain) as usize;
            let Some(code) = self.grains.get_mut(index) else { return };
            if *code == PRIVATE || !applies(*code) {
                continue;
            }
            let (first, last) = (piece.start / part % PARTS, (piece.end - 1) / part % PARTS);
            let parts = self.written.entry(index).or_default();
            *parts |= (u64::MAX << first) & (u64::MAX >> (PARTS - 1 - last));
            *code |= PARTLY;
            if *parts == u64::MAX {
                self.written.remove(&index);
                *code = PRIVATE;
            }
        }
    }

    /// As [`Lineage::locate`](larder_io::Lineage::locate). An answer never goes past the end of a grain.
    pub fn locate(&self, offset: u64, len: u64) -> (Source, u64) {
        let (index, part) = ((offset / self.grain) as usize, self.grain / PARTS);
        let (mut code, mut run) =
            (self.grains.get(index).copied().unwrap_or(PRIVATE), self.grain - offset % self.grain);
        if code & PARTLY != 0 {
            let ahead = self.written.get(&index).map_or(u64::MAX, |parts| parts >> (offset / part % PARTS));
            let alike = if ahead & 1 == 1 { ahead.trailing_ones() } else { ahead.trailing_zeros() };
            code = if ahead & 1 == 1 { PRIVATE } else { code & !PARTLY };
            run = run.min(u64::from(alike) * part - offset % part);
        }
        let source = match code {
            ZERO => Source::Zero,
            PRIVATE => Source::Private,
            parent => Source::Parent(usize::from(parent - PARENTS)),
        };
        (source, run.min(len).max(1))
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::rbd::layers::Layer;

    /// Stacks a random layer on an image, which is a number for each block. Returns it, and what it shows.
    fn stack(rng: &mut Rng, below: &[u32]) -> (Layer, Vec<u32>) {
        let (blocks, per_object, stripe_count) = (rng.usize(1..1200), 16 << rng.u8(..5), rng.usize(1..=2));
        let overlap = below.len().min(blocks).min(rng.usize(..2400));
        let mut shown = below[..overlap].to_vec();
        shown.resize(blocks, 0);
        let mut states = vec![0; blocks.div_ceil(per_object).div_ceil(4) + 1];
        for (stretch, part) in shown.chunks_mut(per_object * stripe_count).enumerate() {
            if rng.u8(..4) == 0 {
                let object = stretch * stripe_count + rng.usize(..stripe_count);
                states[object / 4] |= rng.u8(1..4) << (6 - object % 4 * 2);
                part.fill(rng.u32(1..));
            }
        }
        let [size, overlap, object_size] = [blocks, overlap, per_object].map(|blocks| blocks as u64 * BLOCK);
        let object_map = (rng.u8(..8) != 0).then_some(states);
        (Layer { size, overlap, object_size, stripe_count: stripe_count as u64, object_map }, shown)
    }

    #[test]
    fn every_answer_is_true_for_any_chain_through_writes_erasures_and_growth() {
        let mut answers = [0; 4];
        for seed in 0..300 {
            let (mut rng, mut parents, mut images) = (Rng::with_seed(seed), Vec::new(), vec![Vec::new()]);
            for _ in 0..rng.u8(..4) {
                let (layer, shown) = stack(&mut rng, &images[0]);
                parents.insert(0, (String::new(), layer));
                images.insert(0, shown);
            }
            let (image, mut shown) = stack(&mut rng, &images[0]);
            let mut sources = Sources::new(&Chain { image, parents });
            for _ in 0..8 {
                let mut block = 0;
                while block < shown.len() {
                    let (source, len) = sources.locate(block as u64 * BLOCK, (shown.len() - block) as u64 * BLOCK);
                    assert!(len.is_multiple_of(BLOCK), "seed {seed}");
                    let run = block..block + (len / BLOCK) as usize;
                    block = run.end;
                    let (kind, is_true) = match source {
                        Source::Private => (0, true),
                        Source::Zero => (1, shown[run].iter().all(|&value| value == 0)),
                        Source::Parent(n) => (2 + n.min(1), images[n].get(run.clone()) == Some(&shown[run])),
                    };
                    assert!(is_true, "seed {seed}: {source:?} before block {block}");
                    answers[kind] += 1;
                }
                let start = rng.usize(..shown.len());
                let end = shown.len().min(start + rng.usize(1..100));
                let (bytes, value) = (start as u64 * BLOCK + 512..end as u64 * BLOCK, rng.u32(..2));
                shown[start..end].fill(value);
                if value == 0 {
                    sources.note_erasure(bytes)
                } else {
                    sources.note_write(bytes)
                }
                shown.resize(shown.len() + rng.usize(..50), 0);
                sources.grow(shown.len() as u64 * BLOCK);
            }
        }
        assert!(answers.iter().all(|&count| count > 300), "{answers:?}");
    }
}
