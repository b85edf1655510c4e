//! What is remembered of lines that were evicted.

use super::Clock;
use crate::geometry::Key;

/// A cell has a fingerprint that is never zero, whether the line was proven, and when it was last used.
const TIME_BITS: u32 = 5;
const TIME: u16 = (1 << TIME_BITS) - 1;
const PROVEN: u16 = 1 << TIME_BITS;
const FINGERPRINT: u16 = !(TIME | PROVEN);
/// The ticks in one step of that time. Few ghosts last until it wraps around.
const STEP: u16 = Clock::TURNOVER / 8;

#[derive(Clone, Copy)]
pub(super) struct Ghost {
    /// Ticks since its last use. When recalled, it is rounded up.
    pub age: u16,
    pub was_proven: bool,
}

/// A line has two cells, so that two which come and go in turn do not always wipe each other out. A new ghost takes the
/// place of the older, which is how they go.
pub(super) struct Ghosts(Vec<[u16; 2]>);

fn age_of(cell: u16, clock: &Clock) -> u16 {
    clock.now().wrapping_sub((cell & TIME) * STEP) % ((TIME + 1) * STEP)
}

impl Ghosts {
    pub fn new(slots: usize) -> Self {
        Self(vec![[0; 2]; slots / 2 + 1])
    }

    fn place(&mut self, key: Key) -> (&mut [u16; 2], u16) {
        let hash = key.hash();
        let pair = ((hash >> 32) * self.0.len() as u64) >> 32;
        (&mut self.0[pair as usize], (hash as u16 & FINGERPRINT).max(PROVEN << 1))
    }

    pub fn remember(&mut self, key: Key, ghost: Ghost, clock: &Clock) {
        let used = clock.now().wrapping_sub(ghost.age.min(TIME / 2 * STEP));
        let (cells, fingerprint) = self.place(key);
        let new = fingerprint | if ghost.was_proven { PROVEN } else { 0 } | ((used / STEP) & TIME);
        *cells = [new, if cells[0] == 0 { cells[1] } else { cells[0] }];
    }

    pub fn recall(&mut self, key: Key, clock: &Clock) -> Option<Ghost> {
        let (cells, fingerprint) = self.place(key);
        let cell = std::mem::take(cells.iter_mut().find(|cell| **cell & FINGERPRINT == fingerprint)?);
        Some(Ghost { age: age_of(cell, clock), was_proven: cell & PROVEN != 0 })
    }
}
