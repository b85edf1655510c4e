//! How a pool is sized and how it behaves.

use std::time::Duration;

use larder_io::{BLOCK, MAX_TRANSFER};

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

impl Config {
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
