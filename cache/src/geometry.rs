//! The names of lines, and where lines and blocks lie.

use std::ops::{Index, IndexMut, Range, RangeInclusive};

use larder_io::{BLOCK, MAX_TRANSFER};

/// The number of locks that a pool is split over. Slot `s` of a tier belongs to shard `s % SHARDS`.
pub(crate) const SHARDS: usize = 16;

pub(crate) const MAX_BLOCKS_PER_LINE: usize = MAX_TRANSFER / BLOCK as usize;

/// Blocks within one line.
pub(crate) type Blocks = Range<usize>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    L1,
    L2,
}

pub(crate) const LEVELS: [Level; 2] = [Level::L1, Level::L2];

/// One `T` for each tier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tiers<T>(pub [T; 2]);

impl<T> Tiers<T> {
    pub fn from_fn(make: impl FnMut(Level) -> T) -> Self {
        Self(LEVELS.map(make))
    }
}

impl<T> Index<Level> for Tiers<T> {
    type Output = T;

    fn index(&self, level: Level) -> &T {
        &self.0[level as usize]
    }
}

impl<T> IndexMut<Level> for Tiers<T> {
    fn index_mut(&mut self, level: Level) -> &mut T {
        &mut self.0[level as usize]
    }
}

/// A volume or a parent: its place in the pool's table of owners, and in the top bit whether it is a parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OwnerId(u16);

impl OwnerId {
    const PARENT: u16 = 1 << 15;
    /// Parents sort after volumes.
    pub const ALL: RangeInclusive<Self> = Self(0)..=Self(u16::MAX);
    pub const PARENTS: RangeInclusive<Self> = Self(Self::PARENT)..=Self(u16::MAX);

    pub fn new(index: usize, is_parent: bool) -> Self {
        Self(index as u16 | if is_parent { Self::PARENT } else { 0 })
    }

    pub fn index(self) -> usize {
        usize::from(self.0 & !Self::PARENT)
    }

    pub fn is_parent(self) -> bool {
        self.0 & Self::PARENT != 0
    }
}

/// A line's owner (16 bits) and its number within that owner (48 bits).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(pub u64);

impl Key {
    const LINE_BITS: u32 = 48;
    /// Bytes of a volume past this many lines are not cached.
    pub const LINES: u64 = 1 << Self::LINE_BITS;

    pub fn new(owner: OwnerId, line: u64) -> Self {
        debug_assert!(line < Self::LINES);
        Self(u64::from(owner.0) << Self::LINE_BITS | line)
    }

    pub fn owner(self) -> OwnerId {
        OwnerId((self.0 >> Self::LINE_BITS) as u16)
    }

    pub fn line(self) -> u64 {
        self.0 & (Self::LINES - 1)
    }

    pub fn hash(self) -> u64 {
        mix(self.0)
    }

    /// Each aligned group of [`SHARDS`] lines has one line in every shard, so a contiguous range fills the shards
    /// evenly. The groups are rotated at random, so that strides do too.
    pub fn shard(self) -> usize {
        (self.0.wrapping_add(mix(self.0 / SHARDS as u64)) % SHARDS as u64) as usize
    }
}

/// Spreads every bit of `value` over the result. Stored checksums depend on it, so it is part of L2's format.
pub(crate) fn mix(value: u64) -> u64 {
    let product = u128::from(value ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    let product = u128::from(product as u64 ^ (product >> 64) as u64) * 0xa409_3822_299f_31d1;
    product as u64 ^ (product >> 64) as u64
}

/// A place for a line, numbered within one shard of one tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub u32);

impl Slot {
    /// Ends a list.
    pub const NONE: Self = Self(u32::MAX);

    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn checked(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }

    /// Its number within the whole tier.
    pub fn in_tier(self, shard: usize) -> usize {
        self.index() * SHARDS + shard
    }
}

/// How many of a tier's `lines` fall to `shard`.
pub(crate) fn share_of(lines: usize, shard: usize) -> usize {
    lines / SHARDS + usize::from(shard < lines % SHARDS)
}

/// Arithmetic on a line size, which is a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    shift: u32,
}

impl Geometry {
    pub fn new(line_size: u64) -> Self {
        Self { shift: line_size.trailing_zeros() }
    }

    pub fn line_size(self) -> u64 {
        1 << self.shift
    }

    pub fn blocks_per_line(self) -> usize {
        (self.line_size() / BLOCK) as usize
    }

    pub fn line_of(self, offset: u64) -> u64 {
        offset >> self.shift
    }

    pub fn line_start(self, line: u64) -> u64 {
        line << self.shift
    }

    /// The first part of `bytes` that lies in one line.
    pub fn first_part(self, bytes: Range<u64>) -> Range<u64> {
        bytes.start..bytes.end.min((bytes.start | (self.line_size() - 1)).saturating_add(1))
    }

    /// `bytes`, cut at the edges of lines.
    pub fn parts(self, mut bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let part = self.first_part(bytes.clone());
            bytes.start = part.end;
            (!part.is_empty()).then_some(part)
        })
    }

    /// The offsets within its line of a `part` that lies in one.
    pub fn within(self, part: &Range<u64>) -> Range<usize> {
        let start = (part.start & (self.line_size() - 1)) as usize;
        start..start + (part.end - part.start) as usize
    }

    /// The blocks that `part` has a byte of.
    pub fn touched(self, part: &Range<u64>) -> Blocks {
        let bytes = self.within(part);
        bytes.start / BLOCK as usize..bytes.end.div_ceil(BLOCK as usize)
    }

    /// The blocks that `part` has every byte of.
    pub fn covered(self, part: &Range<u64>) -> Blocks {
        let bytes = self.within(part);
        let start = bytes.start.div_ceil(BLOCK as usize);
        start..(bytes.end / BLOCK as usize).max(start)
    }

    /// Where `blocks` of line number `line` lie in a volume, or of that slot in a tier.
    pub fn bytes(self, line: u64, blocks: &Blocks) -> Range<u64> {
        let start = self.line_start(line);
        start + blocks.start as u64 * BLOCK..start + blocks.end as u64 * BLOCK
    }
}
