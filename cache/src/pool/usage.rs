//! What a pool holds.

use std::sync::atomic::Ordering;

use super::Pool;
use crate::geometry::{LEVELS, Level, Tiers};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Usage {
    pub l1: TierUsage,
    pub l2: TierUsage,
    pub parents: Vec<ParentUsage>,
    pub checksum_errors: u64,
    pub l2_errors: u64,
}

/// A line counts whole, however little of it is valid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TierUsage {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// What the logs of dirty data take, beside the lines.
    pub log_bytes: u64,
    /// The part of what is used that is never evicted.
    pub pinned_bytes: u64,
    /// The part of the capacity that is left to the filesystem.
    pub withheld_bytes: u64,
    pub evictions: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParentUsage {
    pub id: String,
    pub clones: u64,
    pub l1_bytes: u64,
    pub l2_bytes: u64,
}

impl Pool {
    pub fn usage(&self) -> Usage {
        let line_size = self.geometry().line_size();
        let space = Tiers::from_fn(|level| *self.space[level].lock());
        let mut tiers = Tiers::from_fn(|level| TierUsage {
            capacity_bytes: space[level].size as u64 * line_size,
            pinned_bytes: self.census.pinned(level) as u64 * line_size,
            withheld_bytes: space[level].withheld as u64 * line_size,
            log_bytes: self.quotas[level].used(),
            ..TierUsage::default()
        });
        for shard in &self.shards {
            let shard = shard.0.lock();
            for level in LEVELS {
                tiers[level].used_bytes += shard.tiers[level].used() as u64 * line_size;
                tiers[level].evictions += shard.tiers[level].evictions;
            }
        }
        Usage {
            l1: tiers[Level::L1],
            l2: tiers[Level::L2],
            parents: self.parents(),
            checksum_errors: self.checksum_errors.load(Ordering::Relaxed),
            l2_errors: self.health.errors.load(Ordering::Relaxed),
        }
    }

    fn parents(&self) -> Vec<ParentUsage> {
        let owners = self.owners.lock();
        let mut parents: Vec<_> = owners
            .all()
            .filter(|&(name, id)| name.is_parent && (owners.users(id) > 0 || self.census.total(id) > 0))
            .map(|(name, id)| {
                let [l1_bytes, l2_bytes] = self.census.lines(id).0.map(|lines| lines * self.geometry().line_size());
                ParentUsage { id: name.text.clone(), clones: owners.users(id).into(), l1_bytes, l2_bytes }
            })
            .collect();
        parents.sort_by(|a, b| a.id.cmp(&b.id));
        parents
    }
}
