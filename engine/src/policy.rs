//! From a policy to the cache's configuration.

use larder_cache::{Config, Eviction, Mode, TierConfig};
use larder_crds::PoolSettings;

fn tier(size: u64, mode: larder_crds::Mode, eviction: larder_crds::Eviction) -> TierConfig {
    let mode = match mode {
        larder_crds::Mode::ReadOnly => Mode::ReadOnly,
        larder_crds::Mode::WriteAround => Mode::WriteAround,
        larder_crds::Mode::WriteThrough => Mode::WriteThrough,
        larder_crds::Mode::Exclude => Mode::Exclude,
    };
    let eviction = match eviction {
        larder_crds::Eviction::Adaptive => Eviction::Adaptive,
        larder_crds::Eviction::Lru => Eviction::Lru,
    };
    TierConfig { size, mode, eviction }
}

/// The configuration for an L2 that turned out to have `l2_size` bytes.
pub fn cache_config(policy: &PoolSettings, l2_size: u64) -> Config {
    let PoolSettings { line_size, l1, l2, parent_cache, .. } = policy;
    let parent_limit = parent_cache.bytes(l2_size);
    Config {
        line_size: *line_size,
        l1: tier(l1.size, l1.mode, l1.eviction),
        l2: tier(l2_size, l2.mode, l2.eviction),
        promote_after_reads: l1.promote_after_reads,
        // With no room for parents, clones are better off caching for themselves than not at all.
        share_parents: parent_cache.enabled
            && parent_cache.bytes(if l2_size == 0 { u64::MAX } else { l2_size }) >= *line_size,
        parent_limit,
    }
}
