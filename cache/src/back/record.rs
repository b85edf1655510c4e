//! The log's format.
//!
//! The log is a row of 1 MiB segments, which are used in any order. The first holds only a label, in its second
//! block. The others hold records, each of which is a header of one *unit* (a block on L2, a sector in RAM) and the
//! data of its entries, padded to a unit. So no record shares a sector with one that is already durable.
//!
//! Every checksum is keyed, by the log's secret and by how often the log has been opened. So neither a record of
//! another time nor a tenant's data that looks like one is ever taken for a record.

use std::ops::Range;
use std::time::Instant;

use larder_io::{BLOCK, Buf, BufMut, Erase, MAX_TRANSFER, SECTOR};
use twox_hash::XxHash3_64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::append::Change;
use crate::geometry::{Level, mix};

/// Of the label, the ledger and the records together.
pub(super) const VERSION: u32 = 1;
pub(super) const SEGMENT: u64 = MAX_TRANSFER as u64;
pub(super) const LABEL_OFFSET: u64 = BLOCK;
/// The most data that one checksum covers, and so the most that a small read of dirty data has to read.
pub(super) const MAX_ENTRY: usize = 64 << 10;

/// An entry's number. The first is 1, and there are no gaps.
pub(super) type Seq = u64;

/// No log comes near this many entries or epochs, and sums of numbers below it do not overflow.
pub(super) const MAX_COUNT: u64 = 1 << 62;

/// Entries between two flushes have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Epoch(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contents {
    Data { position: u64, checksum: u64 },
    Zeroes(Erase),
}

/// One change in the log.
#[derive(Debug)]
pub(super) struct Entry {
    pub seq: Seq,
    pub epoch: Epoch,
    pub range: Range<u64>,
    pub contents: Contents,
    pub segment: u32,
    /// Its share of the log's bytes.
    pub cost: u32,
    pub at: Instant,
}

impl Entry {
    pub fn dirty_bytes(&self) -> u64 {
        match self.contents {
            Contents::Data { .. } => self.range.end - self.range.start,
            Contents::Zeroes(_) => SECTOR,
        }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    /// Of the rest of the unit, keyed by the record's position too.
    checksum: u64,
    first: Seq,
    epoch: u64,
    /// The log was durable up to this entry when the record was made. That is how damage is told from a torn tail.
    synced: Seq,
    count: u64,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredEntry {
    offset: u64,
    len: u64,
    /// One of the constants.
    kind: u64,
    checksum: u64,
}

pub(super) const DATA: u64 = 1;
pub(super) const UNMAP: u64 = 2;
pub(super) const ZERO: u64 = 3;

impl Contents {
    pub fn kind(self) -> u64 {
        match self {
            Self::Data { .. } => DATA,
            Self::Zeroes(Erase::Unmap) => UNMAP,
            Self::Zeroes(Erase::Zero) => ZERO,
        }
    }
}

/// What a record says of itself.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub position: u64,
    pub first: Seq,
    pub epoch: Epoch,
    pub synced: Seq,
}

pub(super) struct Record {
    pub stamp: Stamp,
    pub entries: Vec<Entry>,
    pub len: u64,
}

impl Record {
    pub fn end(&self) -> u64 {
        self.stamp.position + self.len
    }

