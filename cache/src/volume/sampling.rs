//! Feeds the curves of a volume and of its pool, in batches, so that few requests take the pool's lock for that.

use std::ops::Range;

use larder_io::BLOCK;

use super::streams::Step;
use super::{Inner, Line, Volume};
use crate::Mode;
use crate::curve::{Access, Curve, PARTS, Sampler, Scale, Totals, VOLUME_LINES, lot};

const BATCH: usize = 64;
/// So that the pool hears of reads that are all of lines outside the sample.
const BATCH_BYTES: u64 = 64 << 20;

pub(super) struct Sampling {
    own: Sampler,
    /// The higher of the volume's and the pool's.
    threshold: u32,
    batch: Vec<Access>,
    totals: Totals,
}

impl Default for Sampling {
    fn default() -> Self {
        let own = Sampler::new(VOLUME_LINES);
        Self { threshold: own.threshold(), own, batch: Vec::new(), totals: Totals::default() }
    }
}

impl Line {
    fn in_curves(&self) -> u64 {
        self.salt.wrapping_add(self.key.line())
    }
}

impl Inner {
    fn parts_of(&self, bytes: &Range<u64>) -> u16 {
        let (within, size) =
            (self.geometry.within(bytes), (self.geometry.line_size() as usize / PARTS).max(BLOCK as usize));
        ((1u32 << within.end.div_ceil(size)) - (1 << (within.start / size))) as u16
    }

    pub(super) fn sample_read(&self, line: &Line, part: &Range<u64>, step: Step) {
        let (mut sampling, key, bytes) = (self.sampling.borrow_mut(), line.in_curves(), part.end - part.start);
        sampling.totals.read += bytes;
        if lot(key) >= sampling.threshold {
            return;
        }
        let (line_size, needed) = (self.geometry.line_size(), self.parts_of(part));
        let is_ahead = step.would_be_fetched_ahead(self.plan.borrow().config.read_ahead, line_size);
        let widens = !is_ahead && (step.before >= line_size / 4 || self.appetite.borrow().is_local());
        sampling.batch.push(Access {
            key,
            needed,
            bytes: bytes as u32,
            filled: needed,
            dropped: 0,
            widens,
            is_ahead,
            missed: 0,
        });
    }

    /// For some of the read that has just been sampled.
    pub(super) fn sample_miss(&self, line: &Line, part: &Range<u64>) {
        let (mut sampling, bytes) = (self.sampling.borrow_mut(), part.end - part.start);
        sampling.totals.missed += bytes;
        if let Some(read) = sampling.batch.last_mut().filter(|read| read.key == line.in_curves()) {
            read.missed += bytes as u32;
        }
    }

    pub(super) fn sample_write(&self, line: &Line, part: &Range<u64>) {
        let (mut sampling, key) = (self.sampling.borrow_mut(), line.in_curves());
        let (filled, dropped) = match line.rules.landing().map(|level| line.rules.modes[level]) {
            _ if lot(key) >= sampling.threshold => return,
            Some(Mode::WriteThrough) => (self.parts_of(part), 0),
            Some(Mode::ReadOnly) => (0, self.parts_of(part)),
            _ => return,
        };
        sampling.batch.push(Access {
            key,
            needed: 0,
            bytes: 0,
            filled,
            dropped,
            widens: false,
            is_ahead: false,
            missed: 0,
        });
    }

    /// For a caller that holds no shard's lock.
    pub(super) fn pass_on_samples_if_due(&self) {
        let is_due = |sampling: &Sampling| sampling.batch.len() >= BATCH || sampling.totals.read >= BATCH_BYTES;
        if is_due(&self.sampling.borrow()) {
            self.pass_on_samples();
        }
    }

    fn pass_on_samples(&self) {
        let Sampling { own, threshold, batch, totals } = &mut *self.sampling.borrow_mut();
        let scale = self.scale();
        own.note(batch, *totals, scale);
        // A curve is not worth a wait for another thread.
        if let Some(mut pool) = self.pool.sampler.try_lock() {
            pool.note(batch, *totals, scale);
            *threshold = own.threshold().max(pool.threshold());
        }
        batch.clear();
        *totals = Totals::default();
    }

    fn scale(&self) -> Scale {
        self.plan.borrow().config.scale()
    }
}

impl Volume {
    /// What the volume would get from a pool of its own. It also brings the pool's curve up to date.
    pub fn curve(&self) -> Curve {
        self.0.pass_on_samples();
        self.0.sampling.borrow().own.curve(self.0.scale())
    }
}
