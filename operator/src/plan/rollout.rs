//! Restarts pods that were made from an old template, and can't be given the new one as they run.
//!
//! A volume outlives a restart of its engine or of the keeper in the plugin's pod, because each holds its descriptors
//! while the other is away. Each also waits for the other before it ends, but only for its grace period, and a new image
//! may never start. So each DaemonSet is rolled one node at a time, and on a node the two take turns. The DaemonSet
//! controller makes a new pod only once the old one is gone.

use std::collections::BTreeSet;
use std::time::Duration;

use k8s_openapi::api::apps::v1::DaemonSet;
use kube::ResourceExt;
use larder_crds::names::UNCACHED_POOL;

use super::{Change, Planner, Step};
use crate::view::{NodeView, PodState, PodView};
use crate::workloads::{NODE_SET, engine_set_name, memory_mib, pool_of_set};

/// How long a new process is given to exchange descriptors with its counterpart.
pub(super) const SETTLE: Duration = Duration::from_secs(5);

fn is_steady(pod: &PodView) -> bool {
    pod.state == PodState::Ready && pod.unchanged_for >= SETTLE
}

impl<'a> Planner<'a> {
    pub(super) fn restarts(&self, desired: &[DaemonSet]) -> Vec<Step> {
        let mut busy = BTreeSet::new();
        let mut steps = Vec::new();
        for set in desired.iter().filter(|set| self.is_current(set)) {
            for (name, pod) in self.due(&set.name_any(), &busy) {
                busy.insert(pod.node.as_str());
                steps.push(Change::delete(name, pod).into());
            }
        }
        steps
    }

    /// A pod whose template is not known counts as up to date.
    pub(super) fn is_outdated(&self, set: &str, pod: &PodView) -> bool {
        let wanted = self.as_written(set).and_then(|set| set.spec.as_ref()).map(|spec| &spec.template);
        wanted.zip(self.view.revisions.get(&pod.revision)).is_some_and(|(wanted, found)| wanted != found)
    }

    /// The pods of a DaemonSet to restart now. `busy` has the nodes on which this plan already restarts something.
    fn due(&self, set: &str, busy: &BTreeSet<&str>) -> Vec<(&'a str, &'a PodView)> {
        let pool = pool_of_set(set).filter(|&pool| pool != UNCACHED_POOL);
        // A node that is down is passed over, and has its turn when it comes back.
        let nodes = self.view.nodes.iter().filter(|(name, node)| {
            node.ready && node.is_linux() && pool.is_none_or(|pool| self.belongs(pool, name, node))
        });
        let pods: Vec<_> = nodes.map(|(node, _)| self.daemon(set, node)).collect();
        let needs_restart = |pod| self.is_outdated(set, pod) && self.within_reach(set, pod).is_none();
        let outdated = pods.iter().flatten().copied().filter(|(_, pod)| needs_restart(pod));
        let may_stop = |pod: &'a PodView| {
            let fits = pool.is_none_or(|pool| self.shortage(pool, &self.view.nodes[&pod.node]).is_none());
            fits && !busy.contains(pod.node.as_str()) && self.is_covered(set, &pod.node)
        };
        if pods.iter().all(|pod| pod.is_some_and(|(_, pod)| is_steady(pod))) {
            // A bad template is best found out where there are no volumes.
            let usage = &self.view.usage;
            let in_use = |pod: &PodView| usage.pools().any(|pool| usage.holds(pool, &pod.node));
            return outdated.filter(|(_, pod)| may_stop(pod)).min_by_key(|(_, pod)| in_use(pod)).into_iter().collect();
        }
        // Either a restart is under way or the new template is bad, and no working pod is touched. Those that don't
        // work are replaced, which is how a bad template is mended.
        let broken =
            |pod: &'a PodView| pod.state == PodState::Down || (pod.state == PodState::Unready && may_stop(pod));
        outdated.filter(|(_, pod)| broken(pod)).collect()
    }

    /// The MiB that the pool's engine requests and that the node has, if it could never start there. The engine that
    /// runs is then left alone: a slip of a unit must not stall volumes.
    pub(super) fn shortage(&self, pool: &str, node: &NodeView) -> Option<(u64, u64)> {
        let (wanted, found) = (memory_mib(&self.view.policies.get(pool)?.settings().ok()?), node.memory? >> 20);
        (wanted > found).then_some((wanted, found))
    }

    /// Whether the volumes on a node would outlive this DaemonSet's pod there. A volume may have been staged that the
    /// watch has yet to report, so the two take turns even on an idle node, unless the other is broken.
    fn is_covered(&self, set: &str, node: &'a str) -> bool {
        let covers = |other: &str, pool: &str| {
            let idle = !self.view.usage.holds(pool, node);
            self.daemon(other, node).is_some_and(|(_, pod)| is_steady(pod) || (idle && pod.trouble.is_some()))
        };
        let Some(pool) = pool_of_set(set) else {
            let view = &self.view.nodes[node];
            let mut pools = view.pools().filter(|pool| self.belongs(pool, node, view)).chain([UNCACHED_POOL]);
            return pools.all(|pool| covers(&engine_set_name(pool), pool));
        };
        covers(NODE_SET, pool)
    }
}
