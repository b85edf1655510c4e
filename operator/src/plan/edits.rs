//! Gives a running engine an edited policy, with no restart.
//!
//! The engine reads its policy from an annotation of its pod, through a file that the kubelet keeps current. Its pod is
//! resized first, so that it never uses memory which the node has not set aside. The same write that changes the
//! annotation makes the pod one of the new template's.

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::PodTemplateSpec;
use kube::ResourceExt;

use super::{Change, Planner, Step};
use crate::view::{PodState, PodView, Role, memory_request};
use crate::workloads::{differ_only_in_live_settings, manifest_of, pool_of_set};

impl<'a> Planner<'a> {
    pub(super) fn edits(&self, desired: &[DaemonSet]) -> Vec<Step> {
        let current: Vec<String> =
            desired.iter().filter(|set| self.is_current(set)).map(ResourceExt::name_any).collect();
        let edits = self.view.pods.iter().filter_map(|(name, pod)| match &pod.role {
            Role::Daemon(set) if current.contains(set) => self.edit(set, name, pod),
            _ => None,
        });
        edits.map(Step::from).collect()
    }

    /// The template that a pod should have, if it is a serving engine that can be brought to it as it runs.
    pub(super) fn within_reach(&self, set: &str, pod: &PodView) -> Option<&PodTemplateSpec> {
        let (wanted, found) = (&self.as_written(set)?.spec.as_ref()?.template, self.view.revisions.get(&pod.revision)?);
        let is_live = pod.state == PodState::Ready && pool_of_set(set).is_some();
        (is_live && differ_only_in_live_settings(wanted, found)).then_some(wanted)
    }

    /// The bytes that an engine's node has to set aside before the engine gets its edit.
    pub(super) fn awaited_memory(&self, set: &str, pod: &PodView) -> Option<u64> {
        let wanted = memory_request(self.within_reach(set, pod)?.spec.as_ref()?)?;
        (pod.memory_granted < Some(wanted)).then_some(wanted)
    }

    fn edit(&self, set: &str, name: &str, pod: &PodView) -> Option<Change> {
        let (wanted, node) = (self.within_reach(set, pod)?, self.view.nodes.get(&pod.node)?);
        let (name, uid, memory) = (name.to_owned(), pod.uid.clone(), memory_request(wanted.spec.as_ref()?)?);
        if self.shortage(pool_of_set(set)?, node).is_some() {
            return None;
        }
        // This also takes back what an edit asked for that has since been undone.
        if pod.memory_asked != Some(memory) {
            return Some(Change::ResizePod { name, uid, memory });
        }
        if !self.is_outdated(set, pod) || self.awaited_memory(set, pod).is_some() {
            return None;
        }
        let (revision, _) = self.view.revisions.iter().find(|(_, template)| *template == wanted)?;
        let hash = revision.strip_prefix(set)?.strip_prefix('-')?.to_owned();
        Some(Change::EditPod { name, uid, hash, manifest: manifest_of(wanted)?.to_owned() })
    }
}
