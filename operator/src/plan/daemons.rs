//! Keeps each DaemonSet as it should be.
//!
//! The API server adds defaults to what it stores, and admission may add more, so a stored spec can't be compared with
//! the desired one. Its generation can be compared with the one that the last write produced: any other means that
//! somebody changed, added or removed a field.

use k8s_openapi::api::apps::v1::DaemonSet;
use kube::runtime::events::EventType;
use kube::{Resource, ResourceExt};

use super::{Change, Planner, Step};
use crate::workloads::pool_of_set;

/// `kubectl rollout restart` sets this. It is the one foreign edit that is kept.
const RESTARTED_AT: &str = "kubectl.kubernetes.io/restartedAt";

/// The last write of a DaemonSet, and its outcome.
pub struct Written {
    pub desired: DaemonSet,
    pub uid: Option<String>,
    pub generation: Option<i64>,
}

impl Planner<'_> {
    /// The stored DaemonSet, if it is exactly what the operator last wrote.
    pub(super) fn as_written(&self, name: &str) -> Option<&DaemonSet> {
        let (live, written) = (self.view.daemon_sets.get(name)?, self.memory.written.get(name)?);
        (live.metadata.uid == written.uid && live.metadata.generation == written.generation).then_some(live)
    }

    pub(super) fn is_current(&self, desired: &DaemonSet) -> bool {
        let name = desired.name_any();
        self.as_written(&name).is_some_and(|live| {
            let labelled = desired.labels().iter().all(|(key, value)| live.labels().get(key) == Some(value));
            let owned = live.owner_references() == desired.owner_references();
            labelled && owned && self.memory.written[&name].desired == self.with_restart(desired)
        })
    }

    pub(super) fn keep(&self, desired: &DaemonSet) -> Option<Step> {
        let name = desired.name_any();
        let live = self.view.daemon_sets.get(&name);
        if self.is_current(desired) || live.is_some_and(|live| live.metadata.deletion_timestamp.is_some()) {
            return None;
        }
        let desired = self.with_restart(desired);
        let drifted = self.memory.written.get(&name).is_some_and(|written| written.desired == desired);
        let change = Change::WriteDaemonSet { desired: Box::new(desired), live: live.cloned().map(Box::new) };
        let policy = pool_of_set(&name).and_then(|pool| self.view.policies.get(pool));
        let about = policy.map(|policy| policy.object_ref(&())).or(live.map(|live| live.object_ref(&())));
        let Some(about) = about.filter(|_| drifted) else { return Some(change.into()) };
        let message = format!("Restored the DaemonSet {name}. To change it, edit the policy or the chart's values");
        Some(change.announced(about, EventType::Warning, "Restored", message))
    }

    fn with_restart(&self, desired: &DaemonSet) -> DaemonSet {
        let mut desired = desired.clone();
        let live = self.view.daemon_sets.get(&desired.name_any());
        let time = live
            .and_then(|live| live.spec.as_ref()?.template.metadata.as_ref()?.annotations.as_ref()?.get(RESTARTED_AT));
        if let (Some(time), Some(spec)) = (time, &mut desired.spec) {
            let metadata = spec.template.metadata.get_or_insert_default();
            metadata.annotations.get_or_insert_default().insert(RESTARTED_AT.to_owned(), time.clone());
        }
        desired
    }
}
