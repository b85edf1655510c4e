//! A policy's status, and the Event that a change in it is worth.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::runtime::events::EventType;
use kube::{Resource, ResourceExt};
use larder_crds::{CachePolicy, CachePolicyStatus};

use super::pool::is_deleted;
use super::{Change, Planner, Step};
use crate::view::{NodeView, PodState};
use crate::workloads::engine_set_name;

const READY: &str = "Ready";
const IN_USE: &str = "InUse";
const PINS_FIT: &str = "PinsFit";
const NODES_NAMED: usize = 3;

/// The reasons of the `Ready` condition. Of those that a node can give, the first here is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reason {
    PodFailing,
    NodeNotReady,
    Updating,
    Starting,
    Serving,
    NoNodes,
    TooLarge,
    Invalid,
    Refused,
    DeletionBlocked,
    Deleting,
}

type Verdict = (Reason, String);

impl<'a> Planner<'a> {
    pub(super) fn status(&self, policy: &CachePolicy) -> Option<Step> {
        let pool = policy.name_any();
        let set = engine_set_name(&pool);
        let nodes: Vec<_> = self.view.nodes.iter().filter(|(name, node)| self.belongs(&pool, name, node)).collect();
        let serves = |name| self.daemon(&set, name).is_some_and(|(_, pod)| pod.state == PodState::Ready);
        let ready = nodes.iter().filter(|(name, node)| node.ready && serves(name.as_str())).count();

        let (reason, message) = self.verdict(policy, &nodes);
        let (use_reason, use_message) = self.usage(&pool, &nodes);
        let volumes = self.view.usage.volumes(&pool);
        let status = CachePolicyStatus {
            observed_generation: policy.metadata.generation.unwrap_or_default(),
            desired_nodes: nodes.len() as i32,
            ready_nodes: ready as i32,
            nodes: format!("{ready}/{}", nodes.len()),
            volumes: volumes as i32,
            conditions: vec![
                self.condition(policy, READY, reason == Reason::Serving, &format!("{reason:?}"), &message),
                self.condition(policy, IN_USE, volumes > 0, use_reason, &use_message),
                self.pins(policy),
            ],
        };
        if policy.status.as_ref() == Some(&status) {
            return None;
        }
        let is_news = |new: &Condition| previous(policy, &new.type_).is_none_or(|old| old.reason != new.reason);
        let news = if use_reason == "KeptForVolumes" && !is_deleted(policy) && is_news(&status.conditions[1]) {
            Some((EventType::Normal, status.conditions[1].clone()))
        } else if status.conditions[2].status == "False" && is_news(&status.conditions[2]) {
            Some((EventType::Warning, status.conditions[2].clone()))
        } else {
            is_news(&status.conditions[0]).then(|| (reason.severity(), status.conditions[0].clone()))
        };
        let change = Change::WriteStatus(Box::new(policy.clone()), status);
        Some(match news {
            Some((kind, news)) => change.announced(policy.object_ref(&()), kind, &news.reason, news.message),
            None => change.into(),
        })
    }

