//! The record of what a pool holds. All else that the pool knows is rebuilt from it at start.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering};

use larder_io::BLOCK;

use crate::geometry::{Blocks, Geometry, Key, Level, OwnerId, Tiers};
use crate::memory::Memory;

/// The most volumes and parents that a pool has lines of.
pub(crate) const OWNERS: usize = 8192;
pub(crate) const OWNER_WORDS: usize = 32;
/// The unit in which the table is saved.
pub(crate) const CHUNK_BYTES: usize = 64 << 10;

const CHUNK_WORDS: usize = CHUNK_BYTES / 4;
const HEADER_WORDS: usize = BLOCK as usize / 4;
const KEY_WORDS: usize = 2;

/// The state of one block of a slot: one of the constants, or valid. On L2 a valid mark is the block's checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark(u32);

impl Mark {
    pub const EMPTY: Self = Self(0);
    /// Somebody is filling the block.
    pub const CLAIMED: Self = Self(1);
    /// Somebody is filling the block with data that a write has overtaken.
    pub const SPOILED: Self = Self(2);
    /// Valid, where there is no checksum.
    pub const PRESENT: Self = Self(3);

    pub fn valid(checksum: u32) -> Self {
        Self(checksum.max(Self::PRESENT.0))
    }

    pub fn is_valid(self) -> bool {
        self.0 >= Self::PRESENT.0
    }

    pub fn is_busy(self) -> bool {
        self == Self::CLAIMED || self == Self::SPOILED
    }
}

/// How far a chunk differs from its copy on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// Only in private lines, which a power cut voids anyway. They are saved at a clean stop.
    Private = 1,
    /// In what is worth having after a power cut.
    Lasting = 2,
}

/// The sizes from which every position in the table follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub geometry: Geometry,
    pub lines: Tiers<usize>,
}

impl Layout {
    pub fn record_words(self) -> usize {
        KEY_WORDS + self.geometry.blocks_per_line()
    }

    /// The words that are saved on L2: owners and L2's records.
    fn saved(self) -> Range<usize> {
        let words = OWNERS * OWNER_WORDS + self.lines[Level::L2] * self.record_words();
        HEADER_WORDS..HEADER_WORDS + words.next_multiple_of(CHUNK_WORDS)
    }

    pub fn chunks(self) -> usize {
        self.saved().len() / CHUNK_WORDS
    }

    fn words(self) -> usize {
        (self.saved().end + self.lines[Level::L1] * self.record_words()).next_multiple_of(HEADER_WORDS) + OWNERS
    }

    fn bytes(self) -> usize {
        self.lines[Level::L1] * self.geometry.line_size() as usize
    }
}

/// In 32-bit words:
///
/// | Part | Size | Holds |
/// |---|---|---|
/// | header | 4 KiB | what identifies the layout and the run |
/// | owners | [`OWNERS`] × 128 bytes | each owner's kind and name |
/// | L2 records, padded to a chunk | for each slot | a key (low word first), and a [`Mark`] for each block |
/// | L1 records | for each slot | the same |
/// | flags | a word for each owner | whether it has unflushed writes |
///
/// L1's data follows. A record with no valid mark is a free slot, whatever its key. Every store is a release, so the
/// table that a killed process leaves is one that it passed through.
pub(crate) struct Table {
    pub memory: Memory,
    pub layout: Layout,
    records: Tiers<usize>,
    changes: Vec<AtomicU8>,
}

impl Table {
    pub fn create(layout: Layout) -> io::Result<Self> {
        Ok(Self::over(Memory::create(layout.words(), layout.bytes())?, layout))
    }

    pub fn adopt(fd: OwnedFd, layout: Layout) -> io::Result<Self> {
        Ok(Self::over(Memory::adopt(fd, layout.words(), layout.bytes())?, layout))
    }

    fn over(memory: Memory, layout: Layout) -> Self {
        let records = Tiers([layout.saved().end, HEADER_WORDS + OWNERS * OWNER_WORDS]);
        Self { memory, layout, records, changes: (0..layout.chunks()).map(|_| AtomicU8::new(0)).collect() }
    }

    fn load(&self, word: usize) -> u32 {
        self.memory.words()[word].load(Ordering::Acquire)
    }

    fn store(&self, word: usize, value: u32, change: Change) {
        self.memory.words()[word].store(value, Ordering::Release);
        // L1's records lie past the last chunk.
        self.note_change((word - HEADER_WORDS) / CHUNK_WORDS, change);
    }

