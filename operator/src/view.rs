//! The cluster as the operator sees it at one moment.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::apps::v1::{ControllerRevision, DaemonSet};
use k8s_openapi::api::core::v1::{ContainerStatus, Node, Pod, PodSpec, PodStatus, PodTemplateSpec, Taint};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use larder_crds::names::{NODE_LABEL_PREFIX, POOL_LABEL};
use larder_crds::pods::node_of;
use larder_crds::{Amount, CachePolicy, Size};

use crate::usage::Usage;
use crate::workloads::{COMPONENT_LABEL, REVISION_LABEL, SWEEPER};

/// Every map is by the object's name.
#[derive(Clone, Debug, Default)]
pub struct View {
    pub anchor: OwnerReference,
    pub policies: BTreeMap<String, CachePolicy>,
    pub nodes: BTreeMap<String, NodeView>,
    pub usage: Usage,
    pub daemon_sets: BTreeMap<String, DaemonSet>,
    pub pods: BTreeMap<String, PodView>,
    /// The templates from which the DaemonSets' pods were made.
    pub revisions: BTreeMap<String, PodTemplateSpec>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeView {
    pub labels: BTreeMap<String, String>,
    pub taints: Vec<Taint>,
    pub ready: bool,
    /// The bytes that pods may request in all, if known.
    pub memory: Option<u64>,
}

impl NodeView {
    pub fn of(node: Node) -> Self {
        let status = node.status.unwrap_or_default();
        let conditions = status.conditions.unwrap_or_default();
        Self {
            labels: node.metadata.labels.unwrap_or_default(),
            taints: node.spec.and_then(|spec| spec.taints).unwrap_or_default(),
            ready: conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True"),
            memory: status.allocatable.as_ref().and_then(memory),
        }
    }

    /// The pools that are or were on this node.
    pub fn pools(&self) -> impl Iterator<Item = &str> {
        self.labels.keys().filter_map(|key| key.strip_prefix(NODE_LABEL_PREFIX))
    }

    pub fn pool_label(&self, pool: &str) -> Option<&str> {
        self.labels.get(&format!("{NODE_LABEL_PREFIX}{pool}")).map(String::as_str)
    }