    fn verdict(&self, policy: &CachePolicy, nodes: &[(&'a String, &NodeView)]) -> Verdict {
        let pool = policy.name_any();
        let sets = Self::sets_behind(&pool);
        if is_deleted(policy) && self.view.usage.volumes(&pool) > 0 {
            let advice = "Volumes are staged in the pool, which stays until the pods that use them have stopped";
            return (Reason::DeletionBlocked, format!("{advice}. `kubectl get cachedvolumes` lists them"));
        } else if is_deleted(policy) {
            return (Reason::Deleting, "Stopping the engines and removing their files".to_owned());
        } else if let Err(error) = policy.settings() {
            return (Reason::Invalid, error.to_string());
        } else if let Some(error) = sets.iter().find_map(|set| self.memory.refused.get(set)) {
            return (Reason::Refused, format!("A DaemonSet cannot be written: {error}"));
        } else if nodes.is_empty() {
            return (Reason::NoNodes, "No node fits spec.nodeSelector and spec.tolerations".to_owned());
        }
        if let Some((name, (wanted, found))) =
            nodes.iter().find_map(|(name, node)| Some((name, self.shortage(&pool, node)?)))
        {
            let message = format!("An engine needs {wanted}Mi of memory, and {name} has {found}Mi. Lower spec.l1.size");
            return (Reason::TooLarge, message + " or spec.l2.size, or narrow spec.nodeSelector");
        }
        let verdicts =
            nodes.iter().flat_map(|(name, node)| sets.iter().map(move |set| self.pod_verdict(set, name, node)));
        let worst = verdicts.flatten().min();
        match worst {
            Some(verdict) => verdict,
            // Until the DaemonSet has the policy's last edit, its pods can't be told from up-to-date ones.
            None if !self.engines_of(policy).is_some_and(|set| self.is_current(&set)) => self.pending(policy),
            None => (Reason::Serving, "Every selected node is serving the policy".to_owned()),
        }
    }

    /// A DaemonSet is also out of date for the moment after the operator starts. That is no news.
    fn pending(&self, policy: &CachePolicy) -> Verdict {
        match previous(policy, READY) {
            Some(old) if old.status == "True" && old.observed_generation == policy.metadata.generation => {
                (Reason::Serving, old.message.clone())
            }
            _ => (Reason::Updating, "The engines are yet to get the last edit".to_owned()),
        }
    }

    fn pod_verdict(&self, set: &str, name: &'a str, node: &NodeView) -> Option<Verdict> {
        if !node.ready {
            return Some((Reason::NodeNotReady, format!("The node {name} is not ready")));
        }
        let Some((pod_name, pod)) = self.daemon(set, name) else {
            return Some((
                Reason::Starting,
                format!("Waiting for the DaemonSet {set} to make a pod on {name}. If it cannot, its Events say why"),
            ));
        };
        if let Some(trouble) = &pod.trouble {
            Some((Reason::PodFailing, format!("The pod {pod_name} on {name} is not ready: {trouble}")))
        } else if let Some(bytes) = self.awaited_memory(set, pod).filter(|_| self.is_outdated(set, pod)) {
            let advice = "If that lasts, free memory on the node, or delete the pod: its successor may preempt others";
            let wait =
                format!("The pod {pod_name} gets the edit once {name} has granted it {}Mi of memory", bytes >> 20);
            Some((Reason::Updating, format!("{wait}. {advice}")))
        } else if self.is_outdated(set, pod) {
            let step = if self.within_reach(set, pod).is_some() { "get the edit" } else { "be replaced" };
            Some((Reason::Updating, format!("The pod {pod_name} on {name} is yet to {step}")))
        } else {
            (pod.state != PodState::Ready)
                .then(|| (Reason::Starting, format!("Waiting for the pod {pod_name} on {name}")))
        }
    }

    fn usage(&self, pool: &str, nodes: &[(&String, &NodeView)]) -> (&'static str, String) {
        let kept: Vec<&str> =
            nodes.iter().filter(|(_, node)| !self.selects(pool, node)).map(|(name, _)| name.as_str()).collect();
        if !kept.is_empty() {
            let more = if kept.len() > NODES_NAMED { " and more" } else { "" };
            let names = kept[..kept.len().min(NODES_NAMED)].join(", ");
            ("KeptForVolumes", format!("The pool stays on {names}{more} only until its volumes there are unstaged"))
        } else if self.view.usage.volumes(pool) > 0 {
            ("VolumesStaged", "Volumes are staged in the pool".to_owned())
        } else {
            ("NoVolumes", "No volume is staged in the pool".to_owned())
        }
    }

    fn pins(&self, policy: &CachePolicy) -> Condition {
        let short: Vec<_> = self.view.usage.pin_shortfalls(&policy.name_any()).collect();
        let Some((node, bytes)) = short.iter().max_by_key(|(_, bytes)| bytes) else {
            return self.condition(policy, PINS_FIT, true, "Room", "All that is pinned has room");
        };
        let others = if short.len() > 1 { format!(", the worst of {} nodes", short.len()) } else { String::new() };
        let lack = format!("What is pinned lacks {}Mi of room on {node}{others}", bytes.div_ceil(1 << 20));
        let advice = "Enlarge the pool, or pin less. `kubectl get cachedvolumes -o wide` shows which volumes";
        self.condition(policy, PINS_FIT, false, "PinsDoNotFit", &format!("{lack}. {advice}"))
    }

    fn condition(&self, policy: &CachePolicy, kind: &str, holds: bool, reason: &str, message: &str) -> Condition {
        let status = if holds { "True" } else { "False" };
        let unchanged = previous(policy, kind).filter(|old| old.status == status);
        Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: policy.metadata.generation,
            last_transition_time: unchanged.map_or(Time(self.now), |old| old.last_transition_time.clone()),
        }
    }
}

fn previous<'p>(policy: &'p CachePolicy, kind: &str) -> Option<&'p Condition> {
    policy.status.as_ref()?.conditions.iter().find(|condition| condition.type_ == kind)
}

impl Reason {
    fn severity(self) -> EventType {
        match self {
            Self::Serving | Self::Starting | Self::Updating | Self::Deleting => EventType::Normal,
            _ => EventType::Warning,
        }
    }
}
