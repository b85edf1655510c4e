//! Which of this node's parents are warm, by the names that users know them by. Losing this costs only a preference.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use larder_control::ParentStats;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
/// Tenants choose how many snapshots there are, and every label goes to every watcher of the nodes.
const MAX_LABELS: usize = 64;
const MAX_SOURCES: usize = 4 * MAX_LABELS;
const LEAST_WARM: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    version: u32,
    sources: Vec<Source>,
}

/// A snapshot or a golden image in one pool.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Source {
    name: String,
    pool: String,
    /// The pool's parents that make it up.
    parents: Vec<String>,
    /// The most of them that the pool has held. It is warm while half of that is left.
    peak: u64,
    #[serde(skip)]
    held: Option<u64>,
}

impl Source {
    /// An engine that has not answered yet is taken to have kept its lines.
    fn held(&self) -> u64 {
        self.held.unwrap_or(self.peak)
    }
}

impl Default for Ledger {
    fn default() -> Self {
        Self { version: VERSION, sources: Vec::new() }
    }
}

impl Ledger {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(bytes).ok().filter(|ledger| ledger.version == VERSION)
    }

    /// Only a volume that `is_fresh` speaks for a name that is known: an older one may have parents of its own by now.
    pub fn note(&mut self, name: String, pool: &str, parents: Vec<String>, is_fresh: bool) {
        let is_it = |source: &Source| source.name == name && source.pool == pool;
        self.sources.retain(|source| !(is_fresh && is_it(source) && source.parents != parents));
        if !parents.is_empty() && !self.sources.iter().any(is_it) {
            self.sources.sort_by_key(|source| Reverse(source.held()));
            self.sources.truncate(MAX_SOURCES - 1);
            self.sources.push(Source { name, pool: pool.into(), parents, peak: 0, held: None });
        }
    }

    /// Takes in what a pool holds now.
    pub fn observe(&mut self, pool: &str, parents: &[ParentStats]) {
        for source in self.sources.iter_mut().filter(|source| source.pool == pool) {
            let own = parents.iter().filter(|parent| source.parents.contains(&parent.id));
            let held = own.map(|parent| parent.l1_bytes.max(parent.l2_bytes)).sum();
            (source.held, source.peak) = (Some(held), if held == 0 { 0 } else { source.peak.max(held) });
        }
    }

    pub fn retain_pools(&mut self, keep: impl Fn(&str) -> bool) {
        self.sources.retain(|source| keep(&source.pool));
    }

    /// The pool that has most of each warm source.
    pub fn warm(&self) -> BTreeMap<String, String> {
        let mut warm: Vec<_> = self.sources.iter().filter(|it| it.held() >= LEAST_WARM.max(it.peak / 2)).collect();
        warm.sort_by_key(|source| Reverse(source.held()));
        warm.into_iter().take(MAX_LABELS).rev().map(|source| (source.name.clone(), source.pool.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(id: &str, mib: u64) -> [ParentStats; 1] {
        [ParentStats { id: id.into(), l2_bytes: mib << 20, ..ParentStats::default() }]
    }

    #[test]
    fn a_parent_is_warm_until_half_of_it_is_evicted_and_a_restart_keeps_that() {
        let mut ledger = Ledger::default();
        ledger.note("shop.base".into(), "fast", vec!["p".into()], true);
        for (mib, is_warm) in [(0, false), (100, true), (50, true), (49, false), (0, false), (10, true)] {
            ledger.observe("fast", &holding("p", mib));
            assert_eq!(!ledger.warm().is_empty(), is_warm, "{mib}");
        }
        assert_eq!(Ledger::parse(&serde_json::to_vec(&ledger).unwrap()).unwrap().warm(), ledger.warm());
    }

    #[test]
    fn a_new_snapshot_of_an_old_name_starts_cold() {
        let mut ledger = Ledger::default();
        ledger.note("shop.base".into(), "fast", vec!["old".into()], true);
        ledger.note("shop.base".into(), "fast", vec!["a clone's own".into()], false);
        ledger.observe("fast", &holding("old", 100));
        assert_eq!(ledger.warm()["shop.base"], "fast");
        ledger.note("shop.base".into(), "fast", vec!["new".into()], true);
        ledger.observe("fast", &holding("old", 100));
        assert!(ledger.warm().is_empty());
    }

    #[test]
    fn labels_are_bounded_and_cold_sources_make_room() {
        let mut ledger = Ledger::default();
        ledger.note("golden".into(), "fast", vec!["g".into()], true);
        ledger.observe("fast", &holding("g", 100));
        (0..1000).for_each(|number| ledger.note(number.to_string(), "fast", vec!["p".into()], true));
        assert!(ledger.warm().contains_key("golden"));
        ledger.observe("fast", &holding("p", 100));
        assert_eq!((ledger.sources.len(), ledger.warm().len()), (MAX_SOURCES, MAX_LABELS));
    }
}
