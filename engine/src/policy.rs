//! From a policy to the cache's configuration.

use larder_cache::{Config, Eviction, Mode, TierConfig, WriteBackConfig};
use larder_crds::{Amount, PoolSettings};

fn tier(size: u64, mode: larder_crds::Mode, eviction: larder_crds::Eviction, max_dirty: Amount) -> TierConfig {
    let mode = match mode {
        larder_crds::Mode::ReadOnly => Mode::ReadOnly,
        larder_crds::Mode::WriteAround => Mode::WriteAround,
        larder_crds::Mode::WriteThrough => Mode::WriteThrough,
        larder_crds::Mode::WriteBack => Mode::WriteBack,
        larder_crds::Mode::Exclude => Mode::Exclude,
    };
    let eviction = match eviction {
        larder_crds::Eviction::Adaptive => Eviction::Adaptive,
        larder_crds::Eviction::Lru => Eviction::Lru,
    };
    TierConfig { size, mode, eviction, max_dirty: max_dirty.of(size) }
}

/// The configuration for an L2 that turned out to have `l2_size` bytes.
pub fn cache_config(policy: &PoolSettings, l2_size: u64) -> Config {
    let PoolSettings { line_size, l1, l2, parent_cache, write_back, .. } = policy;
    let parent_limit = parent_cache.bytes(l2_size);
    Config {
        line_size: *line_size,
        l1: tier(l1.size, l1.mode, l1.eviction, write_back.max_dirty),
        l2: tier(l2_size, l2.mode, l2.eviction, write_back.max_dirty),
        promote_after_reads: l1.promote_after_reads,
        // With no room for parents, clones are better off caching for themselves than not at all.
        share_parents: parent_cache.enabled
            && parent_cache.bytes(if l2_size == 0 { u64::MAX } else { l2_size }) >= *line_size,
        parent_limit,
        write_back: WriteBackConfig { idle_delay: write_back.idle_delay, max_age: write_back.max_age },
    }
}

const MODES: [(larder_control::Mode, Mode); 5] = [
    (larder_control::Mode::ReadOnly, Mode::ReadOnly),
    (larder_control::Mode::WriteAround, Mode::WriteAround),
    (larder_control::Mode::WriteThrough, Mode::WriteThrough),
    (larder_control::Mode::WriteBack, Mode::WriteBack),
    (larder_control::Mode::Exclude, Mode::Exclude),
];

pub fn mode_asked(asked: Option<larder_control::Mode>) -> Option<Mode> {
    MODES.into_iter().find(|&(other, _)| Some(other) == asked).map(|(_, mode)| mode)
}

pub fn mode_shown(mode: Mode) -> larder_control::Mode {
    MODES.into_iter().find(|&(_, other)| other == mode).map(|(shown, _)| shown).unwrap_or_default()
}
