//! Changes that the server has acknowledged and could still lose by restarting.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use larder_io::BLOCK;

use super::wire::Change;

/// What one volume may hold, unless all of them together hold more than `PROCESS_LIMIT`.
const VOLUME_LIMIT: usize = 8 << 20;
const CROWDED_VOLUME_LIMIT: usize = 256 << 10;
const PROCESS_LIMIT: usize = 16 << 20;

static PROCESS_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A place in the order of acknowledgements.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

#[derive(Default)]
pub struct Unflushed {
    changes: VecDeque<Change>,
    first: Mark,
    bytes: usize,
}

/// The memory that keeping `change` takes.
pub fn cost(change: &Change) -> usize {
    match change {
        Change::Write { data, .. } => data.len().next_multiple_of(BLOCK as usize),
        Change::Zero { .. } => BLOCK as usize,
    }
}

impl Unflushed {
    pub fn limit() -> usize {
        if PROCESS_BYTES.load(Relaxed) > PROCESS_LIMIT { CROWDED_VOLUME_LIMIT } else { VOLUME_LIMIT }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn end(&self) -> Mark {
        Mark(self.first.0 + self.changes.len() as u64)
    }

    pub fn push(&mut self, change: Change) {
        self.bytes += cost(&change);
        PROCESS_BYTES.fetch_add(cost(&change), Relaxed);
        self.changes.push_back(change);
    }

    pub fn forget_before(&mut self, mark: Mark) {
        let count = mark.0.saturating_sub(self.first.0);
        let freed: usize = self.changes.drain(..count as usize).map(|change| cost(&change)).sum();
        self.first.0 += count;
        self.bytes -= freed;
        PROCESS_BYTES.fetch_sub(freed, Relaxed);
    }

    /// The newest change to each byte. No two overlap, so they can all be sent at once, and a server that lost
    /// nothing never goes back to older data, even for a moment.
    pub fn replay(&self) -> Vec<Change> {
        let mut covered = BTreeMap::new();
        let mut replay = Vec::new();
        for change in self.changes.iter().rev() {
            for gap in gaps(&covered, change.range()) {
                covered.insert(gap.start, gap.end);
                replay.push(part(change, gap));
            }
        }
        replay
    }
}

impl Drop for Unflushed {
    fn drop(&mut self) {
        self.forget_before(self.end());
    }
}

/// The parts of `range` outside `covered`, which maps the starts of disjoint ranges to their ends.
fn gaps(covered: &BTreeMap<u64, u64>, range: Range<u64>) -> Vec<Range<u64>> {
    let mut at = covered.range(..range.start).next_back().map_or(range.start, |(_, &end)| end.max(range.start));
    let mut gaps = Vec::new();
    for (&start, &end) in covered.range(range.clone()).chain([(&range.end, &range.end)]) {
        if at < start {
            gaps.push(at..start);
        }
        at = at.max(end);
    }
    gaps
}

fn part(change: &Change, range: Range<u64>) -> Change {
    match change {
        Change::Write { offset, data } => {
            let data = data.slice((range.start - offset) as usize..(range.end - offset) as usize);
            Change::Write { offset: range.start, data }
        }
        Change::Zero { .. } => Change::Zero { offset: range.start, len: range.end - range.start, only_if_fast: false },
    }
}
