//! When each line was last used, in two bytes and without asking the time on the I/O path.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::geometry::Slot;

/// Ages are capped here, by a hand that goes round the slots often enough that none wraps around.
const MAX_AGE: u16 = 1 << 15;
const TICKS_PER_ROUND: usize = 1 << 14;
/// A line may stay for this fraction of `minResidency` longer than it has to.
const STEPS_PER_RESIDENCY: u32 = 8;

/// It ticks as lines arrive, and also as time passes if lines have a least time to stay.
pub(crate) struct Clock {
    stamps: Vec<u16>,
    ticks: u64,
    arrivals: usize,
    arrivals_per_tick: usize,
    hand: usize,
    /// Recent ticks, and when they began.
    begun: VecDeque<(u64, Instant)>,
    /// Lines that were used in this tick or later have to stay.
    resident_from: Option<u64>,
}

impl Clock {
    /// The ticks in which as many lines arrive as the shard has room for.
    pub const TURNOVER: u16 = 64;

    pub(super) fn new(slots: usize) -> Self {
        Self {
            stamps: vec![0; slots],
            ticks: 0,
            arrivals: 0,
            arrivals_per_tick: slots,
            hand: 0,
            begun: VecDeque::new(),
            resident_from: None,
        }
    }

    pub(super) fn grow(&mut self, slots: usize) {
        super::extend(&mut self.stamps, slots);
    }

    pub(super) fn set_turnover(&mut self, lines: usize) {
        self.arrivals_per_tick = lines.max(1);
    }

    pub(super) fn now(&self) -> u16 {
        self.ticks as u16
    }

    pub(super) fn stamp(&mut self, slot: Slot) {
        self.stamps[slot.index()] = self.now();
    }

    pub(super) fn age(&self, slot: Slot) -> u16 {
        self.now().wrapping_sub(self.stamps[slot.index()])
    }

    pub(super) fn has_to_stay(&self, slot: Slot) -> bool {
        self.resident_from.is_some_and(|from| u64::from(self.age(slot)) <= self.ticks - from)
    }

    /// An arrival counts as [`TURNOVER`](Self::TURNOVER) parts, so that a small shard gets several ticks from one.
    pub(super) fn count_arrival(&mut self) {
        self.arrivals += usize::from(Self::TURNOVER);
        while self.arrivals >= self.arrivals_per_tick.max(1) {
            self.arrivals -= self.arrivals_per_tick.max(1);
            self.tick();
        }
    }

    fn tick(&mut self) {
        self.ticks += 1;
        let now = self.now();
        for _ in 0..self.stamps.len().div_ceil(TICKS_PER_ROUND) {
            self.hand = (self.hand + 1) % self.stamps.len();
            let stamp = &mut self.stamps[self.hand];
            *stamp = now.wrapping_sub(now.wrapping_sub(*stamp).min(MAX_AGE));
        }
    }

    /// Tells it the time. Until it has known the time for `residency`, every line has to stay.
    pub fn pass(&mut self, now: Instant, residency: Duration) {
        if residency.is_zero() {
            (self.begun, self.resident_from) = (VecDeque::new(), None);
            return;
        }
        if self.begun.back().is_none_or(|&(_, last)| now - last >= residency / STEPS_PER_RESIDENCY) {
            self.tick();
            self.begun.push_back((self.ticks, now));
        }
        self.resident_from.get_or_insert(0);
        while let Some((tick, _)) = self.begun.pop_front_if(|(_, begun)| now - *begun >= residency) {
            self.resident_from = Some(tick);
        }
    }
}
