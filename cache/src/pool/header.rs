//! The header of the table, in memory and on L2.

use std::sync::atomic::Ordering;

use larder_io::{BLOCK, Buf, BufMut};
use twox_hash::XxHash3_64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::geometry::Level;
use crate::table::{Layout, Table};

const MAGIC: [u8; 8] = *b"LARDERL2";
pub(super) const VERSION: u32 = 1;
const CHECKED_BYTES: usize = BLOCK as usize - 8;

/// Names one run of an engine. It is random, and never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunId(pub u64);

/// One block: these fields, zeroes, and in the last eight bytes the XXH3 of the rest. Every version keeps the magic,
/// the version and the checksum where they are, so that a newer format can be told from damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Header {
    magic: [u8; 8],
    pub version: u32,
    pub line_size: u32,
    lines: [u64; 2],
    /// Keys the checksums. It is new each time that L2 is formatted.
    pub secret: u64,
    /// The run whose last word on its private lines this table is. On disk it is zero while the pool is open.
    run: u64,
    /// In memory, the run before that one. While it is still on record as the last, its heir has taken no write.
    heir_of: u64,
}

impl Header {
    pub fn new(layout: Layout, secret: u64, run: Option<RunId>) -> Self {
        Self {
            magic: MAGIC,
            version: VERSION,
            line_size: layout.geometry.line_size() as u32,
            lines: [Level::L1, Level::L2].map(|level| layout.lines[level] as u64),
            secret,
            run: run.map_or(0, |run| run.0),
            heir_of: 0,
        }
    }

    pub fn after(self, previous: Option<RunId>) -> Self {
        Self { heir_of: previous.map_or(0, |run| run.0), ..self }
    }

    /// Whether the table's private lines are right, if `last` is the last run that could write.
    pub fn is_current(self, last: Option<RunId>) -> bool {
        last.is_some_and(|RunId(last)| last != 0 && [self.run, self.heir_of].contains(&last))
    }

    pub fn l2_lines(self) -> usize {
        self.lines[1] as usize
    }

    /// Whether a table in memory can serve this layout. Its tiers may have had other sizes.
    pub fn suits(self, layout: Layout) -> bool {
        let wanted = Self::new(layout, self.secret, None);
        (self.version, self.line_size, self.lines[1] > 0) == (VERSION, wanted.line_size, wanted.lines[1] > 0)
    }

    pub fn encode(self) -> Buf {
        let mut block = BufMut::zeroed(BLOCK as usize);
        block[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        let checksum = XxHash3_64::oneshot(&block[..CHECKED_BYTES]);
        block[CHECKED_BYTES..].copy_from_slice(&checksum.to_le_bytes());
        block.freeze()
    }

    pub fn decode(block: &[u8]) -> Option<Self> {
        let (body, checksum) = block.split_at_checked(CHECKED_BYTES)?;
        let (header, _) = Self::read_from_prefix(body).ok()?;
        (header.magic == MAGIC && checksum == XxHash3_64::oneshot(body).to_le_bytes()).then_some(header)
    }

    pub fn of(table: &Table) -> Option<Self> {
        let block: Vec<_> = table.header().iter().flat_map(|word| word.load(Ordering::Acquire).to_le_bytes()).collect();
        Self::decode(&block)
    }

    pub fn put_in(self, table: &Table) {
        super::saved::store_words(table.header(), &self.encode());
    }
}
