//! The record of what a pool holds. All else that the pool knows is rebuilt from it at start.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use larder_io::BLOCK;

use crate::geometry::{Blocks, Geometry, Key, Level, OwnerId, Tiers};
use crate::memory::{self, Region};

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

/// Where the records of L1 and of L2 start in their regions, in words.
const RECORDS: Tiers<usize> = Tiers([OWNERS, HEADER_WORDS + OWNERS * OWNER_WORDS]);

impl Layout {
    pub fn record_words(self) -> usize {
        KEY_WORDS + self.geometry.blocks_per_line()
    }

    fn records_end(self, level: Level) -> usize {
        RECORDS[level] + self.lines[level] * self.record_words()
    }

    /// How many chunks are saved on L2: owners and L2's records.
    pub fn chunks(self) -> usize {
        (self.records_end(Level::L2) - HEADER_WORDS).div_ceil(CHUNK_WORDS)
    }

    /// The bytes of each region.
    fn sizes(self) -> [usize; 4] {
        let saved = HEADER_WORDS + self.chunks() * CHUNK_WORDS;
        [
            saved * 4,
            self.records_end(Level::L1) * 4,
            self.chunks() * 4,
            self.lines[Level::L1] * self.geometry.line_size() as usize,
        ]
    }
}

/// Four regions of memory, three of them of 32-bit words:
///
/// | Region | Part | Size | Holds |
/// |---|---|---|---|
/// | 0 | header | 4 KiB | what identifies the layout and the run |
/// | | owners | [`OWNERS`] × 128 bytes | each owner's kind and name |
/// | | L2 records, padded to a chunk | for each slot | a key (low word first), and a [`Mark`] for each block |
/// | 1 | flags | a word for each owner | whether it has unflushed writes |
/// | | L1 records | for each slot | as for L2 |
/// | 2 | changes | a word for each chunk | its [`Change`] |
/// | 3 | L1's data | a line for each slot | |
///
/// A record with no valid mark is a free slot, whatever its key, and all that follows the last record is zero. Every
/// store is a release, so the table that a killed process leaves is one that it passed through.
pub(crate) struct Table {
    file: OwnedFd,
    pub geometry: Geometry,
    /// How many each tier has. They only grow.
    slots: Tiers<AtomicUsize>,
    records: Tiers<Region>,
    changes: Region,
    pub ram: Region,
}

impl Table {
    pub fn create(layout: Layout) -> io::Result<Self> {
        Self::adopt(memory::create()?, layout)
    }

    /// Once the header has been found to fit, [`cut_to`](Self::cut_to) must follow.
    pub fn adopt(file: OwnedFd, layout: Layout) -> io::Result<Self> {
        let map = |number: usize| Region::map(file.as_fd(), number as u64, layout.sizes()[number]);
        let (records, changes, ram) = (Tiers([map(1)?, map(0)?]), map(2)?, map(3)?);
        Ok(Self {
            file,
            geometry: layout.geometry,
            slots: Tiers(layout.lines.0.map(AtomicUsize::new)),
            records,
            changes,
            ram,
        })
    }

    fn regions(&self) -> [&Region; 4] {
        [&self.records[Level::L2], &self.records[Level::L1], &self.changes, &self.ram]
    }

    /// Clears what an earlier run left past the end of this table, or past the first `l2_lines` records of L2. Such a
    /// record would see no write, and be stale when its tier grows over it again.
    pub fn cut_to(&mut self, l2_lines: usize) -> io::Result<()> {
        let mut kept = self.layout();
        kept.lines[Level::L2] = kept.lines[Level::L2].min(l2_lines);
        let [_, l1_records, _, ram] = kept.sizes();
        for (region, len) in self.regions().into_iter().zip([kept.records_end(Level::L2) * 4, l1_records, 0, ram]) {
            // SAFETY: `&mut self` rules out every slice.
            unsafe { region.cut(self.file.as_fd(), len) }?;
        }
        (kept.chunks() - 1..self.layout().chunks()).for_each(|chunk| self.note_change(chunk, Change::Lasting));
        Ok(())
    }

