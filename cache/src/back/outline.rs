//! A log's entries without their data, in memory that outlives the process.
//!
//! With it, the next process takes over a log of any size without reading it. It is only ever a shortcut: one that is
//! missing, void or out of date is ignored, and the log is read instead.
//!
//! Entry `n` is the `n`th [`Stored`]. In place of entry 0 there is a seal, which ties the outline to its ledger.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use larder_io::{BLOCK, Erase, now};
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use smallvec::SmallVec;
use twox_hash::XxHash3_64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::ledger::Ledger;
use super::record::{Contents, DATA, Entry, Epoch, Record, SEGMENT, Seq, Stamp, UNMAP, VERSION, ZERO};
use crate::geometry::mix;

const SLOT: u64 = size_of::<Stored>() as u64;
const SLOTS_AT_ONCE: usize = 1024;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    /// Of the rest, keyed by the seal and the entry's number.
    check: u64,
    epoch: u64,
    offset: u64,
    len: u64,
    position: u64,
    checksum: u64,
    /// Where its record ends if it is the record's last, and otherwise zero.
    end: u64,
    cost: u32,
    kind: u32,
}

impl Stored {
    fn right_check(&self, seal: Seal, seq: Seq) -> u64 {
        XxHash3_64::oneshot_with_seed(seal.0 ^ mix(seq), &self.as_bytes()[8..])
    }

    fn entry(self, seq: Seq) -> Option<Entry> {
        let contents = match self.kind.into() {
            DATA => Contents::Data { position: self.position, checksum: self.checksum },
            UNMAP => Contents::Zeroes(Erase::Unmap),
            ZERO => Contents::Zeroes(Erase::Zero),
            _ => return None,
        };
        let range = self.offset..self.offset.checked_add(self.len)?;
        Some(Entry { seq, epoch: Epoch(self.epoch), range, contents, segment: 0, cost: self.cost, at: now() })
    }
}

/// Differs for each opening of each log, for each process that took the log over by reading it, and for each version.
#[derive(Clone, Copy)]
pub(super) struct Seal(u64);

impl Seal {
    pub fn new(key: u64, ledger: &Ledger) -> Self {
        Self([VERSION.into(), ledger.cycle, ledger.readings].into_iter().fold(key, |seal, part| mix(seal ^ part)))
    }
}

pub struct Outline(File);

impl Outline {
    pub fn new() -> io::Result<Self> {
        Ok(Self::from(memfd_create("larder-outline", MemfdFlags::CLOEXEC)?))
    }

    /// Makes it void, and frees its memory.
    pub(super) fn clear(&self) -> io::Result<()> {
        self.0.set_len(0)
    }

    /// Says that from now on it has every record that is acknowledged.
    pub(super) fn seal(&self, seal: Seal) -> io::Result<()> {
        self.0.write_all_at(&seal.0.to_le_bytes(), 0)
    }

    /// Notes a record that is in the log, and is not yet acknowledged.
    pub(super) fn add(&self, seal: Seal, record: &Record) -> io::Result<()> {
        let last = record.entries.last().map(|entry| entry.seq);
        let store = |entry: &Entry| {
            let (position, checksum) = match entry.contents {
                Contents::Data { position, checksum } => (position, checksum),
                Contents::Zeroes(_) => (0, 0),
            };
            let stored = Stored {
                check: 0,
                epoch: entry.epoch.0,
                offset: entry.range.start,
                len: entry.range.end - entry.range.start,
                position,
                checksum,
                end: if Some(entry.seq) == last { record.end() } else { 0 },
                cost: entry.cost,
                kind: entry.contents.kind() as u32,
            };
            Stored { check: stored.right_check(seal, entry.seq), ..stored }
        };
        let slots: SmallVec<[Stored; 16]> = record.entries.iter().map(store).collect();
        self.0.write_all_at(slots.as_slice().as_bytes(), record.stamp.first.saturating_mul(SLOT))
    }

    /// Frees the memory of the entries up to `done`, which the ledger says are destaged.
    pub(super) fn trim(&self, done: Seq) {
        let len = (done.saturating_mul(SLOT) / BLOCK).saturating_sub(1) * BLOCK;
        if len > 0 {
            let _ = fallocate(&self.0, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, BLOCK, len);
        }
    }

    /// The whole records that follow entry `done`, if the outline has this seal.
    pub(super) fn records(&self, seal: Seal, done: Seq) -> Option<Vec<Record>> {
        let mut found = [0; 8];
        self.0.read_exact_at(&mut found, 0).ok().filter(|()| found == seal.0.to_le_bytes())?;
        let (mut records, mut entries) = (Vec::new(), Vec::new());
        let (mut slots, mut seq) = (vec![Stored::new_zeroed(); SLOTS_AT_ONCE], done.checked_add(1)?);
        loop {
            let count = self.0.read_at(slots.as_mut_bytes(), seq.checked_mul(SLOT)?).ok()? / SLOT as usize;
            if count == 0 {
                return Some(records);
            }
            for stored in &slots[..count] {
                entries.push(stored.entry(seq).filter(|_| stored.check == stored.right_check(seal, seq))?);
                seq += 1;
                if stored.end > 0 {
                    records.push(record(std::mem::take(&mut entries), stored.end)?);
                }
            }
        }
    }
}

/// What is left of the record that ends at `end`.
fn record(mut entries: Vec<Entry>, end: u64) -> Option<Record> {
    let len = entries.iter().map(|entry| u64::from(entry.cost)).sum();
    entries.iter_mut().for_each(|entry| entry.segment = ((end - 1) / SEGMENT) as u32);
    let first = entries.first()?;
    let stamp = Stamp { position: end.checked_sub(len)?, first: first.seq, epoch: first.epoch, synced: 0 };
    Some(Record { stamp, entries, len }).filter(Record::is_sound)
}

impl From<OwnedFd> for Outline {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}

impl AsFd for Outline {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
