//! A value for every block of a volume, in little memory.

mod leaf;

use std::ops::Range;

use self::leaf::Leaf;
use crate::span::pieces;

const FAN_BITS: u32 = 6;
/// Four levels of branches over leaves of 16 MiB: 256 TiB.
const ROOT_BITS: u32 = leaf::BITS + 4 * FAN_BITS;
pub const ALL_BLOCKS: Range<u64> = 0..1 << ROOT_BITS;

/// A radix tree in which a stretch of equal values takes no memory, and a mixed one a few bits for each block.
///
/// Blocks start with the default value.
pub struct BlockMap<T>(Node<T>);

enum Node<T> {
    Same(T),
    Branch(Box<[Node<T>; 1 << FAN_BITS]>),
    Leaf(Box<Leaf<T>>),
}

impl<T: Default> Default for BlockMap<T> {
    fn default() -> Self {
        Self(Node::Same(T::default()))
    }
}

impl<T: Copy + Eq + Default> BlockMap<T> {
    pub fn set(&mut self, blocks: Range<u64>, value: T) {
        if !blocks.is_empty() {
            self.0.set(ROOT_BITS, blocks, value);
        }
    }

    /// The runs of equal values in `blocks`, each as long as it can be.
    pub fn runs(&self, blocks: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        let mut at = blocks.start;
        std::iter::from_fn(move || {
            let start = at;
            (start < blocks.end).then(|| {
                let value;
                (value, at) = self.run(start..blocks.end);
                (start..at, value)
            })
        })
    }

    /// The runs of values other than the default.
    pub fn marked(&self) -> impl Iterator<Item = (Range<u64>, T)> {
        self.runs(ALL_BLOCKS).filter(|(_, value)| *value != T::default())
    }

    /// The value of the first of `blocks`, and where its run ends.
    pub fn run(&self, blocks: Range<u64>) -> (T, u64) {
        let (value, mut end) = self.stretch(blocks.start, blocks.end);
        while end < blocks.end {
            match self.stretch(end, blocks.end) {
                (next, further) if next == value => end = further,
                _ => break,
            }
        }
        (value, end)
    }

    /// Like [`run`](Self::run), but stops at the end of a node.
    fn stretch(&self, at: u64, limit: u64) -> (T, u64) {
        let (mut node, mut bits) = (&self.0, ROOT_BITS);
        loop {
            let base = at >> bits << bits;
            let limit = limit.min(base + (1 << bits));
            match node {
                Node::Same(value) => return (*value, limit),
                Node::Leaf(leaf) => {
                    let (value, end) = leaf.run((at - base) as usize..(limit - base) as usize);
                    return (value, base + end as u64);
                }
                Node::Branch(children) => {
                    bits -= FAN_BITS;
                    node = &children[((at - base) >> bits) as usize];
                }
            }
        }
    }
}

impl<T: Copy + Eq + Default> FromIterator<(Range<u64>, T)> for BlockMap<T> {
    fn from_iter<I: IntoIterator<Item = (Range<u64>, T)>>(runs: I) -> Self {
        let mut map = Self::default();
        runs.into_iter().for_each(|(blocks, value)| map.set(blocks, value));
        map
    }
}

impl<T: Copy + Eq> Node<T> {
    /// `blocks` counts from the start of this node, which has `1 << bits` of them.
    fn set(&mut self, bits: u32, blocks: Range<u64>, value: T) {
        let all_same = match self {
            _ if blocks.end - blocks.start == 1 << bits => true,
            Self::Same(old) if *old == value => true,
            &mut Self::Same(old) => {
                *self = match bits {
                    leaf::BITS => Self::Leaf(Box::new(Leaf::new(old))),
                    _ => Self::Branch(Box::new(std::array::from_fn(|_| Self::Same(old)))),
                };
                return self.set(bits, blocks, value);
            }
            Self::Leaf(leaf) => leaf.set(blocks.start as usize..blocks.end as usize, value),
            Self::Branch(children) => {
                let bits = bits - FAN_BITS;
                for piece in pieces(blocks, 1 << bits) {
                    let base = piece.start >> bits << bits;
                    children[(base >> bits) as usize].set(bits, piece.start - base..piece.end - base, value);
                }
                children.iter().all(|child| matches!(child, Self::Same(other) if *other == value))
            }
        };
        if all_same {
            *self = Self::Same(value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_matches_a_vector_across_leaves_and_branches() {
        const LEN: usize = 10_000;
        for (seed, values, longest) in [(1, 2, 9000), (2, 5, 70), (3, 2000, 4)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let base = (1 << 30) - 5000;
            let (mut map, mut model) = (BlockMap::<u32>::default(), vec![0; LEN]);
            for step in 1..=2000 {
                let (start, value) = (random.usize(..LEN), random.u32(..values));
                let end = LEN.min(start + random.usize(..longest));
                map.set(base + start as u64..base + end as u64, value);
                model[start..end].fill(value);
                if step % 100 == 0 {
                    let runs = map.runs(base..base + LEN as u64).map(|(run, value)| (run.count(), value));
                    assert!(runs.eq(model.chunk_by(u32::eq).map(|run| (run.len(), run[0]))), "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn blocks_that_come_to_agree_take_no_memory() {
        let mut map = BlockMap::default();
        for value in [true, false] {
            (0..9000).for_each(|block| map.set(block..block + 1, value));
            assert_eq!(matches!(map.0, Node::Same(false)), !value);
        }
    }
}