    /// Gives each tier at least so many slots. One thread at a time may call this.
    pub fn grow(&self, lines: Tiers<usize>) -> io::Result<()> {
        let layout =
            Layout { geometry: self.geometry, lines: Tiers::from_fn(|level| lines[level].max(self.slots(level))) };
        self.regions()
            .into_iter()
            .zip(layout.sizes())
            .try_for_each(|(region, len)| region.grow(self.file.as_fd(), len))?;
        self.slots.0.iter().zip(layout.lines.0).for_each(|(slots, count)| slots.store(count, Ordering::Release));
        Ok(())
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn slots(&self, level: Level) -> usize {
        self.slots[level].load(Ordering::Acquire)
    }

    pub fn layout(&self) -> Layout {
        Layout { geometry: self.geometry, lines: Tiers::from_fn(|level| self.slots(level)) }
    }

    fn saved(&self) -> &[AtomicU32] {
        self.records[Level::L2].words()
    }

    fn note_store(&self, word: usize, change: Change) {
        self.note_change((word - HEADER_WORDS) / CHUNK_WORDS, change);
    }

    pub fn note_change(&self, chunk: usize, change: Change) {
        // A save that races with this may miss the word, which costs a fetch after a power cut. The save at a clean
        // stop races with nothing, and `take_change` leaves it a note.
        let flag = &self.changes.words()[chunk];
        if flag.load(Ordering::Relaxed) < change as u32 {
            flag.fetch_max(change as u32, Ordering::Relaxed);
        }
    }

    /// Whether a chunk has changed at least so much. If so, the caller saves it.
    pub fn take_change(&self, chunk: usize, least: Change) -> bool {
        let flag = &self.changes.words()[chunk];
        let changed = flag.load(Ordering::Relaxed) >= least as u32;
        if changed {
            flag.store(least as u32 - 1, Ordering::SeqCst);
        }
        changed
    }

    pub fn header(&self) -> &[AtomicU32] {
        &self.saved()[..HEADER_WORDS]
    }

    pub fn chunk(&self, chunk: usize) -> &[AtomicU32] {
        &self.saved()[HEADER_WORDS + chunk * CHUNK_WORDS..][..CHUNK_WORDS]
    }

    pub fn owner(&self, index: usize) -> [u32; OWNER_WORDS] {
        std::array::from_fn(|word| self.saved()[HEADER_WORDS + index * OWNER_WORDS + word].load(Ordering::Acquire))
    }

    /// The first word, which says whether the entry is in use, is cleared first and set last.
    pub fn set_owner(&self, index: usize, entry: [u32; OWNER_WORDS]) {
        let base = HEADER_WORDS + index * OWNER_WORDS;
        for (word, value) in [(0, 0)].into_iter().chain(entry.into_iter().enumerate().rev()) {
            self.saved()[base + word].store(value, Ordering::Release);
        }
        self.note_store(base, Change::Lasting);
    }

    /// Whether an owner has had a write since its last flush. It is not saved on L2.
    pub fn unflushed(&self, owner: OwnerId) -> &AtomicU32 {
        &self.records[Level::L1].words()[owner.index()]
    }

    pub fn record(&self, level: Level, slot_in_tier: usize) -> Record<'_> {
        let len = KEY_WORDS + self.geometry.blocks_per_line();
        let base = RECORDS[level] + slot_in_tier * len;
        Record {
            words: &self.records[level].words()[base..base + len],
            saved_at: (level == Level::L2).then_some((self, base)),
        }
    }
}

/// One slot's key and marks. Only the holder of the slot's shard changes them.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    words: &'a [AtomicU32],
    /// For a record of L2, its table and its first word there.
    saved_at: Option<(&'a Table, usize)>,
}

impl Record<'_> {
    fn store(self, word: usize, value: u32, change: Change) {
        self.words[word].store(value, Ordering::Release);
        if let Some((table, base)) = self.saved_at {
            table.note_store(base + word, change);
        }
    }

    pub fn key(self) -> Key {
        Key(u64::from(self.words[0].load(Ordering::Acquire)) | u64::from(self.words[1].load(Ordering::Acquire)) << 32)
    }

    /// Every mark must be empty.
    pub fn set_key(self, key: Key) {
        self.store(0, key.0 as u32, change_for(key));
        self.store(1, (key.0 >> 32) as u32, change_for(key));
    }

    pub fn blocks(self) -> Blocks {
        0..self.words.len() - KEY_WORDS
    }

    pub fn mark(self, block: usize) -> Mark {
        Mark(self.words[KEY_WORDS + block].load(Ordering::Acquire))
    }

    /// Replaces the mark of each of `blocks` with what `new` makes of the block's number and its mark.
    pub fn update(self, blocks: Blocks, mut new: impl FnMut(usize, Mark) -> Mark) {
        let change = change_for(self.key());
        for block in blocks {
            let old = self.mark(block);
            let mark = new(block, old);
            if mark != old {
                self.store(KEY_WORDS + block, mark.0, change);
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
