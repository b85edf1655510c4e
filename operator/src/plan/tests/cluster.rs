//! The model. Each thing that takes time in a cluster takes a round here.

use std::time::Duration;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use larder_crds::CachePolicy;
use larder_crds::names::{NODE_LABEL_PREFIX, POLICY_FINALIZER, POOL_LABEL};
use serde_json::{Value, from_value};

use crate::plan::rollout::SETTLE;
use crate::plan::{Change, Memory, Written, plan};
use crate::settings::Settings;
use crate::usage::{Staged, Usage};
use crate::view::{NodeView, PodState, PodView, Role, View, memory_request};
use crate::workloads::{NODE_SET, engine_set_name, pool_of_set};

const ROUND: Duration = Duration::from_secs(2);

pub struct Cluster {
    pub view: View,
    pub memory: Memory,
    pub settings: Settings,
    /// What a new pod comes to.
    pub new_pods: PodState,
    /// Whether the nodes have the memory that a running pod asks for.
    pub has_room: bool,
    pub log: Vec<String>,
}

impl Cluster {
    pub fn new(nodes: &[&str]) -> Self {
        let node = |name: &str| NodeView {
            labels: [("name".into(), name.into())].into(),
            taints: vec![],
            ready: true,
            memory: Some(16 << 30),
        };
        let view = View { nodes: nodes.iter().map(|&name| (name.into(), node(name))).collect(), ..View::default() };
        Self {
            view,
            memory: Memory::default(),
            settings: Settings::example(),
            new_pods: PodState::Ready,
            has_room: true,
            log: vec![],
        }
    }

    pub fn apply(&mut self, name: &str, spec: Value) {
        let policy = self.view.policies.entry(name.into()).or_insert(CachePolicy::new(name, Default::default()));
        policy.spec = from_value(spec).unwrap();
        *policy.metadata.generation.get_or_insert(0) += 1;
    }

    pub fn delete(&mut self, name: &str) {
        self.policy(name).metadata.deletion_timestamp = Some(Time(Timestamp::UNIX_EPOCH));
    }

    pub fn stage(&mut self, volumes: &[(&str, &str)]) {
        let staged =
            |&(pool, node): &(&str, &str)| Staged { pool: pool.into(), node: node.into(), ..Staged::default() };
        let staged: Vec<_> = volumes.iter().map(staged).collect();
        self.view.usage = Usage::count(staged.iter().map(|staged| (staged, &1)), &self.view.nodes);
    }

    pub fn edit(&mut self, set: &str, edit: impl FnOnce(&mut PodTemplateSpec)) {
        let mut set = self.view.daemon_sets[set].clone();
        edit(&mut set.spec.as_mut().unwrap().template);
        self.store(set);
    }

    pub fn nodes_of(&self, set: &str) -> Vec<&str> {
        self.view.pods.values().filter(|pod| pod.role == Role::Daemon(set.into())).map(|pod| &*pod.node).collect()
    }

    pub fn status(&self, policy: &str) -> String {
        let status = self.view.policies[policy].status.as_ref().unwrap();
        format!("{} {} {}", status.nodes, status.conditions[0].reason, status.conditions[1].reason)
    }

    pub fn logged(&self, kind: &str) -> Vec<&str> {
        self.log.iter().filter_map(|line| Some(line.strip_prefix(kind)?.trim())).collect()
    }

    pub fn plan(&self) -> Vec<Change> {
        plan(&self.view, &self.memory, &self.settings, Timestamp::now()).into_iter().map(|step| step.change).collect()
    }

    pub fn settle(&mut self) {
        assert!((0..200).any(|_| !self.round()), "the cluster never settles: {:#?}", self.plan());
    }

    /// Says whether anything happened or is yet to.
    pub fn round(&mut self) -> bool {
        let steps = plan(&self.view, &self.memory, &self.settings, Timestamp::now());
        let stopping = self.view.pods.values().any(|pod| pod.state == PodState::Terminating);
        let acted = stopping || !steps.is_empty();
        for step in steps {
            self.log.extend(step.notice.map(|notice| format!("{:?} {}", notice.kind, notice.reason)));
            self.make(step.change);
        }
        self.run_pods();
        acted || self.view.pods.values().any(|pod| pod.unchanged_for <= SETTLE + ROUND)
    }

    fn policy(&mut self, name: &str) -> &mut CachePolicy {
        self.view.policies.get_mut(name).unwrap()
    }

