//! Pods that do nothing but hold volumes, and the I/O that tests do in them.

use serde_json::{Value, json};

use crate::cluster::{apply, patiently};
use crate::{Claim, Command, Format, MIB, Node, Scenario};

/// How much [`Pod::write`] writes.
const DATA_MIB: u64 = 8;

#[must_use]
pub struct PodBuilder<'a> {
    pod: Pod<'a>,
    spec: Value,
}

impl<'a> PodBuilder<'a> {
    pub(crate) fn new(scenario: &'a Scenario, name: &str, node: Node, claims: &[&Claim<'a>]) -> Self {
        let (devices, mounts): (Vec<&Claim<'_>>, Vec<_>) =
            claims.iter().partition(|claim| claim.format == Format::Block);
        let paths = |claims: &[&Claim<'_>], key: &str| -> Value {
            claims.iter().map(|claim| json!({"name": claim.name, key: claim.path()})).collect()
        };
        let volume =
            |claim: &&Claim<'_>| json!({"name": claim.name, "persistentVolumeClaim": {"claimName": claim.name}});
        let spec = json!({
            "nodeSelector": {"kubernetes.io/hostname": node.to_string()},
            "automountServiceAccountToken": false,
            "containers": [{
                "name": "main",
                "image": "workload:testbed",
                "command": ["bash", "-c", "trap exit TERM; sleep infinity & wait"],
                "volumeMounts": paths(&mounts, "mountPath"),
                "volumeDevices": paths(&devices, "devicePath"),
            }],
            "volumes": claims.iter().map(volume).collect::<Value>(),
        });
        Self { pod: Pod::named(scenario, name), spec }
    }

    /// Asks the driver for read-only volumes. The container's own mounts stay writable, so only the driver refuses.
    pub fn read_only(mut self) -> Self {
        for volume in self.spec["volumes"].as_array_mut().into_iter().flatten() {
            volume["persistentVolumeClaim"]["readOnly"] = json!(true);
        }
        self
    }

    pub fn image(mut self, image: &str) -> Self {
        self.spec["containers"][0]["image"] = json!(image);
        self
    }

    /// In place of one that waits for SIGTERM and ends.
    pub fn script(mut self, script: &str) -> Self {
        self.spec["containers"][0]["command"][2] = json!(script);
        self
    }

    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.spec["containers"][0]["resources"] = json!({"limits": {"memory": bytes.to_string()}});
        self
    }

    pub fn security_context(mut self, context: Value) -> Self {
        self.spec["securityContext"] = context;
        self
    }

    /// Makes the pod without waiting for it.
    pub fn create(self) -> Pod<'a> {
        let metadata = json!({"name": self.pod.name, "namespace": self.pod.scenario.name});
        apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": self.spec})).run();
        self.pod
    }

    #[track_caller]
    pub fn start(self) -> Pod<'a> {
        let pod = self.create();
        pod.await_ready();
        pod
    }
}

/// The SHA-256 of a volume's data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest(pub(crate) String);

pub struct Pod<'a> {
    scenario: &'a Scenario,
    pub name: String,
}

impl<'a> Pod<'a> {
    /// How many bytes [`Self::write`] and [`Self::read`] move.
    pub const DATA: u64 = DATA_MIB * MIB;

    /// A pod that exists already.
    pub fn named(scenario: &'a Scenario, name: &str) -> Self {
        Self { scenario, name: name.to_owned() }
    }

    #[track_caller]
    pub fn await_ready(&self) {
        patiently(self.scenario.kubectl("wait --for condition=Ready pod").arg(&self.name)).run();
    }

    pub fn exec(&self, words: &str) -> Command {
        self.scenario.kubectl(&format!("exec {} -- {words}", self.name))
    }

    pub fn shell(&self, script: &str) -> Command {
        self.exec("bash -euo pipefail -c").arg(script)
    }

    /// Writes random data over the old, in place, and flushes it.
    #[track_caller]
    pub fn write(&self, claim: &Claim<'_>) -> Digest {
        self.write_mib(claim, DATA_MIB)
    }

    #[track_caller]
    pub fn write_mib(&self, claim: &Claim<'_>, count: u64) -> Digest {
        let script = format!(
            "head -c {count}M /dev/urandom >/tmp/data
             dd if=/tmp/data of={} bs=1M oflag=direct conv=notrunc,fsync status=none
             sha256sum </tmp/data",
            claim.file()
        );
        Digest(self.shell(&script).run())
    }

    /// Reads the data from the device, never from the page cache.
    #[track_caller]
    pub fn read(&self, claim: &Claim<'_>) -> Digest {
        self.read_mib(claim, DATA_MIB)
    }

    #[track_caller]
    pub fn read_mib(&self, claim: &Claim<'_>, count: u64) -> Digest {
        self.digest(&format!("dd if={} bs=1M count={count} iflag=direct status=none", claim.file()))
    }

    /// Of what a pipeline prints.
    #[track_caller]
    pub fn digest(&self, pipeline: &str) -> Digest {
        Digest(self.shell(&format!("{pipeline} | sha256sum")).run())
    }

    /// The size of the device, or of the filesystem.
    #[track_caller]
    pub fn size_of(&self, claim: &Claim<'_>) -> u64 {
        match claim.format {
            Format::Block => self.exec("blockdev --getsize64").arg(claim.path()).number(),
            _ => self.shell(&format!("echo $(($(stat --file-system --format '%b * %S' {})))", claim.path())).number(),
        }
    }

    #[track_caller]
    pub fn delete(self) {
        patiently(self.scenario.kubectl("delete pod").arg(&self.name)).run();
    }
}
