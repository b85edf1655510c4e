//! The values of 4096 neighbouring blocks, packed.

use std::ops::Range;

pub const BITS: u32 = 12;
const LEN: usize = 1 << BITS;

/// Each block has an index into a palette of the values in use, in as few bits as that takes.
pub struct Leaf<T> {
    /// Values, with the number of blocks that have each.
    palette: Vec<(T, u16)>,
    /// A power of two, so that no index straddles two words.
    width: usize,
    words: Box<[u64]>,
}

impl<T: Copy + Eq> Leaf<T> {
    pub fn new(value: T) -> Self {
        Self { palette: vec![(value, LEN as u16)], width: 1, words: vec![0; LEN / 64].into() }
    }

    /// Returns whether every block now has `value`.
    pub fn set(&mut self, blocks: Range<usize>, value: T) -> bool {
        let index = self.index_for(value);
        for block in blocks {
            let old = self.index_at(block);
            self.palette[old].1 -= 1;
            self.palette[index].1 += 1;
            let bit = block * self.width;
            self.words[bit / 64] ^= ((old ^ index) as u64) << (bit % 64);
        }
        usize::from(self.palette[index].1) == LEN
    }

    /// The value of the first of `blocks`, and where its run ends.
    pub fn run(&self, blocks: Range<usize>) -> (T, usize) {
        let index = self.index_at(blocks.start);
        let word_of_index = u64::MAX / self.mask() * index as u64;
        let mut bit = blocks.start * self.width;
        while bit < blocks.end * self.width {
            let different = (self.words[bit / 64] ^ word_of_index) >> (bit % 64);
            if different != 0 {
                bit += different.trailing_zeros() as usize;
                break;
            }
            bit += 64 - bit % 64;
        }
        (self.palette[index].0, blocks.end.min(bit / self.width))
    }

    fn mask(&self) -> u64 {
        (1 << self.width) - 1
    }

    fn index_at(&self, block: usize) -> usize {
        let bit = block * self.width;
        (self.words[bit / 64] >> (bit % 64) & self.mask()) as usize
    }

    fn index_for(&mut self, value: T) -> usize {
        let known = self.palette.iter().position(|&(other, _)| other == value);
        if let Some(index) = known.or_else(|| self.palette.iter().position(|&(_, count)| count == 0)) {
            self.palette[index].0 = value;
            return index;
        }
        if self.palette.len() == 1 << self.width {
            self.widen();
        }
        self.palette.push((value, 0));
        self.palette.len() - 1
    }

    fn widen(&mut self) {
        let width = self.width * 2;
        let mut words = vec![0; LEN * width / 64];
        for block in 0..LEN {
            words[block * width / 64] |= (self.index_at(block) as u64) << (block * width % 64);
        }
        (self.width, self.words) = (width, words.into());
    }
}