    fn make(&mut self, change: Change) {
        match change {
            Change::WriteDaemonSet { desired, .. } => {
                let generation = self.store(*desired.clone());
                self.memory.note(desired.name_any(), Ok(Written { desired: *desired, uid: None, generation }));
            }
            Change::LabelNode { node, pool, value } => {
                let labels = &mut self.view.nodes.get_mut(&node).unwrap().labels;
                labels.remove(&format!("{NODE_LABEL_PREFIX}{pool}"));
                labels.extend(value.map(|value| (format!("{NODE_LABEL_PREFIX}{pool}"), value.into())));
            }
            Change::CreatePod(pod) => {
                let (pool, node) = (&pod.labels()[POOL_LABEL], pod.spec.clone().unwrap().node_name.unwrap());
                assert!(!self.nodes_of(&engine_set_name(pool)).contains(&&*node), "swept under an engine");
                self.log.push(format!("sweep {node}"));
                self.start(pod.name_any(), Role::Sweeper(pool.clone()), &node, String::new());
            }
            Change::DeletePod { name, .. } => self.stop(&name),
            Change::ResizePod { name, memory, .. } => {
                self.view.pods.get_mut(&name).unwrap().memory_asked = Some(memory)
            }
            Change::EditPod { name, hash, .. } => {
                let pod = self.view.pods.get_mut(&name).unwrap();
                pod.revision = format!("{}-{hash}", name.split_once(' ').unwrap().0);
                let needed = memory_request(self.view.revisions[&pod.revision].spec.as_ref().unwrap());
                assert!(pod.memory_granted >= needed, "{name} was given a policy that it has no memory for");
                self.log.push(format!("edit {name}"));
            }
            Change::AddFinalizer(policy) => {
                self.policy(&policy.name_any()).finalizers_mut().push(POLICY_FINALIZER.into())
            }
            Change::WriteStatus(policy, status) => {
                self.view.policies.entry(policy.name_any()).and_modify(|policy| policy.status = Some(status));
            }
            Change::Release { pool, .. } => {
                self.view.policies.remove(&pool);
                self.view.daemon_sets.remove(&engine_set_name(&pool));
                self.view.revisions.retain(|name, _| !name.starts_with(&engine_set_name(&pool)));
            }
        }
    }

    fn store(&mut self, mut set: DaemonSet) -> Option<i64> {
        let old = self.view.daemon_sets.get(&set.name_any());
        let generation = old.map_or(1, |old| old.metadata.generation.unwrap() + i64::from(old.spec != set.spec));
        set.metadata.generation = Some(generation);
        self.view.revisions.insert(format!("{}-{generation}", set.name_any()), set.spec.clone().unwrap().template);
        self.view.daemon_sets.insert(set.name_any(), set);
        Some(generation)
    }

    fn start(&mut self, name: String, role: Role, node: &str, revision: String) {
        let (uid, node, state) = (name.clone(), node.to_owned(), PodState::Down);
        let memory = self.view.revisions.get(&revision).and_then(|template| memory_request(template.spec.as_ref()?));
        let pod = PodView {
            uid,
            role,
            node,
            revision,
            state,
            memory_asked: memory,
            memory_granted: memory,
            restarts: 0,
            trouble: None,
            unchanged_for: Duration::ZERO,
        };
        self.view.pods.entry(name).or_insert(pod);
    }

    fn stop(&mut self, name: &str) {
        let pod = self.view.pods[name].clone();
        if let Role::Daemon(set) = &pod.role {
            self.log.push(format!("restart {name}"));
            let steady = |set: &str, node: &str| {
                let pod = self.view.pods.get(&format!("{set} {node}"));
                pod.is_some_and(|pod| pod.state == PodState::Ready && pod.unchanged_for >= SETTLE)
            };
            let one_at_a_time = self.view.nodes.keys().all(|node| steady(set, node));
            let mut pools = self.view.usage.pools().filter(|pool| self.view.usage.holds(pool, &pod.node));
            let covered = match pool_of_set(set) {
                Some(own) => !pools.any(|pool| pool == own) || steady(NODE_SET, &pod.node),
                None => pools.all(|pool| steady(&engine_set_name(pool), &pod.node)),
            };
            assert!(pod.state == PodState::Down || (one_at_a_time && covered), "{name} was stopped too early");
        }
        self.view
            .pods
            .insert(name.into(), PodView { state: PodState::Terminating, unchanged_for: Duration::ZERO, ..pod });
    }

    /// The kubelets and the DaemonSet controller.
    fn run_pods(&mut self) {
        self.view.pods.retain(|_, pod| pod.state != PodState::Terminating || pod.unchanged_for.is_zero());
        for pod in self.view.pods.values_mut() {
            pod.unchanged_for += ROUND;
            if self.has_room || pod.memory_asked < pod.memory_granted {
                pod.memory_granted = pod.memory_asked;
            }
            if pod.state == PodState::Down && pod.trouble.is_none() {
                pod.state = if matches!(pod.role, Role::Sweeper(_)) { PodState::Succeeded } else { self.new_pods };
                pod.trouble = (pod.state == PodState::Down).then(|| "no memory".into());
            }
        }
        for (set, stored) in self.view.daemon_sets.clone() {
            let selector = stored.spec.unwrap().template.spec.unwrap().node_selector.unwrap();
            for (node, NodeView { labels, .. }) in self.view.nodes.clone() {
                let name = format!("{set} {node}");
                if selector.iter().all(|(key, value)| key == "kubernetes.io/os" || labels.get(key) == Some(value)) {
                    let revision = format!("{set}-{}", stored.metadata.generation.unwrap());
                    self.start(name, Role::Daemon(set.clone()), &node, revision);
                } else if let Some(pod) = self.view.pods.get_mut(&name) {
                    pod.state = PodState::Terminating;
                }
            }
        }
    }
}
