//! How long requests took, in buckets.

use std::time::{Duration, Instant};

use larder_io::now;

const BOUNDS_MICROS: [u64; 15] =
    [25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 5_000_000];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latency {
    /// How many took at most each of [`bounds`](Self::bounds) and more than the one before, and last how many took longer.
    pub counts: [u64; BOUNDS_MICROS.len() + 1],
    pub total: Duration,
}

impl Latency {
    pub fn bounds() -> [Duration; BOUNDS_MICROS.len()] {
        BOUNDS_MICROS.map(Duration::from_micros)
    }

    pub(crate) fn note_since(&mut self, began: Instant) {
        self.note(now().saturating_duration_since(began));
    }

    fn note(&mut self, time: Duration) {
        let nanos = time.as_nanos();
        // Most are in the first few, so this is quicker than a binary search.
        self.counts[BOUNDS_MICROS.iter().take_while(|&&bound| u128::from(bound * 1000) < nanos).count()] += 1;
        self.total = self.total.saturating_add(time);
    }
}

/// The first three are as an export sees them. The others are of the reads that somebody waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latencies {
    pub read: Latency,
    pub write: Latency,
    pub flush: Latency,
    pub l2_read: Latency,
    pub origin_read: Latency,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket_and_nothing_is_too_slow_to_count() {
        let mut latency = Latency::default();
        for nanos in [0, 25_000, 25_001, 5_000_000_000, u64::MAX] {
            latency.note(Duration::from_nanos(nanos));
        }
        assert_eq!(latency.counts, [2, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
    }
}
