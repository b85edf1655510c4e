//! Decides what to change. Nothing here waits, reads a clock or talks to the cluster.

mod daemons;
mod edits;
mod pool;
mod rollout;
mod status;

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{ObjectReference, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::runtime::events::EventType;
use larder_crds::names::UNCACHED_POOL;
use larder_crds::{CachePolicy, CachePolicyStatus};

pub use daemons::Written;

use crate::settings::Settings;
use crate::view::{PodView, Role, View};
use crate::workloads::{NODE_SET, Workloads, engine_set_name, pool_of_set};

/// What this process knows that the cluster doesn't show. Losing it costs one write of each DaemonSet, which changes
/// nothing.
#[derive(Default)]
pub struct Memory {
    /// By the DaemonSet's name.
    written: BTreeMap<String, Written>,
    /// By the DaemonSet's name, why the last write was refused.
    refused: BTreeMap<String, String>,
}

impl Memory {
    /// Notes the outcome of writing a DaemonSet. After a refusal it is written again even if the cause is undone, so
    /// that the complaint ends.
    pub fn note(&mut self, name: String, outcome: Result<Written, String>) {
        self.forget(&name);
        match outcome {
            Ok(written) => drop(self.written.insert(name, written)),
            Err(refusal) => drop(self.refused.insert(name, refusal)),
        }
    }

    pub fn forget(&mut self, name: &str) {
        self.written.remove(name);
        self.refused.remove(name);
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Creates a DaemonSet, or replaces `live` if that is still what is stored.
    WriteDaemonSet {
        desired: Box<DaemonSet>,
        live: Option<Box<DaemonSet>>,
    },
    LabelNode {
        node: String,
        pool: String,
        value: Option<&'static str>,
    },
    CreatePod(Box<Pod>),
    DeletePod {
        name: String,
        uid: String,
    },
    /// Asks for so many bytes for a running engine.
    ResizePod {
        name: String,
        uid: String,
        memory: u64,
    },
    /// Gives a running engine its policy, and the hash of the template that it then matches.
    EditPod {
        name: String,
        uid: String,
        hash: String,
        manifest: String,
    },
    AddFinalizer(Box<CachePolicy>),
    WriteStatus(Box<CachePolicy>, CachePolicyStatus),
    /// Deletes a pool's DaemonSet and lets its policy go, after a last look for volumes.
    Release {
        pool: String,
        policy: Option<Box<CachePolicy>>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub about: ObjectReference,
    pub kind: EventType,
    pub reason: String,
    pub message: String,
}

/// A change, and the Event to publish once it is made.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub change: Change,
    pub notice: Option<Notice>,
}

impl From<Change> for Step {
    fn from(change: Change) -> Self {
        Self { change, notice: None }
    }
}

impl Change {
    fn announced(self, about: ObjectReference, kind: EventType, reason: &str, message: String) -> Step {
        Step { change: self, notice: Some(Notice { about, kind, reason: reason.to_owned(), message }) }
    }

    fn delete(name: &str, pod: &PodView) -> Self {
        Self::DeletePod { name: name.to_owned(), uid: pod.uid.clone() }
    }
}

struct Planner<'a> {
    view: &'a View,
    memory: &'a Memory,
    workloads: Workloads<'a>,
    now: Timestamp,
    /// Pods with their names, by role and node.
    pods: BTreeMap<(Role, &'a str), Vec<(&'a str, &'a PodView)>>,
}

/// The steps towards what should be, most urgent first. None depends on an earlier one having succeeded.
pub fn plan(view: &View, memory: &Memory, settings: &Settings, now: Timestamp) -> Vec<Step> {
    let mut pods: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (name, pod) in &view.pods {
        pods.entry((pod.role.clone(), pod.node.as_str())).or_default().push((name.as_str(), pod));
    }
    let planner = Planner { view, memory, workloads: Workloads { settings, anchor: &view.anchor }, now, pods };

    let mut desired = vec![planner.workloads.node_plugin()];
    desired.extend(CachePolicy::uncached().settings().map(|pool| planner.workloads.engines(&pool)));
    desired.extend(view.policies.values().filter_map(|policy| planner.engines_of(policy)));

    // Restarts go first, while what they were decided on is fresh.
    let mut steps = planner.restarts(&desired);
    steps.extend(planner.edits(&desired));
    steps.extend(desired.iter().filter_map(|set| planner.keep(set)));
    steps.extend(planner.pools().into_iter().flat_map(|pool| planner.pool(pool)));
    steps.extend(planner.spent_sweepers());
    steps.extend(view.policies.values().filter_map(|policy| planner.status(policy)));
    steps
}

impl<'a> Planner<'a> {
    /// Every pool that has a policy or has left a trace.
    fn pools(&self) -> BTreeSet<&'a str> {
        let mut pools: BTreeSet<&str> = self.view.policies.keys().map(String::as_str).collect();
        pools.extend(self.view.daemon_sets.keys().filter_map(|name| pool_of_set(name)));
        pools.extend(self.view.nodes.values().flat_map(|node| node.pools()));
        pools.remove(UNCACHED_POOL);
        pools
    }

    fn pods_on(&self, role: Role, node: &'a str) -> &[(&'a str, &'a PodView)] {
        self.pods.get(&(role, node)).map_or(&[], Vec::as_slice)
    }

    /// A DaemonSet's pod on a node, unless it has none or is between two.
    fn daemon(&self, set: &str, node: &'a str) -> Option<(&'a str, &'a PodView)> {
        match self.pods_on(Role::Daemon(set.to_owned()), node) {
            [only] => Some(*only),
            _ => None,
        }
    }

    /// The DaemonSets without which a pool's volumes can't be made and staged.
    fn sets_behind(pool: &str) -> [String; 3] {
        [engine_set_name(pool), NODE_SET.to_owned(), engine_set_name(UNCACHED_POOL)]
    }
}

#[cfg(test)]
mod tests;
