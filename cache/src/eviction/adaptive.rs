//! Keeps lines that have proved useful safe from lines that are used once.
//!
//! A new line waits in a probation queue, and moves to the main queue only if it is used again, so a scan passes
//! through probation alone. The main queue gives each line another round for each use. This is the shape of S3-FIFO.
//! As in ARC, the border between the two moves: a miss on a line that a queue gave up lately makes that queue longer.

use super::queue::{Links, Queue};
use super::{Lines, PATIENCE, Policy};
use crate::geometry::{Key, Slot};

const MAX_CREDIT: u8 = 3;
/// Set in the state of a line in the main queue. The rest of the state is its credit.
const IN_MAIN: u8 = 1 << 7;

/// Fingerprints of evicted lines. Each overwrites an older one at random, which is how they age.
struct Ghosts(Vec<u16>);

impl Ghosts {
    /// A line's cell, and its fingerprint: never zero, and with the low bit free.
    fn place(&mut self, key: Key) -> (&mut u16, u16) {
        let hash = key.hash();
        let cell = ((hash >> 32) * self.0.len() as u64) >> 32;
        (&mut self.0[cell as usize], (hash as u16 & !1).max(2))
    }

    fn remember(&mut self, key: Key, from_main: bool) {
        let (cell, fingerprint) = self.place(key);
        *cell = fingerprint | u16::from(from_main);
    }

    /// If the line was evicted lately, whether that was from the main queue.
    fn recall(&mut self, key: Key) -> Option<bool> {
        let (cell, fingerprint) = self.place(key);
        (*cell & !1 == fingerprint).then(|| std::mem::take(cell) & 1 == 1)
    }
}

pub(super) struct Adaptive {
    links: Links,
    probation: Queue,
    main: Queue,
    states: Vec<u8>,
    ghosts: Ghosts,
    /// The length past which probation gives up a line before the main queue does.
    target: usize,
}

impl Adaptive {
    pub fn new(slots: usize) -> Self {
        Self {
            links: Links::new(slots),
            probation: Queue::EMPTY,
            main: Queue::EMPTY,
            states: vec![0; slots],
            ghosts: Ghosts(vec![0; slots.max(1)]),
            target: slots.div_ceil(10),
        }
    }

    /// Probation keeps between a twentieth and a half, so a scan can never take more than half of the lines.
    fn adapt(&mut self, from_main: bool) {
        let slots = self.states.len();
        let target = if from_main { self.target.saturating_sub(1) } else { self.target + 1 };
        self.target = target.clamp(slots.div_ceil(20), slots.div_ceil(2));
    }

    fn enqueue(&mut self, slot: Slot, state: u8) {
        self.states[slot.index()] = state;
        if state & IN_MAIN == 0 { &mut self.probation } else { &mut self.main }.push(&mut self.links, slot);
    }
}

impl Policy for Adaptive {
    fn admit(&mut self, slot: Slot, key: Key) {
        let ghost = self.ghosts.recall(key);
        if let Some(from_main) = ghost {
            self.adapt(from_main);
        }
        self.enqueue(slot, if ghost.is_some() { IN_MAIN } else { 0 });
    }

    fn touch(&mut self, slot: Slot) {
        let state = &mut self.states[slot.index()];
        if *state & !IN_MAIN < MAX_CREDIT {
            *state += 1;
        }
    }

    fn remove(&mut self, slot: Slot) {
        let in_main = self.states[slot.index()] & IN_MAIN != 0;
        if in_main { &mut self.main } else { &mut self.probation }.remove(&mut self.links, slot);
    }

    fn victim(&mut self, lines: &dyn Lines) -> Option<Slot> {
        let mut pinned_on_probation = 0;
        for _ in 0..PATIENCE {
            let waiting = self.probation.len().saturating_sub(pinned_on_probation);
            let from_main = self.main.len() > 0 && (self.probation.len() < self.target || waiting == 0);
            let slot = if from_main { self.main.oldest() } else { self.probation.oldest() }?;
            let state = self.states[slot.index()];
            let next = match (from_main, state & !IN_MAIN) {
                (_, 0) if !lines.is_pinned(slot) => {
                    self.ghosts.remember(lines.key(slot), from_main);
                    return Some(slot);
                }
                (_, 0) => {
                    pinned_on_probation += usize::from(!from_main);
                    state
                }
                (true, _) => state - 1,
                (false, _) => IN_MAIN,
            };
            self.remove(slot);
            self.enqueue(slot, next);
        }
        // Every line seen had credit. The newcomer must still get in, or it would be fetched again and again.
        [self.main.oldest(), self.probation.oldest()].into_iter().flatten().find(|&slot| !lines.is_pinned(slot))
    }
}
