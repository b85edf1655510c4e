//! Puts a pool on nodes and takes it off them.
//!
//! A pool is on the nodes that its policy selects, and on every node where a volume is staged in it. Once its policy is
//! deleted, each node goes from serving, through retired and swept, to having no label. Then the policy is let go.

use k8s_openapi::api::apps::v1::DaemonSet;
use kube::runtime::events::EventType;
use kube::{Resource, ResourceExt};
use larder_crds::CachePolicy;
use larder_crds::names::{POLICY_FINALIZER, POOL_LABEL, UNCACHED_POOL, pool_state_dir};

use super::{Change, Planner, Step};
use crate::view::{NodeView, PodState, Role};
use crate::workloads::{RETIRED, SERVING, SWEEP_TIME, engine_set_name};

pub(super) fn is_deleted(policy: &CachePolicy) -> bool {
    policy.metadata.deletion_timestamp.is_some()
}

fn is_guarded(policy: &CachePolicy) -> bool {
    policy.finalizers().iter().any(|finalizer| finalizer == POLICY_FINALIZER)
}

impl<'a> Planner<'a> {
    /// Nothing is made for a policy before it has its finalizer. An invalid one keeps the engines that it has.
    pub(super) fn engines_of(&self, policy: &CachePolicy) -> Option<DaemonSet> {
        let pool = policy.settings().ok().filter(|pool| pool.name != UNCACHED_POOL)?;
        let wanted = self.view.usage.volumes(&pool.name) > 0 || (is_guarded(policy) && !is_deleted(policy));
        wanted.then(|| self.workloads.engines(&pool))
    }

    pub(super) fn selects(&self, pool: &str, node: &NodeView) -> bool {
        let policy = self.view.policies.get(pool).filter(|policy| !is_deleted(policy));
        node.is_linux() && policy.is_some_and(|policy| policy.spec.selects_node(&node.labels, &node.taints))
    }

    /// Whether the pool's engine should run on the node.
    pub(super) fn belongs(&self, pool: &str, name: &str, node: &NodeView) -> bool {
        self.view.usage.holds(pool, name) || self.selects(pool, node)
    }

    pub(super) fn pool(&self, pool: &str) -> Vec<Step> {
        let policy = self.view.policies.get(pool);
        if let Some(policy) = policy.filter(|policy| !is_deleted(policy) && !is_guarded(policy)) {
            return vec![Change::AddFinalizer(Box::new(policy.clone())).into()];
        }
        let mut steps: Vec<Step> =
            self.view.nodes.iter().filter_map(|(name, node)| self.place(pool, name, node)).collect();

        let gone = policy.is_none_or(is_deleted)
            && self.view.usage.volumes(pool) == 0
            && self.view.nodes.values().all(|node| node.pool_label(pool).is_none());
        let guarded = policy.filter(|policy| is_guarded(policy));
        let set = self.view.daemon_sets.get(&engine_set_name(pool));
        let is_ours =
            |set: &DaemonSet| set.labels().contains_key(POOL_LABEL) && set.metadata.deletion_timestamp.is_none();
        if gone && (guarded.is_some() || set.is_some_and(is_ours)) {
            steps.push(Change::Release { pool: pool.to_owned(), policy: guarded.cloned().map(Box::new) }.into());
        }
        steps
    }

    fn place(&self, pool: &str, name: &'a str, node: &NodeView) -> Option<Step> {
        let label = |value| Change::LabelNode { node: name.to_owned(), pool: pool.to_owned(), value };
        let found = node.pool_label(pool);
        if self.belongs(pool, name, node) {
            return (found != Some(SERVING)).then(|| label(Some(SERVING)).into());
        }
        match (found?, self.view.policies.get(pool)) {
            // Its finalizer was removed by force, and with it went the knowledge of where its files are.
            (_, None) => Some(label(None).into()),
            (RETIRED, Some(policy)) if is_deleted(policy) => self.sweep(policy, name, node, label(None)),
            (RETIRED, _) => None,
            _ => Some(label(Some(RETIRED)).into()),
        }
    }

    /// The next step in removing a deleted policy's files from a node. A node that can't be swept is given up, since
    /// all that it loses is space.
    fn sweep(&self, policy: &CachePolicy, name: &'a str, node: &NodeView, done: Change) -> Option<Step> {
        let Ok(pool) = policy.settings() else { return Some(done.into()) };
        let engines = self.pods_on(Role::Daemon(engine_set_name(&pool.name)), name);
        let why = match self.pods_on(Role::Sweeper(pool.name.clone()), name) {
            [(_, pod)] if pod.state == PodState::Succeeded => return Some(done.into()),
            [(_, pod)] if pod.state == PodState::Failed => "the pod that removes them failed",
            [(_, pod)] if pod.unchanged_for > SWEEP_TIME => "the pod that removes them did not finish",
            _ if !node.ready => "the node is not ready",
            [] if engines.is_empty() => {
                return Some(Change::CreatePod(Box::new(self.workloads.sweeper(&pool, name))).into());
            }
            _ => return None,
        };
        let (cache, state) = (pool.l2.path.join(&pool.name), pool_state_dir(&pool.name));
        let message = format!("Files are left on {name}, because {why}. Remove {cache:?} and {state:?} there");
        Some(done.announced(policy.object_ref(&()), EventType::Warning, "FilesLeft", message))
    }

    /// A sweeper stays until its node's label shows that it is no longer needed, so that its result is never lost.
    pub(super) fn spent_sweepers(&self) -> impl Iterator<Item = Step> {
        self.view.pods.iter().filter_map(|(name, pod)| {
            let Role::Sweeper(pool) = &pod.role else { return None };
            let retired = self.view.nodes.get(&pod.node).and_then(|node| node.pool_label(pool)) == Some(RETIRED);
            let needed = retired && self.view.policies.get(pool).is_some_and(is_deleted);
            (!needed && pod.state != PodState::Terminating).then(|| Change::delete(name, pod).into())
        })
    }
}
