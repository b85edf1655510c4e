//! Where a volume's bytes are to be looked for, and by which rules.

use std::ops::Range;

use larder_io::{BLOCK, Source};

use super::streams::Step;
use super::{Inner, Volume};
use crate::Mode;
use crate::checksum::Seed;
use crate::geometry::{Key, Level};
use crate::pool::Lease;
use crate::shard::Rules;

/// A line as a request sees it.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub key: Key,
    pub seed: Seed,
    pub salt: u64,
    pub rules: Rules,
}

#[derive(Clone, Copy)]
pub(super) enum Home {
    Line(Line),
    Zero,
    Uncached,
}

impl Home {
    pub fn is(self, key: Key) -> bool {
        matches!(self, Self::Line(line) if line.key == key)
    }

    /// Its line, unless both tiers are excluded.
    pub fn cached(self) -> Option<Line> {
        match self {
            Self::Line(line) if line.rules.landing().is_some() => Some(line),
            _ => None,
        }
    }
}

impl Inner {
    /// Where caching ends. A last block that is not whole stays out, so a volume can grow under its lines.
    pub(super) fn cacheable_end(&self) -> u64 {
        let size = self.origin.size();
        (size - size % BLOCK).min(Key::LINES.saturating_mul(self.geometry.line_size()))
    }

    /// The longest start of `bytes` that lies in one line of an owner and has one set of rules, and that line.
    pub(super) fn line(&self, lease: &Lease, bytes: Range<u64>) -> (Range<u64>, Line) {
        let (mut rules, end) = self.plan.borrow().rules_at(bytes.start);
        if !self.pool.l2_is_on() {
            // What is pinned in L2 must not take L1 instead.
            rules.pins &= !rules.uses(Level::L2);
            rules.modes[Level::L2] = Mode::Exclude;
        }
        let key = Key::new(lease.id, self.geometry.line_of(bytes.start));
        (
            self.geometry.first_part(bytes.start..bytes.end.min(end)),
            Line { key, seed: lease.seed, salt: lease.salt, rules },
        )
    }

    /// The longest start of `bytes` that has one home, and that home.
    pub(super) fn home_of(&self, bytes: Range<u64>) -> (Range<u64>, Home) {
        let end = self.cacheable_end();
        if bytes.start >= end {
            return (bytes, Home::Uncached);
        }
        let part = self.geometry.first_part(bytes.start..bytes.end.min(end));
        let len = part.end - part.start;
        let (source, len) =
            self.lineage.as_ref().map_or((Source::Private, len), |lineage| lineage.locate(part.start, len));
        let part = part.start..part.end.min(part.start + len.max(1));
        let parent = match source {
            Source::Zero => return (part, Home::Zero),
            Source::Parent(index) if self.plan.borrow().config.share_parents => {
                self.parents.get().and_then(|parents| parents.get(index)?.as_ref())
            }
            Source::Parent(_) | Source::Private => None,
        };
        let Some(lease) = parent.or(self.private.as_ref()) else { return (part, Home::Uncached) };
        let (part, line) = self.line(lease, part);
        (part, Home::Line(line))
    }

    /// `bytes`, cut wherever the home changes.
    pub(super) fn homes(&self, mut bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, Home)> {
        std::iter::from_fn(move || {
            let (part, home) = (!bytes.is_empty()).then(|| self.home_of(bytes.clone()))?;
            bytes.start = part.end;
            Some((part, home))
        })
    }

    /// Whether `part` of a request goes on in a line where the last request of its stream ended.
    pub(super) fn continues(&self, step: Step, part: &Range<u64>) -> bool {
        step.before > 0 && self.geometry.within(part).start > 0
    }

    /// Whether so many bytes into a sequential run, lines are still taken in.
    pub(super) fn is_within_cutoff(&self, run: u64) -> bool {
        let cutoff = self.plan.borrow().config.sequential_cutoff;
        cutoff == 0 || run < cutoff
    }
}

impl Volume {
    /// How many of `bytes` are read from a parent's lines.
    pub(crate) fn parent_bytes(&self, bytes: Range<u64>) -> u64 {
        let is_parents = |home: Home| home.cached().is_some_and(|line| line.key.owner().is_parent());
        self.0.homes(bytes).filter(|&(_, home)| is_parents(home)).map(|(part, _)| part.end - part.start).sum()
    }
}
