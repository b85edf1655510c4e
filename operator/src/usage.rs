//! Where volumes are staged. There may be many, so those that are alike come as one count.

use std::collections::BTreeMap;

use larder_crds::CachedVolume;

use crate::view::NodeView;

/// Where a volume is staged.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Staged {
    pub pool: String,
    pub node: String,
    pub may_be_dirty: bool,
    /// In bytes.
    pub pin_shortfall: u64,
}

impl Staged {
    pub fn of(volume: CachedVolume) -> Option<Self> {
        let owner = volume.spec.owner?;
        let pin_shortfall = volume.status.and_then(|status| status.pin_shortfall_bytes?.try_into().ok()).unwrap_or(0);
        Some(Self { pool: owner.pool, node: owner.node, may_be_dirty: owner.may_be_dirty, pin_shortfall })
    }
}

/// By pool and then by node.
#[derive(Clone, Debug, Default)]
pub struct Usage(BTreeMap<String, BTreeMap<String, Tally>>);

#[derive(Clone, Debug, Default)]
struct Tally {
    volumes: usize,
    pin_shortfall: u64,
}

impl Usage {
    /// A volume whose node has left the cluster has no engine to protect, and is not counted. One that may be dirty
    /// is: should its node return, only its pool's engine can write it out.
    ///
    /// Each of `volumes` comes with the number that are just like it.
    pub fn count<'a>(
        volumes: impl IntoIterator<Item = (&'a Staged, &'a usize)>,
        nodes: &BTreeMap<String, NodeView>,
    ) -> Self {
        let mut usage = Self::default();
        for (staged, &count) in volumes.into_iter().filter(|(it, _)| it.may_be_dirty || nodes.contains_key(&it.node)) {
            let tally = usage.0.entry(staged.pool.clone()).or_default().entry(staged.node.clone()).or_default();
            tally.volumes += count;
            tally.pin_shortfall = tally.pin_shortfall.saturating_add(staged.pin_shortfall.saturating_mul(count as u64));
        }
        usage
    }

    pub fn holds(&self, pool: &str, node: &str) -> bool {
        self.0.get(pool).is_some_and(|nodes| nodes.contains_key(node))
    }

    pub fn volumes(&self, pool: &str) -> usize {
        self.0.get(pool).map_or(0, |nodes| nodes.values().map(|tally| tally.volumes).sum())
    }

    /// The nodes on which the pool's pins lack room, and how many bytes.
    pub fn pin_shortfalls(&self, pool: &str) -> impl Iterator<Item = (&str, u64)> + use<'_> {
        let nodes = self.0.get(pool).into_iter().flatten();
        nodes.map(|(node, tally)| (node.as_str(), tally.pin_shortfall)).filter(|&(_, bytes)| bytes > 0)
    }

    pub fn pools(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_on_a_departed_node_keeps_its_pool_only_if_it_may_be_dirty() {
        let staged = |pool: &str, may_be_dirty| Staged {
            pool: pool.into(),
            node: "gone".into(),
            may_be_dirty,
            pin_shortfall: 0,
        };
        let usage =
            Usage::count(&BTreeMap::from([(staged("clean", false), 1), (staged("dirty", true), 1)]), &BTreeMap::new());
        assert_eq!(usage.pools().collect::<Vec<_>>(), ["dirty"]);
    }
}
