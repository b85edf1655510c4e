//! How a pool is sized and how it behaves.

use std::time::Duration;

use larder_io::{BLOCK, MAX_TRANSFER};

use crate::Qos;
use crate::curve::Scale;
use crate::eviction::Kind;
use crate::geometry::Level;

/// What a tier does with writes. In every mode but `Exclude`, it keeps what is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A write drops the cached copy.
    ReadOnly,
    /// A write updates a line that is cached already.
    WriteAround,
    /// A write is cached.
    WriteThrough,
    /// A write is cached, and goes down later.
    WriteBack,
    /// The tier is skipped.
    Exclude,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    Adaptive,
    Lru,
    Lfu,
    /// The lines of the largest files go first, or those of the largest volumes where files are not known.
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TierConfig {
    /// In bytes. Less than a line turns the tier off.
    pub size: u64,
    pub mode: Mode,
    pub eviction: Eviction,
    /// The most of the tier that dirty data may take, in bytes.
    pub max_dirty: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteBackConfig {
    /// How long a write waits to be rewritten before it goes down.
    pub idle_delay: Duration,
    /// Writers are slowed so that no write waits longer than this.
    pub max_age: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    pub line_size: u64,
    pub l1: TierConfig,
    pub l2: TierConfig,
    /// The use of a line that brings it into L1. The read or write that put it in L2 is the first.
    pub promote_after_reads: u8,
    /// Whether clones share their parents' lines. Otherwise each caches what it reads as its own.
    pub share_parents: bool,
    /// The most of L2 that parents may hold, in bytes.
    pub parent_limit: u64,
    /// The percentage of that from which their coldest lines are evicted in the background.
    pub parent_watermark: u8,
    /// For all reads of parents' lines together.
    pub parent_qos: Qos,
    /// The percentage down to which L2 is emptied in the background, once it is full.
    pub low_watermark: u8,
    /// No line of L2 that was used this recently makes room for another.
    pub min_residency: Duration,
    /// What a sequential run has past this many bytes is not cached. Zero for no limit.
    pub sequential_cutoff: u64,
    /// The most that is fetched ahead of a sequential reader, in bytes.
    pub read_ahead: u64,
    pub write_back: WriteBackConfig,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error("lineSize is {0}; make it a power of two from 4Ki to 1Mi")]
    LineSize(u64),
    #[error("{0}.size is over {MAX_LINES} lines; make it smaller, or lineSize larger")]
    TooManyLines(&'static str),
}

const MAX_LINES: u64 = 1 << 31;

/// The most that is worth fetching ahead of one reader.
const READ_AHEAD: u64 = 2 << 20;

impl Config {
    /// A write-through pool of these sizes that evicts only to make room.
    pub fn new(l1: u64, l2: u64) -> Self {
        let tier =
            |size| TierConfig { size, mode: Mode::WriteThrough, eviction: Eviction::Adaptive, max_dirty: size / 2 };
        Self {
            line_size: 64 << 10,
            l1: tier(l1),
            l2: tier(l2),
            promote_after_reads: 2,
            share_parents: true,
            parent_limit: l2,
            parent_watermark: 100,
            parent_qos: Qos::default(),
            low_watermark: 100,
            min_residency: Duration::ZERO,
            sequential_cutoff: 0,
            // What is fetched ahead must outlast the wait for its reader, even when it is the first to be evicted.
            read_ahead: READ_AHEAD.min(if l2 > 0 { l2 } else { l1 } / 64),
            write_back: WriteBackConfig { idle_delay: Duration::from_secs(5), max_age: Duration::from_secs(60) },
        }
    }

    pub(crate) fn tier(&self, level: Level) -> TierConfig {
        [self.l1, self.l2][level as usize]
    }

    /// How a tier evicts the lines that no open volume speaks for.
    pub(crate) fn kind(&self, level: Level) -> Kind {
        Kind::of(self.tier(level).eviction, u64::MAX)
    }

    pub(crate) fn scale(&self) -> Scale {
        Scale { line_size: self.line_size, pool_size: self.l1.size.max(self.l2.size) }
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        if !self.line_size.is_power_of_two() || !(BLOCK..=MAX_TRANSFER as u64).contains(&self.line_size) {
            return Err(ConfigError::LineSize(self.line_size));
        }
        match [("l1", self.l1), ("l2", self.l2)].into_iter().find(|(_, tier)| tier.size / self.line_size > MAX_LINES) {
            Some((name, _)) => Err(ConfigError::TooManyLines(name)),
            None => Ok(()),
        }
    }
}
