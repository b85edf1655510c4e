//! Sending small writes to L2 in groups. One call and one interrupt then serve many, while the origin keeps them waiting.

use std::cell::Cell;
use std::time::{Duration, Instant};

use larder_io::now;

const LONGEST: Duration = Duration::from_millis(1);
const SHORTEST: Duration = Duration::from_micros(200);
/// With fewer writes under way, there is nothing to gather.
const DEPTH: usize = 8;

#[derive(Default)]
pub(super) struct Gathering {
    departure: Cell<Option<Instant>>,
    origin_took: Cell<Duration>,
}

impl Gathering {
    /// How long a write waits for others, with `depth` under way. It is at most half of what the origin last took.
    pub fn delay(&self, depth: usize) -> Duration {
        let (now, most) = (now(), LONGEST.min(self.origin_took.get() / 2));
        if depth < DEPTH || most < SHORTEST {
            return Duration::ZERO;
        }
        let departure = self.departure.get().filter(|&departure| departure > now).unwrap_or(now + most);
        self.departure.set(Some(departure));
        departure - now
    }

    pub fn note_origin(&self, took: Duration) {
        self.origin_took.set(took);
    }
}
