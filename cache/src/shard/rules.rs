//! How one request uses the tiers' lines.

use crate::Mode;
use crate::eviction::Kind;
use crate::geometry::{Level, Tiers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rules {
    /// A tier that is off is `Exclude`, and one with a log above it `WriteThrough`.
    pub modes: Tiers<Mode>,
    /// How lines are evicted, unless they are pinned.
    pub kinds: Tiers<Kind>,
    pub pins: bool,
    pub promote_after_reads: u8,
    /// Whether a line that a tier lacks may enter it.
    pub admits: bool,
    pub arrival: Arrival,
    /// Of the volume's own.
    pub most_l2_lines: u32,
}

/// Why a line enters a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    Used,
    /// It may be read soon. That read will be its first use.
    Ahead,
    /// The same, and it has a right to the place of a line that has proved itself.
    Wanted,
}

impl Rules {
    pub fn uses(&self, level: Level) -> bool {
        self.modes[level] != Mode::Exclude
    }

    /// The tier in which a miss lands.
    pub fn landing(&self) -> Option<Level> {
        [Level::L2, Level::L1].into_iter().find(|&level| self.uses(level))
    }

    pub fn pins_in(&self, level: Level) -> bool {
        self.pins && self.landing() == Some(level)
    }
}
