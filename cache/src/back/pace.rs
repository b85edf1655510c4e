//! How long destaging will take, and slowing writers to its speed before they meet a limit.

use std::time::{Duration, Instant};

use larder_io::now;

use super::{Log, State};

/// Work is counted in bytes. An entry and the flush that ends an epoch each count as this many more.
const ENTRY_WORK: u64 = 4 << 10;
const EPOCH_WORK: u64 = 192 << 10;
/// The guess that stands until a batch has been timed: 100 MB/s.
const FIRST_GUESS: f64 = 1e-8;
/// With this much work waiting on a guess, destaging starts, so that the guess is put right in time.
const WORK_ON_A_GUESS: u64 = 4 << 20;
/// What each batch leaves of the weight of those before it.
const MEMORY: f64 = 0.9;

/// The share of a limit from which the log is destaged without waiting for it to be idle, and writers are slowed.
const URGENT: f64 = 0.5;
const KNEE: f64 = 0.75;
/// The share of `maxAge` that the backlog may take to destage. The rest allows for a wrong estimate.
const TIME_LIMIT: f64 = 0.75;
const LONGEST_DELAY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Pace {
    seconds: f64,
    work: f64,
    /// When the last writer that was slowed may go.
    next_turn: Option<Instant>,
}

impl Pace {
    /// A small batch is all latency, and would make a large backlog look far slower than it is.
    pub fn observe(&mut self, work: u64, took: Duration) {
        let work = work.max(EPOCH_WORK);
        self.seconds = self.seconds * MEMORY + took.as_secs_f64();
        self.work = self.work * MEMORY + work as f64;
    }

    fn seconds_for(&self, work: u64) -> f64 {
        work as f64 * if self.work > 0.0 { self.seconds / self.work } else { FIRST_GUESS }
    }
}

impl Log {
    fn epoch_work(&self) -> u64 {
        if self.is_durable() { EPOCH_WORK } else { 0 }
    }

    pub(super) fn work(&self, state: &State) -> u64 {
        let epochs =
            state.queue.front().zip(state.queue.back()).map_or(0, |(first, last)| last.epoch.0 - first.epoch.0 + 1);
        state.queued_bytes
            + state.queue.len() as u64 * ENTRY_WORK
            + epochs.min(state.queue.len() as u64) * self.epoch_work()
    }

    pub(super) fn estimate(&self, state: &State) -> Duration {
        Duration::try_from_secs_f64(self.pace.borrow().seconds_for(self.work(state))).unwrap_or(Duration::MAX)
    }

    /// How near the backlog is to the most that can be destaged within `maxAge`. 1 is there.
    fn time_pressure(&self, state: &State) -> f64 {
        self.estimate(state).as_secs_f64() / (self.clean.timing().max_age.as_secs_f64() * TIME_LIMIT).max(1e-3)
    }

    fn pressure(&self, state: &State) -> f64 {
        self.time_pressure(state).max(self.quota().pressure())
    }

    pub(super) fn has_time(&self) -> bool {
        self.time_pressure(&self.state.borrow()) < 1.0
    }

    pub(super) fn is_urgent(&self, state: &State) -> bool {
        self.pressure(state) >= URGENT || (self.pace.borrow().work == 0.0 && self.work(state) >= WORK_ON_A_GUESS)
    }

    /// How long a change that costs the log so many bytes is held back.
    ///
    /// That is nothing at the knee, and as long as destaging the change will take halfway from there to the limit. So a
    /// writer that never pauses settles at the speed of destaging, with room to spare.
    pub(super) fn delay_for(&self, cost: u64) -> Option<Duration> {
        let state = self.state.borrow();
        let pressure = self.pressure(&state);
        if pressure <= KNEE || state.queue.is_empty() {
            return None;
        }
        let work = cost + if state.epoch_is_used { 0 } else { self.epoch_work() };
        let mut pace = self.pace.borrow_mut();
        let seconds = pace.seconds_for(work) * (pressure - KNEE) / (1.0 - pressure).max(0.02);
        let now = now();
        let turn = pace.next_turn.map_or(now, |turn| turn.max(now))
            + Duration::from_secs_f64(seconds.min(LONGEST_DELAY.as_secs_f64()));
        pace.next_turn = Some(turn);
        Some(turn - now)
    }
}
