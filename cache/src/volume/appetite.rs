//! Whether a miss fetches the rest of its line.
//!
//! That pays if reads cluster within lines. So each line that is missed is watched for a read of another part, and
//! beside it a *control*, a line some way before it. Reads that are only dense come to both as often.

use std::ops::Range;

use crate::geometry::mix;

const WATCHED: usize = 4096;
const CONTROL_DISTANCE: u64 = 11;
/// The counts are halved when they are of this many misses.
const MEMORY: f32 = 256.0;
/// Whole lines are fetched while this share of those watched is read again, and so many times that of the controls.
const LOCAL: f32 = 0.125;
const OVER_CHANCE: f32 = 2.0;
/// Otherwise they are fetched only out of savings: the bytes of hits, and this part of all that is read.
const TITHE: u64 = 10;
const MAX_SAVINGS: u64 = 512 << 10;
/// How many scattered misses one hit, or one line that comes back, makes up for.
const REUSE_WORTH: u64 = 64;

#[derive(Clone, Copy, Default)]
struct Watched {
    /// Of the line, with [`CONTROL`] set for a control. Zero if nothing is watched.
    tag: u16,
    /// The blocks that don't count.
    first: u8,
    last: u8,
}

const CONTROL: u16 = 1;

pub(super) struct Appetite {
    /// Empty until the first miss.
    watched: Vec<Watched>,
    misses: f32,
    /// How many of their lines were read again, and how many of their controls were read.
    reads: [f32; 2],
    savings: u64,
    /// Scattered misses that no reuse has made up for.
    futile: u64,
}

impl Default for Appetite {
    /// The first few misses are given the benefit of the doubt.
    fn default() -> Self {
        Self { watched: Vec::new(), misses: 0.0, reads: [4.0 * LOCAL, 0.0], savings: 0, futile: 0 }
    }
}

fn place(line: u64) -> (usize, u16) {
    let hash = mix(line);
    ((hash >> 32) as usize % WATCHED, (hash as u16 & !CONTROL).max(2))
}

impl Appetite {
    /// `is_known` says that some of the line was cached. A control that was says nothing of lines that are not.
    pub fn note_read(&mut self, line: u64, blocks: &Range<usize>, bytes: u64, is_known: bool) {
        self.save(bytes / TITHE);
        let (index, tag) = place(line);
        if let Some(watched) = self.watched.get_mut(index).filter(|watched| watched.tag & !CONTROL == tag)
            && (blocks.start < watched.first.into() || blocks.end - 1 > watched.last.into())
        {
            let role = std::mem::take(watched).tag & CONTROL;
            self.reads[usize::from(role)] += f32::from(role != CONTROL || !is_known);
        }
    }

    pub fn note_hit(&mut self, bytes: u64) {
        self.save(bytes);
        self.note_reuse();
    }

    pub fn note_reuse(&mut self) {
        self.futile = self.futile.saturating_sub(REUSE_WORTH);
    }

    /// Returns whether such misses have gone through all of a tier of so many `lines`, to next to no avail.
    pub fn note_scattered_miss(&mut self, lines: u64) -> bool {
        self.futile = (self.futile + 1).min(lines + 8 * REUSE_WORTH);
        self.futile > lines
    }

    fn save(&mut self, bytes: u64) {
        self.savings = (self.savings + bytes).min(MAX_SAVINGS);
    }

    fn watch(&mut self, line: u64, blocks: &Range<usize>, is_known: bool) {
        self.watched.resize(WATCHED, Watched::default());
        let control = line.checked_sub(CONTROL_DISTANCE).unwrap_or(line + CONTROL_DISTANCE);
        for (line, role) in [(control, CONTROL)].into_iter().chain((!is_known).then_some((line, 0))) {
            let (index, tag) = place(line);
            self.watched[index] = Watched { tag: tag | role, first: blocks.start as u8, last: (blocks.end - 1) as u8 };
        }
        self.misses += 1.0;
        if self.misses >= MEMORY {
            (self.misses, self.reads) = (self.misses / 2.0, self.reads.map(|reads| reads / 2.0));
        }
    }

    /// Whether reads cluster within lines.
    pub fn is_local(&self) -> bool {
        let [again, by_chance] = self.reads;
        again >= LOCAL * self.misses && again >= OVER_CHANCE * by_chance
    }

    /// Whether a miss of `blocks` of a line should fetch `more` bytes beside them. `is_known` says that some of the
    /// line is cached, so that it has been wanted before.
    pub fn wants_rest(&mut self, line: u64, blocks: &Range<usize>, more: u64, is_known: bool) -> bool {
        self.watch(line, blocks, is_known);
        let is_local = self.is_local();
        let is_paid = !is_local && is_known && self.savings >= more;
        if is_paid {
            self.savings -= more;
        }
        is_local || is_paid
    }
}
