//! Writers whose files tell how far they got.
//!
//! A writer takes numbered steps, one at a time, and ends each with an fsync. What a step writes follows from its number.
//! So after a power cut the files must be exactly as some step left them, but for parts of the next one, and a writer
//! goes on by taking that one again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Filesystem;

const STAMP: usize = 16;
const SECTOR: usize = 512;
const PAGE: usize = 4096;
const PAGES: usize = 256;
/// No multiple of a sector, so that each append rewrites the end of the one before.
const RECORD: usize = 313 * STAMP;
const SLOTS: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Pattern {
    /// Overwrites a run of pages in place, as a database does.
    Overwrite,
    /// Adds a record to a log.
    Append,
    /// Renames a new file over an old one, which frees blocks for others.
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Writer {
    pub volume: Filesystem,
    pub pattern: Pattern,
}

/// Files that no power cut could have left.
#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("sector {sector} is not as step {step} left it, though step {newest} has begun")]
    Sector { sector: usize, step: u64, newest: u64 },
    #[error("record {0} is wrong, and not just unfinished")]
    Record(u64),
    #[error("slot {slot} is not as step {step} left it, though step {newest} has ended")]
    Slot { slot: u64, step: u64, newest: u64 },
    #[error("a file is cut short, or holds what no step wrote")]
    Foreign,
    #[error(transparent)]
    Unreadable(#[from] io::Error),
}

impl Writer {
    /// Takes step 0, which makes the files. The caller syncs them.
    pub fn prepare(self, root: &Path) -> io::Result<()> {
        match self.pattern {
            Pattern::Overwrite => fs::write(root.join("pages"), self.pages(0, 0..PAGES)),
            Pattern::Append => fs::write(root.join("log"), []),
            Pattern::Replace => (0..SLOTS).try_for_each(|slot| fs::write(root.join(slot.to_string()), self.file(0))),
        }
    }

    pub fn take(self, root: &Path, step: u64) -> io::Result<()> {
        let write = |name, data: Vec<u8>, offset| {
            let file = File::options().write(true).open(root.join(name))?;
            file.write_all_at(&data, offset)?;
            file.sync_data()
        };
        match self.pattern {
            Pattern::Overwrite => {
                write("pages", self.pages(step, self.run(step)), (self.run(step).start * PAGE) as u64)
            }
            Pattern::Append => write("log", self.stamps(step, 0, RECORD), (step - 1) * RECORD as u64),
            Pattern::Replace => {
                let mut file = File::create(root.join("new"))?;
                file.write_all(&self.file(step))?;
                file.sync_all()?;
                fs::rename(root.join("new"), root.join((step % SLOTS).to_string()))?;
                File::open(root)?.sync_all()
            }
        }
    }

    /// Checks every byte, and returns the last step that is there in full.
    pub fn last_step(self, root: &Path) -> Result<u64, Damage> {
        match self.pattern {
            Pattern::Overwrite => self.last_overwrite(&fs::read(root.join("pages"))?),
            Pattern::Append => self.last_append(&fs::read(root.join("log"))?),
            Pattern::Replace => {
                let slots: io::Result<Vec<_>> = (0..SLOTS).map(|slot| fs::read(root.join(slot.to_string()))).collect();
                self.last_replacement(&slots?)
            }
        }
    }

    fn last_overwrite(self, file: &[u8]) -> Result<u64, Damage> {
        if file.len() != PAGES * PAGE {
            return Err(Damage::Foreign);
        }
        let newest = newest_step(file.chunks(SECTOR))?;
        let mut before = [0; PAGES];
        (1..newest).for_each(|step| before[self.run(step)].fill(step));
        let (run, mut last) = (self.run(newest), newest);
        for (sector, data) in file.chunks(SECTOR).enumerate() {
            let page = sector * SECTOR / PAGE;
            let holds = |step| data == self.stamps(step, page, SECTOR);
            if run.contains(&page) && holds(newest) {
                continue;
            }
            if !holds(before[page]) {
                return Err(Damage::Sector { sector, step: before[page], newest });
            }
            if run.contains(&page) {
                last = newest - 1;
            }
        }
        Ok(last)
    }

    fn last_append(self, file: &[u8]) -> Result<u64, Damage> {
        let records = file.len().div_ceil(RECORD) as u64;
        for (step, record) in (1..).zip(file.chunks(RECORD)) {
            let right = self.stamps(step, 0, RECORD);
            if record != right {
                let unfinished =
                    step == records && record.iter().zip(right).all(|(&byte, right)| byte == right || byte == 0);
                return if unfinished { Ok(step - 1) } else { Err(Damage::Record(step)) };
            }
        }
        Ok(records)
    }

    fn last_replacement(self, slots: &[Vec<u8>]) -> Result<u64, Damage> {
        let newest = newest_step(slots.iter().map(Vec::as_slice))?;
        for (slot, file) in (0..).zip(slots) {
            let step = newest.checked_sub(slot).map_or(0, |since| newest - since % SLOTS);
            if *file != self.file(step) {
                return Err(Damage::Slot { slot, step, newest });
            }
        }
        Ok(newest)
    }

    fn id(self) -> u32 {
        0x5eed_0000 | (self.volume as u32) << 8 | self.pattern as u32
    }

    /// `len` bytes that name their step, their place and their writer.
    fn stamps(self, step: u64, place: usize, len: usize) -> Vec<u8> {
        (u128::from(step) | (place as u128) << 64 | u128::from(self.id()) << 96).to_le_bytes().repeat(len / STAMP)
    }

    fn dice(self, step: u64) -> fastrand::Rng {
        fastrand::Rng::with_seed(u64::from(self.id()) << 32 | step)
    }

    /// From 4 to 128 KiB, so that some runs span several lines.
    fn run(self, step: u64) -> Range<usize> {
        let mut dice = self.dice(step);
        let len = 1 << dice.u32(..6);
        let start = dice.usize(..=PAGES - len);
        start..start + len
    }

    fn pages(self, step: u64, run: Range<usize>) -> Vec<u8> {
        run.map(|page| self.stamps(step, page, PAGE)).collect::<Vec<_>>().concat()
    }

    fn file(self, step: u64) -> Vec<u8> {
        self.stamps(step, 0, self.dice(step).usize(STAMP..96 << 10))
    }
}

fn newest_step<'a>(mut pieces: impl Iterator<Item = &'a [u8]>) -> Result<u64, Damage> {
    // No test gets this far, and the limit keeps garbage from being taken for a history that has to be replayed.
    const MAX_STEP: u64 = 1 << 24;
    pieces.try_fold(0, |newest, piece| match piece.first_chunk().copied().map(u64::from_le_bytes) {
        Some(step @ ..MAX_STEP) => Ok(step.max(newest)),
        _ => Err(Damage::Foreign),
    })
}