    /// Whether a log could have written it. A right checksum is no reason to compute with any number at all.
    pub fn is_sound(&self) -> bool {
        let Stamp { position, epoch, .. } = self.stamp;
        let Some(end) = position.checked_add(self.len) else { return false };
        let place = position - position % SEGMENT..=end;
        let is_sound = |entry: &Entry| {
            let len = entry.range.end - entry.range.start;
            let has_data = |at: u64| {
                len <= MAX_ENTRY as u64 && at.is_multiple_of(SECTOR) && place.contains(&at) && len <= end - at
            };
            let is_placed =
                if let Contents::Data { position, .. } = entry.contents { has_data(position) } else { true };
            is_placed && len > 0 && entry.seq < MAX_COUNT && entry.epoch == epoch
        };
        let fits = position >= SEGMENT && end - place.start() <= SEGMENT && end.is_multiple_of(SECTOR);
        fits && epoch.0 < MAX_COUNT && self.entries.iter().all(is_sound)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Format {
    unit: u64,
    key: u64,
}

/// Says that a disk is the log with this `key`.
pub(super) fn label(key: u64) -> Buf {
    let mut block = BufMut::zeroed(BLOCK as usize);
    block[..8].copy_from_slice(b"LARDRLOG");
    block[8..12].copy_from_slice(&VERSION.to_le_bytes());
    block[16..24].copy_from_slice(&XxHash3_64::oneshot_with_seed(key, b"label").to_le_bytes());
    block.freeze()
}

impl Format {
    pub fn new(level: Level, key: u64, cycle: u64) -> Self {
        Self { unit: if level == Level::L2 { BLOCK } else { SECTOR }, key: key ^ mix(cycle) }
    }

    pub fn unit(self) -> u64 {
        self.unit
    }

    pub fn max_entries(self) -> usize {
        (self.unit as usize - size_of::<Header>()) / size_of::<StoredEntry>()
    }

    /// The length of a record with this much data.
    pub fn record_len(self, data: u64) -> u64 {
        self.unit + data.next_multiple_of(self.unit)
    }

    pub fn checksum(self, seq: Seq, data: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.key ^ mix(seq), data)
    }

    fn header_checksum(self, position: u64, unit: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(!self.key ^ mix(position), &unit[8..])
    }

    /// `changes` must fit in one record.
    pub fn encode(self, stamp: Stamp, changes: &[Change]) -> Buf {
        let mut record = BufMut::new(self.record_len(changes.iter().map(Change::data_len).sum()) as usize);
        let (unit, mut data) = record.split_at_mut(self.unit as usize);
        unit.fill(0);
        let places = unit[size_of::<Header>()..].chunks_exact_mut(size_of::<StoredEntry>());
        for ((change, place), seq) in changes.iter().zip(places).zip(stamp.first..) {
            let stored = match change {
                Change::Write { offset, data: bytes } => {
                    let here;
                    (here, data) = data.split_at_mut(bytes.len());
                    here.copy_from_slice(bytes);
                    StoredEntry {
                        offset: *offset,
                        len: bytes.len() as u64,
                        kind: DATA,
                        checksum: self.checksum(seq, bytes),
                    }
                }
                &Change::Erase { offset, len, how } => {
                    StoredEntry { offset, len, kind: Contents::Zeroes(how).kind(), checksum: 0 }
                }
            };
            place.copy_from_slice(stored.as_bytes());
        }
        data.fill(0);
        let Stamp { position, first, epoch, synced } = stamp;
        let header = Header { checksum: 0, first, epoch: epoch.0, synced, count: changes.len() as u64 };
        unit[..size_of::<Header>()].copy_from_slice(header.as_bytes());
        let checksum = self.header_checksum(position, unit);
        unit[..8].copy_from_slice(&checksum.to_le_bytes());
        record.freeze()
    }

    /// The record whose header starts `bytes`, which lie at `position`. Its data is not looked at.
    pub fn decode(self, position: u64, bytes: &[u8], at: Instant) -> Option<Record> {
        let unit = bytes.get(..self.unit as usize)?;
        let (header, rest) = Header::read_from_prefix(unit).ok()?;
        let plausible =
            (1..=self.max_entries() as u64).contains(&header.count) && (1..MAX_COUNT).contains(&header.first);
        if !plausible || header.checksum != self.header_checksum(position, unit) {
            return None;
        }
        let (epoch, mut data) = (Epoch(header.epoch), 0);
        let mut entries = Vec::with_capacity(header.count as usize);
        for (stored, seq) in rest.chunks_exact(size_of::<StoredEntry>()).zip(header.first..header.first + header.count)
        {
            let StoredEntry { offset, len, kind, checksum } = StoredEntry::read_from_bytes(stored).ok()?;
            let (contents, cost) = match kind {
                DATA if len <= MAX_ENTRY as u64 => {
                    (Contents::Data { position: position + self.unit + data, checksum }, len)
                }
                UNMAP => (Contents::Zeroes(Erase::Unmap), 0),
                ZERO => (Contents::Zeroes(Erase::Zero), 0),
                _ => return None,
            };
            data += cost;
            let range = offset..offset.checked_add(len)?;
            entries.push(Entry {
                seq,
                epoch,
                range,
                contents,
                segment: (position / SEGMENT) as u32,
                cost: cost as u32,
                at,
            });
        }
        let len = self.record_len(data);
        entries.last_mut()?.cost += (len - data) as u32;
        let stamp = Stamp { position, first: header.first, epoch, synced: header.synced };
        Some(Record { stamp, entries, len }).filter(Record::is_sound)
    }
}
