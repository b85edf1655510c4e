//! PersistentVolumeClaims, their snapshots, and Larder's records of them.

use serde_json::{Value, json};

use crate::cluster::{apply, kubectl, patiently, text};
use crate::{Engine, MIB, Node, Scenario, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Ext4,
    Xfs,
    Block,
}

impl Format {
    /// A small size that suits the format. XFS wants 300 MiB.
    pub fn size(self) -> u64 {
        if self == Self::Xfs { 320 * MIB } else { 64 * MIB }
    }
}

#[must_use]
pub struct ClaimBuilder<'a> {
    claim: Claim<'a>,
    manifest: Value,
}

impl<'a> ClaimBuilder<'a> {
    pub(crate) fn new(scenario: &'a Scenario, name: &str, class: &str, format: Format) -> Self {
        let manifest = json!({
            "apiVersion": "v1",
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": name, "namespace": scenario.name, "annotations": {"larder.dev/policy": scenario.name}},
            "spec": {
                "storageClassName": class,
                "accessModes": ["ReadWriteOnce"],
                "volumeMode": if format == Format::Block { "Block" } else { "Filesystem" },
            },
        });
        Self { claim: Claim::named(scenario, name, format), manifest }.size(format.size())
    }

    pub fn size(self, bytes: u64) -> Self {
        self.spec("resources", json!({"requests": {"storage": bytes.to_string()}}))
    }

    pub fn access_mode(self, mode: &str) -> Self {
        self.spec("accessModes", json!([mode]))
    }

    pub fn restoring(self, snapshot: &str) -> Self {
        self.spec(
            "dataSource",
            json!({"apiGroup": "snapshot.storage.k8s.io", "kind": "VolumeSnapshot", "name": snapshot}),
        )
    }

    pub fn cloning(self, source: &Claim<'_>) -> Self {
        self.spec("dataSource", json!({"kind": "PersistentVolumeClaim", "name": source.name}))
    }

    /// Replaces the annotation that asks for the scenario's policy.
    pub fn annotation(mut self, key: &str, value: &str) -> Self {
        self.manifest["metadata"]["annotations"] = json!({key: value});
        self
    }

    /// Adds an annotation.
    pub fn also(mut self, key: &str, value: &str) -> Self {
        self.manifest["metadata"]["annotations"][key] = json!(value);
        self
    }

    pub fn label(mut self, key: &str, value: &str) -> Self {
        self.manifest["metadata"]["labels"][key] = json!(value);
        self
    }

    pub fn uncached(self) -> Self {
        self.annotation("larder.dev/policy", "none")
    }

    pub fn create(self) -> Claim<'a> {
        apply(&self.manifest).run();
        self.claim
    }

    fn spec(mut self, field: &str, value: Value) -> Self {
        self.manifest["spec"][field] = value;
        self
    }
}

pub struct Claim<'a> {
    scenario: &'a Scenario,
    pub name: String,
    pub format: Format,
}

impl<'a> Claim<'a> {
    /// A claim that exists already.
    pub fn named(scenario: &'a Scenario, name: &str, format: Format) -> Self {
        Self { scenario, name: name.to_owned(), format }
    }

    /// Where a pod has the volume: a mount point or a device.
    pub fn path(&self) -> String {
        format!("/volumes/{}", self.name)
    }

    /// Where a pod keeps its data in the volume.
    pub fn file(&self) -> String {
        if self.format == Format::Block { self.path() } else { format!("{}/data", self.path()) }
    }

    /// The name of the PersistentVolume, which is also that of the CachedVolume.
    pub fn volume(&self) -> String {
        self.scenario.kubectl("get pvc -o jsonpath={.spec.volumeName}").arg(&self.name).run()
    }

    pub fn record(&self) -> Value {
        kubectl("get cachedvolume -o json").arg(self.volume()).json()
    }

    /// The pool that serves the volume. Empty while no node has it.
    pub fn pool(&self) -> String {
        text(&self.record(), "/spec/owner/pool").to_owned()
    }

    /// The engine of the pool that serves the volume.
    pub fn engine(&self, node: Node) -> Engine {
        Engine { pool: self.pool(), node }
    }

    #[track_caller]
    pub fn await_unstaged(&self) {
        eventually(&format!("{} is unstaged", self.name), || self.pool(), String::is_empty);
    }

    /// Takes a snapshot of this name, and waits until it is ready.
    #[track_caller]
    pub fn snapshot(&self, name: &str) {
        apply(&json!({
            "apiVersion": "snapshot.storage.k8s.io/v1",
            "kind": "VolumeSnapshot",
            "metadata": {"name": name, "namespace": self.scenario.name},
            "spec": {"volumeSnapshotClassName": "larder", "source": {"persistentVolumeClaimName": self.name}},
        }))
        .run();
        patiently(self.scenario.kubectl("wait --for jsonpath={.status.readyToUse}=true volumesnapshot").arg(name))
            .run();
    }

    /// Asks for more room, and waits until the PersistentVolume has it. The node's part may be still to come.
    #[track_caller]
    pub fn request(&self, bytes: u64) {
        let patch = json!({"spec": {"resources": {"requests": {"storage": bytes.to_string()}}}});
        self.scenario.kubectl(&format!("patch pvc {} --patch {patch}", self.name)).run();
        let capacity = || self.record()["spec"]["capacityBytes"].as_u64();
        eventually("the volume has grown", capacity, |capacity| *capacity >= Some(bytes));
        let waits_for_node = "jsonpath={.status.allocatedResourceStatuses.storage}";
        let phase = || self.scenario.kubectl("get pvc -o").arg(waits_for_node).arg(&self.name).run();
        eventually("the controller's part is done", phase, |phase| !phase.starts_with("Controller"));
    }

    /// Deletes the claim, and waits until its volume is gone.
    #[track_caller]
    pub fn delete(self) {
        let volume = self.volume();
        patiently(self.scenario.kubectl("delete pvc").arg(&self.name)).run();
        patiently(kubectl(&format!("wait --for delete pv/{volume} cachedvolume/{volume}"))).run();
    }
}
