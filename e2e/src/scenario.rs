//! One test's share of the cluster: a namespace, a policy and storage classes, all under the test's name.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use serde_json::{Value, json};

use crate::cluster::{apply, await_policy, kubectl, patiently, policy};
use crate::{Claim, ClaimBuilder, Command, Engine, Format, Node, PodBuilder, eventually};

static CLUSTER: RwLock<()> = RwLock::new(());

#[expect(dead_code, reason = "the guards are only held")]
enum Turn {
    Shared(RwLockReadGuard<'static, ()>),
    Alone(RwLockWriteGuard<'static, ()>),
}

/// Where a class keeps its volumes.
#[derive(Clone, Copy, Debug)]
pub enum Storage {
    /// On the disk of the node that first uses them.
    Local,
    /// In a directory that both nodes have.
    Shared,
    /// The same, on the slow disk whose reads the kernel counts. One test at a time can make sense of that count.
    Slow,
}

pub struct Scenario {
    pub name: String,
    _turn: Turn,
}

impl Scenario {
    /// Runs beside other scenarios.
    pub fn new(name: &str) -> Self {
        Self::start(name, Turn::Shared(CLUSTER.read().unwrap_or_else(PoisonError::into_inner)))
    }

    /// Has the cluster to itself, to disturb or count what all volumes of a node share.
    pub fn alone(name: &str) -> Self {
        Self::start(name, Turn::Alone(CLUSTER.write().unwrap_or_else(PoisonError::into_inner)))
    }

    fn start(name: &str, turn: Turn) -> Self {
        // The process id lets a test run again on a cluster that still has the remains of a failed run.
        let scenario = Self { name: format!("{name}-{}", std::process::id()), _turn: turn };
        kubectl("create namespace").arg(&scenario.name).run();
        patiently(scenario.kubectl("wait --for create serviceaccount/default")).run();
        scenario
    }

    pub fn kubectl(&self, words: &str) -> Command {
        kubectl(&format!("--namespace {} {words}", self.name))
    }

    /// Runs the kubectl plugin, whose flags have to come after its name.
    pub fn larder(&self, words: &str) -> Command {
        kubectl(&format!("larder {words} --namespace {}", self.name))
    }

    /// Adds a small policy, which this scenario's claims then ask for.
    pub fn with_policy(self) -> Self {
        self.with_policy_spec(json!({}))
    }

    /// The same, with these fields in place of the usual ones.
    pub fn with_policy_spec(self, mut spec: Value) -> Self {
        for (tier, size) in [("l1", "16Mi"), ("l2", "256Mi")] {
            if spec.get(tier).is_none() {
                spec[tier] = json!({"size": size});
            }
        }
        apply(&policy(&self.name, spec)).run();
        await_policy(&self.name);
        self
    }

    /// Merges these fields into the policy's spec, and does not wait.
    pub fn edit_policy(&self, spec: Value) {
        kubectl(&format!("patch cachepolicy {} --type merge --patch", self.name))
            .arg(json!({"spec": spec}).to_string())
            .run();
    }

    pub fn engine(&self, node: Node) -> Engine {
        Engine { pool: self.name.clone(), node }
    }

    /// Makes a StorageClass and returns its name.
    pub fn class(&self, storage: Storage, format: Format, mount_options: &[&str]) -> String {
        let name = format!("{}-{storage:?}-{format:?}", self.name).to_lowercase();
        let mut parameters = match storage {
            Storage::Local => json!({}),
            Storage::Shared => json!({"path": "/mnt/shared", "shared": "true"}),
            Storage::Slow => json!({"path": "/mnt/slow", "shared": "true"}),
        };
        if format == Format::Xfs {
            parameters["csi.storage.k8s.io/fstype"] = json!("xfs");
        }
        apply(&json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {"name": name, "labels": {"scenario": self.name}},
            "provisioner": "csi.larder.dev",
            "volumeBindingMode": "WaitForFirstConsumer",
            "allowVolumeExpansion": true,
            "parameters": parameters,
            "mountOptions": mount_options,
        }))
        .run();
        name
    }

    pub fn claim(&self, name: &str, class: &str, format: Format) -> ClaimBuilder<'_> {
        ClaimBuilder::new(self, name, class, format)
    }

    pub fn pod<'a>(&'a self, name: &str, node: Node, claims: &[&Claim<'a>]) -> PodBuilder<'a> {
        PodBuilder::new(self, name, node, claims)
    }

    /// Waits for a Warning Event on an object, and returns its message.
    #[track_caller]
    pub fn warning(&self, object: &str, reason: &str) -> String {
        let selector = format!("type=Warning,involvedObject.name={object},reason={reason}");
        let messages =
            || self.kubectl("get events -o jsonpath={.items[*].message} --field-selector").arg(&selector).run();
        eventually(&format!("{object} has a {reason} warning"), messages, |messages| !messages.is_empty())
    }

    pub(crate) fn warnings(&self) -> String {
        self.kubectl("get events --field-selector type=Warning").attempt().unwrap_or_else(|complaint| complaint)
    }
}

/// Every scenario ends by proving that its volumes and its policy can be deleted. A failed one stays, to be looked at.
impl Drop for Scenario {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("Warnings in the namespace {}:\n{}", self.name, self.warnings());
            return;
        }
        patiently(self.kubectl("delete --all pods,volumesnapshots,pvc")).run();
        let ours = format!("jsonpath={{.items[?(@.spec.claim.namespace==\"{}\")].metadata.name}}", self.name);
        eventually("the volumes are deleted", || kubectl("get cachedvolumes -o").arg(&ours).run(), String::is_empty);
        kubectl(&format!("delete storageclasses --selector scenario={}", self.name)).run();
        kubectl(&format!("delete --wait=false namespace/{}", self.name)).run();
        patiently(kubectl(&format!("delete --ignore-not-found cachepolicy/{}", self.name))).run();
    }
}
