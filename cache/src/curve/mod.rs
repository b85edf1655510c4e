//! What the hit ratio would be at other sizes.
//!
//! A sample of the lines, chosen by hash, goes through an LRU stack. A line's depth there, scaled by the rate of sampling,
//! is the least size at which it would still be cached (SHARDS: Waldspurger et al., FAST 2015). This cache fills lines in
//! part and reads ahead, so each sampled line also keeps, for each of its parts, the sizes at which that part is valid.

mod recency;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use larder_io::now;

use self::recency::Recency;
use crate::geometry::mix;

/// One bit for each size, from the smallest.
type Sizes = u64;
const SIZES: usize = Sizes::BITS as usize;
const SMALLEST: f64 = (4 << 20) as f64;
const SIZES_PER_DOUBLING: f64 = 3.0;

/// How finely validity is kept within a line.
pub(crate) const PARTS: usize = u16::BITS as usize;

/// One line in four is the most that is sampled.
const FIRST_THRESHOLD: u32 = u32::MAX / 4;
/// A curve ends at so many times the pool's size. Were it endless, old lines would thin the sample without end.
const HORIZON: u64 = 16;
const HALF_LIFE: Duration = Duration::from_secs(6 * 3600);

/// The most lines that a volume's sampler and a pool's keep, at 144 bytes each. Each just fits a table's power of two.
pub(crate) const VOLUME_LINES: usize = 1700;
pub(crate) const POOL_LINES: usize = 7000;

/// The share of the bytes read that would have been hits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Curve {
    /// By rising size. Empty before the first read.
    pub points: Vec<CurvePoint>,
    /// Whether more data is in use than its last size holds. Otherwise it is flat from there on.
    pub is_cut_off: bool,
    /// What it rests on. Older reads count for less.
    pub read_bytes: u64,
    pub sampled_lines: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CurvePoint {
    pub bytes: u64,
    pub hit_ratio: f64,
    /// Without the hits that are only read ahead, and so still load the origin.
    pub reuse_ratio: f64,
}

/// One use of a line.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub key: u64,
    /// The parts that it needs, and how many bytes it would wait for if none were valid.
    pub needed: u16,
    pub bytes: u32,
    /// The parts that are valid afterwards, and those that are not.
    pub filled: u16,
    pub dropped: u16,
    /// Whether a miss fetches the rest of the line.
    pub widens: bool,
    /// Whether what is not cached would have been read ahead.
    pub is_ahead: bool,
    /// How many of its bytes the real cache missed.
    pub missed: u32,
}

/// Bytes of all lines, sampled or not.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub read: u64,
    /// By the real cache.
    pub missed: u64,
}

/// A line is sampled while this is below the threshold. Steps of the golden ratio give any run of lines just its share of
/// the sample, where chance would give some runs more. Each group of lines starts anywhere, so no stride is left out.
pub(crate) fn lot(key: u64) -> u32 {
    (mix(key >> 12).wrapping_add(key.wrapping_mul(0x9e37_79b9_7f4a_7c15)) >> 32) as u32
}

/// The pool that a curve is for.
#[derive(Clone, Copy)]
pub(crate) struct Scale {
    pub line_size: u64,
    pub pool_size: u64,
}

struct Sampled {
    last_use: usize,
    valid: [Sizes; PARTS],
}

pub(crate) struct Sampler {
    most_lines: usize,
    threshold: u32,
    lines: HashMap<u64, Sampled>,
    recency: Recency,
    read_bytes: f64,
    /// What the real cache missed, and what the sample makes of that.
    real_misses: [f64; 2],
    /// How many more bytes miss at each size than at the one before, and how many more are read ahead.
    steps: [[f64; SIZES]; 2],
    halved: Option<Instant>,
}

fn size_at(index: usize) -> f64 {
    SMALLEST * (index as f64 / SIZES_PER_DOUBLING).exp2()
}

fn sizes_of_at_least(bytes: f64) -> Sizes {
    Sizes::MAX.checked_shl(((bytes / SMALLEST).log2() * SIZES_PER_DOUBLING).ceil() as u32).unwrap_or(0)
}

