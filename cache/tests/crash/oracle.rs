//! What each sector may hold: a version between the last flush and the last write.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use crate::disk::SECTOR;

/// What a sector holds. Writes are numbered in order from 2, the image is 1, and zeroes are 0.
pub type Version = u64;
pub const IMAGE: Version = 1;
pub type Verdict<T = ()> = Result<T, String>;

pub fn pattern(sectors: Range<usize>, version: Version) -> Vec<u8> {
    let mut bytes = vec![version as u8; sectors.len() * SECTOR];
    for (sector, bytes) in sectors.zip(bytes.chunks_mut(SECTOR)) {
        bytes[..8].copy_from_slice(&version.to_le_bytes());
        bytes[8..16].copy_from_slice(&(sector as u64).to_le_bytes());
    }
    bytes
}

pub fn version_of(sector: usize, bytes: &[u8]) -> Verdict<Version> {
    let [version, place] = [0, 8].map(|at| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()));
    let is_whole = bytes[16..] == [version as u8; SECTOR - 16] && place == if version == 0 { 0 } else { sector as u64 };
    is_whole.then_some(version).ok_or_else(|| format!("sector {sector} holds bytes that nobody wrote there"))
}

#[derive(Clone, Copy, Debug)]
struct Write {
    version: Version,
    issued: u64,
    /// `u64::MAX` if it failed or never returned.
    acknowledged: u64,
}

pub struct Oracle {
    clock: Cell<u64>,
    /// For each sector, oldest first. Writes to one sector never overlap in time.
    writes: RefCell<Vec<Vec<Write>>>,
    /// When each flush that succeeded was issued and returned.
    flushes: RefCell<Vec<Range<u64>>>,
    /// What was acknowledged before this time is safe from a kill, or from a power cut.
    settled: Cell<u64>,
    durable: Cell<u64>,
}

impl Oracle {
    pub fn new(sectors: usize) -> Self {
        let writes = RefCell::new(vec![vec![Write { version: IMAGE, issued: 0, acknowledged: 0 }]; sectors]);
        Self {
            clock: Cell::new(1),
            writes,
            flushes: RefCell::default(),
            settled: Cell::new(u64::MAX),
            durable: Cell::new(1),
        }
    }

    pub fn tick(&self) -> u64 {
        self.clock.update(|time| time + 1);
        self.clock.get()
    }

    pub fn issue(&self, sectors: Range<usize>, version: Version) {
        let write = Write { version, issued: self.tick(), acknowledged: u64::MAX };
        self.writes.borrow_mut()[sectors].iter_mut().for_each(|history| history.push(write));
    }

    pub fn acknowledge(&self, sectors: Range<usize>) {
        let now = self.tick();
        self.writes.borrow_mut()[sectors].iter_mut().for_each(|history| history.last_mut().unwrap().acknowledged = now);
    }

    pub fn flushed(&self, issued: u64) {
        self.durable.update(|time| time.max(issued));
        self.flushes.borrow_mut().push(issued..self.tick());
    }

    /// When the earliest write of `version` was issued that is not older than the last acknowledged before `time`.
    fn find(&self, sector: usize, version: Version, time: u64) -> Verdict<u64> {
        let history = &self.writes.borrow()[sector];
        let allowed = &history[history.iter().rposition(|write| write.acknowledged < time).unwrap_or(0)..];
        let found = allowed.iter().find(|write| write.version == version).map(|write| write.issued);
        let versions = || allowed.iter().map(|write| write.version).collect::<Vec<_>>();
        found.ok_or_else(|| format!("sector {sector} holds version {version}, and may hold only {:?}", versions()))
    }

    fn versions(first: usize, bytes: &[u8]) -> Verdict<Vec<Version>> {
        (first..).zip(bytes.chunks(SECTOR)).map(|(sector, bytes)| version_of(sector, bytes)).collect()
    }

    /// Checks a read that was issued at `time`.
    pub fn check_read(&self, first: usize, bytes: &[u8], time: u64) -> Verdict {
        let time = time.min(self.settled.get());
        (first..)
            .zip(Self::versions(first, bytes)?)
            .try_for_each(|(sector, version)| self.find(sector, version, time).map(drop))
    }

    /// Until the volume is next seen whole, only flushed writes are sure to be there.
    pub fn lose_power(&self) {
        self.settled.set(self.durable.get());
    }

    /// Checks the whole volume after a crash, and holds it to what it now shows.
    pub fn observe(&self, bytes: &[u8], is_durable: bool) -> Verdict {
        self.check_read(0, bytes, self.tick())?;
        let now = self.tick();
        for (history, version) in self.writes.borrow_mut().iter_mut().zip(Self::versions(0, bytes)?) {
            if history.last().is_some_and(|last| last.version != version || last.acknowledged == u64::MAX) {
                history.push(Write { version, issued: now, acknowledged: now });
            }
        }
        self.settled.set(u64::MAX);
        if is_durable {
            self.durable.set(self.tick());
        }
        Ok(())
    }

    /// Checks that a power cut could have left `bytes` at some time: if they have any write that was issued after a
    /// flush returned, they have all that the flush covered.
    pub fn check_flush_order(&self, bytes: &[u8]) -> Verdict {
        let (versions, mut floor) = (Self::versions(0, bytes)?, 1);
        for _ in 0..=self.flushes.borrow().len() {
            let mut newest = 0;
            for (sector, &version) in versions.iter().enumerate() {
                newest = newest.max(
                    self.find(sector, version, floor).map_err(|fault| format!("the origin is scrambled: {fault}"))?,
                );
            }
            match self.flushes.borrow().iter().filter(|flush| flush.end < newest).map(|flush| flush.start).max() {
                Some(covered) if covered > floor => floor = covered,
                _ => break,
            }
        }
        Ok(())
    }
}
