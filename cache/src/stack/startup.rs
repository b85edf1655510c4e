//! Learning what a volume reads as it starts.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use larder_io::{BLOCK, now};

/// How long a start lasts, unless it has read so many separate ranges before that.
const WINDOW: Duration = Duration::from_secs(120);
const MAX_RANGES: usize = 16 << 10;
/// A pause in reading after which what has been learned so far is worth keeping.
const PAUSE: Duration = Duration::from_secs(2);

pub struct Startup {
    began: Instant,
    grown: Instant,
    /// Of blocks, in the order of first use.
    ranges: Vec<Range<u64>>,
    starts: HashSet<u64>,
    changes: u64,
    changes_at_pause: u64,
}

impl Startup {
    pub const MAX_RANGES: usize = MAX_RANGES;

    pub(super) fn begin() -> Self {
        Self { began: now(), grown: now(), ranges: Vec::new(), starts: HashSet::new(), changes: 0, changes_at_pause: 0 }
    }

    pub fn is_over(&self) -> bool {
        self.ranges.len() >= MAX_RANGES || now() - self.began >= WINDOW
    }

    pub(super) fn note(&mut self, offset: u64, len: usize) {
        if self.is_over() {
            self.starts = HashSet::new();
            return;
        }
        let blocks = offset / BLOCK..offset.saturating_add(len as u64).div_ceil(BLOCK);
        let at_pause = self.edition() / 2;
        match self.ranges.last_mut() {
            Some(last) if (last.start..=last.end).contains(&blocks.start) && blocks.end > last.end => {
                last.end = blocks.end
            }
            Some(last) if last.contains(&blocks.start) => return,
            _ if self.starts.insert(blocks.start) => self.ranges.push(blocks),
            _ => return,
        }
        (self.grown, self.changes, self.changes_at_pause) = (now(), self.changes + 1, at_pause);
    }

    /// Changes when reading pauses after something new, and when the start is over. Zero until then.
    pub fn edition(&self) -> u64 {
        match () {
            _ if self.changes == 0 => 0,
            _ if self.is_over() => 2 * self.changes + 1,
            _ if now() - self.grown >= PAUSE => 2 * self.changes,
            _ => 2 * self.changes_at_pause,
        }
    }

    /// The blocks that have been read, in the order of first use.
    pub fn blocks(&self) -> &[Range<u64>] {
        &self.ranges
    }
}