impl Sampler {
    pub fn new(most_lines: usize) -> Self {
        Self {
            most_lines,
            threshold: FIRST_THRESHOLD,
            lines: HashMap::new(),
            recency: Recency::new(2 * most_lines),
            read_bytes: 0.0,
            real_misses: [0.0; 2],
            steps: [[0.0; SIZES]; 2],
            halved: None,
        }
    }

    pub fn threshold(&self) -> u32 {
        self.threshold
    }

    /// How many lines a sampled one stands for.
    fn weight(&self) -> f64 {
        f64::from(u32::MAX) / f64::from(self.threshold)
    }

    /// `accesses` has those of the sampled lines, and may have others.
    pub fn note(&mut self, accesses: &[Access], totals: Totals, scale: Scale) {
        if now() - *self.halved.get_or_insert_with(now) >= HALF_LIFE {
            (self.halved, self.read_bytes) = (Some(now()), self.read_bytes / 2.0);
            self.steps.iter_mut().flatten().chain(&mut self.real_misses).for_each(|bytes| *bytes /= 2.0);
        }
        self.read_bytes += totals.read as f64;
        self.real_misses[0] += totals.missed as f64;
        for access in accesses {
            if lot(access.key) < self.threshold {
                self.make_room(scale);
                self.apply(access, scale.line_size);
            }
        }
    }

    fn apply(&mut self, access: &Access, line_size: u64) {
        let (weight, mut depth) = (self.weight(), 0);
        self.real_misses[1] += f64::from(access.missed) * weight;
        let line = self.lines.entry(access.key).and_modify(|line| depth = self.recency.remove(line.last_use));
        let line = line.or_insert(Sampled { last_use: 0, valid: [0; PARTS] });
        line.last_use = self.recency.push();

        let kept = sizes_of_at_least((depth as f64 * weight + 1.0) * line_size as f64);
        let each = f64::from(access.bytes) * weight / f64::from(access.needed.count_ones().max(1));
        let mut missed = 0;
        for (part, valid) in line.valid.iter_mut().enumerate() {
            *valid &= kept;
            if access.needed >> part & 1 == 1 {
                missed |= !*valid;
                add_at(&mut self.steps[usize::from(access.is_ahead)], !*valid, each);
            }
        }
        for (part, valid) in line.valid.iter_mut().enumerate() {
            if access.filled >> part & 1 == 1 {
                *valid = Sizes::MAX;
            } else if access.dropped >> part & 1 == 1 {
                *valid = 0;
            } else if access.widens {
                *valid |= missed;
            }
        }
    }

    /// Samples fewer lines until they reach to the horizon, and from then on forgets the oldest.
    fn make_room(&mut self, scale: Scale) {
        if self.lines.len() >= self.most_lines {
            // Thinning may chance to take no line, so it is not tried for ever.
            let thins = self.lines.len() == self.most_lines && self.reach(scale) < horizon(scale);
            self.threshold -= if thins { self.threshold / 8 } else { 0 };
            self.lines.retain(|&key, line| {
                let stays = if thins {
                    lot(key) < self.threshold
                } else {
                    self.recency.depth(line.last_use) < self.most_lines / 8 * 7
                };
                if !stays {
                    self.recency.remove(line.last_use);
                }
                stays
            });
        }
        if self.recency.is_full() {
            self.recency.renumber(self.lines.values_mut().map(|line| &mut line.last_use));
        }
    }

    /// The bytes of all the lines that those in the stack stand for.
    fn reach(&self, scale: Scale) -> f64 {
        self.lines.len() as f64 * self.weight() * scale.line_size as f64
    }

