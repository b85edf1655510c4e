//! What is done with each part of a volume.

use std::ops::Range;

use larder_io::BLOCK;

use crate::eviction::Kind;
use crate::geometry::{Level, Tiers};
use crate::range_map::RangeMap;
use crate::shard::{Arrival, Rules};
use crate::{Config, Eviction, Mode, Qos};

/// For L1 and L2. What is `None` is as the pool has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Treatment {
    pub modes: [Option<Mode>; 2],
    pub evictions: [Option<Eviction>; 2],
    /// Whether it is fetched at once and never evicted.
    pub pin: bool,
    pub qos: Qos,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tuning {
    /// For all that is not mapped to one of `files`. Its limits are for the whole volume.
    pub usual: Treatment,
    pub files: Vec<Treatment>,
    /// The most of L2 that the volume's own lines and its log may take, in bytes.
    pub max_cache: Option<u64>,
}

impl Tuning {
    pub fn of_modes(modes: [Option<Mode>; 2]) -> Self {
        Self { usual: Treatment { modes, ..Treatment::default() }, ..Self::default() }
    }
}

/// What some of a volume's bytes belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileTag {
    /// An index into [`Tuning::files`].
    pub treatment: u8,
    pub file_size: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Handling {
    /// A tier that the pool lacks is `Exclude`.
    pub modes: [Mode; 2],
    pub rules: Rules,
}

pub(crate) struct Plan {
    pub config: Config,
    pub tuning: Tuning,
    /// One for each of the tuning's `files`, and last the usual one.
    pub handlings: Vec<Handling>,
    /// The extents of files: each one's treatment, and its kind if that is by size.
    map: RangeMap<(u8, Kind)>,
    /// `None` if none of it is in write-back there.
    pub most_dirty_in_l2: Option<u64>,
}

impl Plan {
    /// `has` says which tiers there are.
    pub fn new(config: Config, tuning: Tuning, has: Tiers<bool>, volume_size: u64) -> Self {
        let mode = |it: &Treatment, level: Level| {
            if has[level] { it.modes[level as usize].unwrap_or(config.tier(level).mode) } else { Mode::Exclude }
        };
        let treatments = || tuning.files.iter().chain([&tuning.usual]);
        let most = tuning.max_cache.unwrap_or(u64::MAX);
        let most_dirty_in_l2 = treatments().any(|it| mode(it, Level::L2) == Mode::WriteBack).then_some(most / 2);
        let handling = |it: &Treatment| {
            let modes = Tiers::from_fn(|level| mode(it, level));
            let eviction = |level: Level| it.evictions[level as usize].unwrap_or(config.tier(level).eviction);
            let rules = Rules {
                modes: Tiers(modes.0.map(|mode| if mode == Mode::WriteBack { Mode::WriteThrough } else { mode })),
                kinds: Tiers::from_fn(|level| Kind::of(eviction(level), volume_size)),
                pins: it.pin,
                promote_after_reads: config.promote_after_reads,
                admits: true,
                arrival: Arrival::Used,
                most_l2_lines: ((most - most_dirty_in_l2.unwrap_or(0)) / config.line_size)
                    .try_into()
                    .unwrap_or(u32::MAX),
            };
            Handling { modes: modes.0, rules }
        };
        Self {
            config,
            handlings: treatments().map(handling).collect(),
            tuning,
            map: RangeMap::default(),
            most_dirty_in_l2,
        }
    }

    pub fn take_map_of(&mut self, old: &mut Self) {
        self.map = std::mem::take(&mut old.map);
    }

    pub fn usual(&self) -> usize {
        self.tuning.files.len()
    }

    pub fn extents(&self) -> usize {
        self.map.len()
    }

    /// The index of the handling of the byte at `offset`, its file's kind by size, and where those end.
    fn locate(&self, offset: u64) -> (usize, Option<Kind>, u64) {
        if self.extents() == 0 {
            return (self.usual(), None, u64::MAX);
        }
        match self.map.within(offset..u64::MAX).next() {
            Some((part, &(treatment, kind))) if part.start == offset => {
                (usize::from(treatment).min(self.usual()), Some(kind), part.end)
            }
            // Between files lies what the filesystem knows of them, which is worth most.
            next => (self.usual(), Some(Kind::Size(0)), next.map_or(u64::MAX, |(part, _)| part.start)),
        }
    }

    /// The rules for the byte at `offset`, and where they end.
    pub fn rules_at(&self, offset: u64) -> (Rules, u64) {
        let (index, by_size, end) = self.locate(offset);
        let mut rules = self.handlings[index].rules;
        if let Some(by_size) = by_size {
            rules.kinds = Tiers(rules.kinds.0.map(|kind| if matches!(kind, Kind::Size(_)) { by_size } else { kind }));
        }
        (rules, end)
    }

    /// `bytes`, cut wherever the index of the handling may change.
    pub fn parts(&self, mut bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, usize)> {
        std::iter::from_fn(move || {
            let (index, _, end) = (!bytes.is_empty()).then(|| self.locate(bytes.start))?;
            let part = bytes.start..end.min(bytes.end);
            bytes.start = part.end;
            Some((part, index))
        })
    }

    /// Says what the blocks that `bytes` touch belong to, and returns them.
    pub fn assign(&mut self, bytes: Range<u64>, tag: Option<FileTag>) -> Range<u64> {
        let (start, end) =
            (bytes.start - bytes.start % BLOCK, bytes.end.checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX));
        if bytes.is_empty() {
            return 0..0;
        }
        self.map.set(start..end, tag.map(|tag| (tag.treatment, Kind::of(Eviction::Size, tag.file_size))));
        start..end
    }
}