    pub fn is_linux(&self) -> bool {
        self.labels.get("kubernetes.io/os").is_none_or(|os| os == "linux")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// A pod of the DaemonSet of this name.
    Daemon(String),
    /// Removes the files of the pool of this name.
    Sweeper(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PodState {
    /// None of its processes is running, so it holds nothing.
    Down,
    Unready,
    Ready,
    Succeeded,
    Failed,
    Terminating,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PodView {
    pub uid: String,
    pub role: Role,
    pub node: String,
    /// The name of the ControllerRevision that it was made from.
    pub revision: String,
    pub state: PodState,
    /// Part of the summary so that a restart too quick to be seen still resets `unchanged_for`.
    pub restarts: i32,
    /// Why it is not ready, unless it is merely starting. It stays the same all the way round a crash loop.
    pub trouble: Option<String>,
    /// The bytes that its first container requests, and that its node has set aside for that.
    pub memory_asked: Option<u64>,
    pub memory_granted: Option<u64>,
    pub unchanged_for: Duration,
}

impl PodView {
    pub fn of(pod: Pod) -> Option<Self> {
        let label = |key: &str| pod.labels().get(key).cloned().unwrap_or_default();
        let (role, revision) = match pod.owner_references().iter().find(|owner| owner.kind == "DaemonSet") {
            Some(set) => (Role::Daemon(set.name.clone()), format!("{}-{}", set.name, label(REVISION_LABEL))),
            None if label(COMPONENT_LABEL) == SWEEPER => (Role::Sweeper(label(POOL_LABEL)), String::new()),
            None => return None,
        };
        let status = pod.status.clone().unwrap_or_default();
        let containers = status.container_statuses.as_deref().unwrap_or_default();
        let runs = |container: &ContainerStatus| container.state.as_ref().is_some_and(|state| state.running.is_some());
        let state = match status.phase.as_deref() {
            _ if pod.metadata.deletion_timestamp.is_some() => PodState::Terminating,
            Some("Succeeded") => PodState::Succeeded,
            Some("Failed") => PodState::Failed,
            _ if !containers.is_empty() && containers.iter().all(|container| container.ready) => PodState::Ready,
            _ if containers.iter().any(runs) => PodState::Unready,
            _ => PodState::Down,
        };
        Some(Self {
            uid: pod.uid()?,
            role,
            node: node_of(&pod)?.to_owned(),
            revision,
            state,
            restarts: containers.iter().map(|container| container.restart_count).fold(0, i32::saturating_add),
            trouble: trouble(&status).filter(|_| matches!(state, PodState::Down | PodState::Unready)),
            memory_asked: pod.spec.as_ref().and_then(memory_request),
            memory_granted: containers.first().and_then(memory_granted),
            unchanged_for: Duration::ZERO,
        })
    }
}

fn memory(resources: &BTreeMap<String, Quantity>) -> Option<u64> {
    match Size::from(&*resources.get("memory")?.0).amount() {
        Ok(Amount::Bytes(bytes)) => Some(bytes),
        _ => None,
    }
}

pub fn memory_request(pod: &PodSpec) -> Option<u64> {
    memory(pod.containers.first()?.resources.as_ref()?.requests.as_ref()?)
}

fn memory_granted(container: &ContainerStatus) -> Option<u64> {
    memory(container.allocated_resources.as_ref().or_else(|| container.resources.as_ref()?.requests.as_ref())?)
}

fn trouble(status: &PodStatus) -> Option<String> {
    let mut conditions = status.conditions.iter().flatten();
    if let Some(unplaced) = conditions.find(|condition| condition.reason.as_deref() == Some("Unschedulable")) {
        return unplaced.message.clone();
    }
    status.container_statuses.iter().flatten().filter(|container| !container.ready).find_map(trouble_of)
}

fn trouble_of(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    let exit = state.terminated.as_ref().or(container.last_state.as_ref().and_then(|last| last.terminated.as_ref()));
    match exit {
        Some(exit) => Some(format!("it exited with code {}", exit.exit_code)),
        None => state.waiting.as_ref()?.reason.clone().filter(|reason| reason != "ContainerCreating"),
    }
}

pub fn template_of(revision: ControllerRevision) -> Option<PodTemplateSpec> {
    serde_json::from_value(revision.data?.0["spec"]["template"].clone()).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn seen(spec: Value, status: Value) -> PodView {
        let owner = json!({"apiVersion": "apps/v1", "kind": "DaemonSet", "name": "larder-node", "uid": "1"});
        let metadata = json!({"uid": "2", "ownerReferences": [owner]});
        PodView::of(from_value(json!({"metadata": metadata, "spec": spec, "status": status})).unwrap()).unwrap()
    }

    #[test]
    fn a_crash_loop_is_one_trouble_until_the_pod_is_ready() {
        let exit = json!({"terminated": {"exitCode": 3}});
        let trouble = |state: Value, ready: bool| {
            let container = json!({"state": state, "lastState": exit, "ready": ready});
            seen(json!({"nodeName": "a"}), json!({"containerStatuses": [container]})).trouble
        };
        for state in [exit.clone(), json!({"waiting": {"reason": "CrashLoopBackOff"}}), json!({"running": {}})] {
            assert_eq!(trouble(state, false).as_deref(), Some("it exited with code 3"));
        }
        assert_eq!(trouble(json!({"running": {}}), true), None);
    }

    #[test]
    fn a_pod_whose_keeper_runs_is_not_down_though_its_plugin_is() {
        let keeper = json!({"name": "keeper", "state": {"running": {}}, "ready": true});
        let plugin = json!({"name": "node", "state": {"terminated": {"exitCode": 3}}, "restartCount": 2});
        let pod = seen(json!({"nodeName": "a"}), json!({"containerStatuses": [keeper, plugin]}));
        assert_eq!(
            (pod.state, pod.restarts, pod.trouble.as_deref()),
            (PodState::Unready, 2, Some("it exited with code 3"))
        );
    }

    #[test]
    fn a_pod_that_cannot_be_scheduled_is_known_by_the_node_it_is_for() {
        let terms = json!({"nodeSelectorTerms": [{"matchFields": [{"key": "metadata.name", "values": ["a"]}]}]});
        let spec = json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}});
        let pod = seen(spec, json!({"conditions": [{"reason": "Unschedulable", "message": "no memory"}]}));
        assert_eq!((&*pod.node, pod.state, pod.trouble.as_deref()), ("a", PodState::Down, Some("no memory")));
    }
}