    pub fn curve(&self, scale: Scale) -> Curve {
        // Forgetting takes the oldest eighth, so only less than that is always in reach.
        let (reach, furthest) = (self.reach(scale), horizon(scale) * 0.75);
        let end = reach.max(scale.pool_size as f64).min(furthest);
        let count =
            if self.read_bytes > 0.0 { (1..SIZES).find(|&next| size_at(next - 1) >= end).unwrap_or(SIZES) } else { 0 };
        // Dividing by all reads, not the sampled ones, makes up for a hot line that fell into the sample or out of it.
        let (mut misses, mut ahead) = (0.0, 0.0);
        let rest = |bytes: f64| (1.0 - bytes / self.read_bytes).clamp(0.0, 1.0);
        let point = |index: usize| {
            (misses, ahead) = (misses + self.steps[0][index], ahead + self.steps[1][index]);
            // The sample's error in the real misses is known, and is its error in the misses that this size shares with those.
            let [real, sampled] = self.real_misses;
            let misses = misses + (real - sampled) * (misses / sampled.max(1.0)).min(1.0);
            CurvePoint { bytes: size_at(index) as u64, hit_ratio: rest(misses), reuse_ratio: rest(misses + ahead) }
        };
        Curve {
            points: (0..count).map(point).collect(),
            is_cut_off: reach > furthest,
            read_bytes: self.read_bytes as u64,
            sampled_lines: self.lines.len(),
        }
    }
}

fn horizon(scale: Scale) -> f64 {
    scale.pool_size.saturating_mul(HORIZON) as f64
}

/// Adds `amount` at each of `sizes`, in `steps` that are to be summed from the first.
fn add_at(steps: &mut [f64; SIZES], sizes: Sizes, amount: f64) {
    let mut edges = sizes ^ (sizes << 1);
    while edges != 0 {
        let index = edges.trailing_zeros();
        steps[index as usize] += if sizes >> index & 1 == 1 { amount } else { -amount };
        edges &= edges - 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: u64 = 64 << 10;
    const SCALE: Scale = Scale { line_size: LINE, pool_size: 1 << 30 };

    fn read(sampler: &mut Sampler, key: u64, parts: u16, widens: bool) {
        let bytes = parts.count_ones() << 12;
        sampler.note(
            &[Access { key, needed: parts, bytes, filled: parts, dropped: 0, widens, is_ahead: false, missed: 0 }],
            Totals { read: bytes.into(), missed: 0 },
            SCALE,
        );
    }

    fn hits_at(sampler: &Sampler, size: u64) -> f64 {
        sampler.curve(SCALE).points.into_iter().find(|point| point.bytes >= size).unwrap().hit_ratio
    }

    #[test]
    fn uniform_reads_hit_as_often_as_the_cache_is_a_share_of_them() {
        let (mut sampler, mut rng) = (Sampler::new(VOLUME_LINES), fastrand::Rng::with_seed(1));
        (0..1_000_000).for_each(|_| read(&mut sampler, rng.u64(..(2 << 30) / LINE), u16::MAX, false));
        for (size, expected) in [(256 << 20, 0.125), (1 << 30, 0.49)] {
            assert!((hits_at(&sampler, size) - expected).abs() < 0.04, "{:?}", sampler.curve(SCALE));
        }
    }

    #[test]
    fn another_part_of_a_line_hits_only_if_the_miss_fetched_it() {
        for (widens, expected) in [(false, 0.0), (true, 0.5)] {
            let mut sampler = Sampler::new(VOLUME_LINES);
            (0..20_000).for_each(|time| read(&mut sampler, time / 2, 1 << (time % 2), widens));
            assert!((hits_at(&sampler, 1 << 30) - expected).abs() < 0.04, "{:?}", sampler.curve(SCALE));
        }
    }

    #[test]
    fn an_endless_scan_neither_grows_the_sample_nor_thins_it_past_the_horizon() {
        let mut sampler = Sampler::new(VOLUME_LINES);
        (0..4_000_000).for_each(|key| read(&mut sampler, key, 1, false));
        assert!(sampler.lines.len() <= VOLUME_LINES);
        assert!(sampler.curve(SCALE).is_cut_off);
        assert!(sampler.reach(SCALE) < 1.2 * horizon(SCALE));
    }
}