    pub fn note_change(&self, chunk: usize, change: Change) {
        // A save that races with this may miss the word, which costs a fetch after a power cut. The save at a clean
        // stop races with nothing, and `take_change` leaves it a note.
        if let Some(flag) = self.changes.get(chunk).filter(|flag| flag.load(Ordering::Relaxed) < change as u8) {
            flag.fetch_max(change as u8, Ordering::Relaxed);
        }
    }

    /// Whether a chunk has changed at least so much. If so, the caller saves it.
    pub fn take_change(&self, chunk: usize, least: Change) -> bool {
        let flag = &self.changes[chunk];
        let changed = flag.load(Ordering::Relaxed) >= least as u8;
        if changed {
            flag.store(least as u8 - 1, Ordering::SeqCst);
        }
        changed
    }

    pub fn header(&self) -> &[AtomicU32] {
        &self.memory.words()[..HEADER_WORDS]
    }

    pub fn chunk(&self, chunk: usize) -> &[AtomicU32] {
        &self.memory.words()[HEADER_WORDS + chunk * CHUNK_WORDS..][..CHUNK_WORDS]
    }

    pub fn owner(&self, index: usize) -> [u32; OWNER_WORDS] {
        std::array::from_fn(|word| self.load(HEADER_WORDS + index * OWNER_WORDS + word))
    }

    /// The first word, which says whether the entry is in use, is cleared first and set last.
    pub fn set_owner(&self, index: usize, entry: [u32; OWNER_WORDS]) {
        let base = HEADER_WORDS + index * OWNER_WORDS;
        self.store(base, 0, Change::Lasting);
        for (word, value) in entry.into_iter().enumerate().rev() {
            self.store(base + word, value, Change::Lasting);
        }
    }

    /// Clears the saved words that follow the first `lines` records of L2.
    pub fn clear_records_from(&self, lines: usize) {
        let start = self.records[Level::L2] + lines.min(self.layout.lines[Level::L2]) * self.layout.record_words();
        (start..self.layout.saved().end)
            .filter(|&word| self.load(word) != 0)
            .for_each(|word| self.store(word, 0, Change::Lasting));
    }

    /// Whether an owner has had a write since its last flush. It is not saved on L2.
    pub fn unflushed(&self, owner: OwnerId) -> &AtomicU32 {
        &self.memory.words()[self.layout.words() - OWNERS + owner.index()]
    }

    pub fn record(&self, level: Level, slot_in_tier: usize) -> Record<'_> {
        debug_assert!(slot_in_tier < self.layout.lines[level]);
        Record { table: self, base: self.records[level] + slot_in_tier * self.layout.record_words() }
    }
}

/// One slot's key and marks. Only the holder of the slot's shard changes them.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    table: &'a Table,
    base: usize,
}

impl Record<'_> {
    pub fn key(self) -> Key {
        Key(u64::from(self.table.load(self.base)) | u64::from(self.table.load(self.base + 1)) << 32)
    }

    /// Every mark must be empty.
    pub fn set_key(self, key: Key) {
        self.table.store(self.base, key.0 as u32, change_for(key));
        self.table.store(self.base + 1, (key.0 >> 32) as u32, change_for(key));
    }

    pub fn blocks(self) -> Blocks {
        0..self.table.layout.geometry.blocks_per_line()
    }

    pub fn mark(self, block: usize) -> Mark {
        Mark(self.table.load(self.base + KEY_WORDS + block))
    }

    /// Replaces the mark of each of `blocks` with what `new` makes of the block's number and its mark.
    pub fn update(self, blocks: Blocks, mut new: impl FnMut(usize, Mark) -> Mark) {
        assert!(blocks.end <= self.blocks().end);
        let change = change_for(self.key());
        for block in blocks {
            let old = self.mark(block);
            let mark = new(block, old);
            if mark != old {
                self.table.store(self.base + KEY_WORDS + block, mark.0, change);
            }
        }
    }

    pub fn all(self, blocks: Blocks, test: impl Fn(Mark) -> bool) -> bool {
        blocks.into_iter().all(|block| test(self.mark(block)))
    }

    pub fn is_vacant(self) -> bool {
        self.all(self.blocks(), |mark| mark == Mark::EMPTY)
    }

    pub fn clear(self) {
        self.update(self.blocks(), |_, _| Mark::EMPTY);
    }
}

fn change_for(key: Key) -> Change {
    if key.owner().is_parent() { Change::Lasting } else { Change::Private }
}
