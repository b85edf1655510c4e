//! What the tests of `origin: storageClass` share: backing classes, static disks, and looking behind a claim.

use std::fs::File;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cluster::{apply, kubectl, state_dir, system};
use crate::{Command, Engine, Format, Node, Scenario, eventually};

/// A loop device that stands for a disk which is plugged into nodes. Make it before the scenario that uses it.
pub struct Disk {
    /// Also that of its PersistentVolume.
    pub name: String,
    pub device: String,
    file: PathBuf,
}

impl Disk {
    pub fn new(name: &str) -> Self {
        let name = format!("disk-{name}-{}", std::process::id());
        let file = state_dir().join(&name);
        File::create(&file).and_then(|file| file.set_len(Format::Block.size())).expect("room for a disk");
        Self { name, device: Command::new("losetup").words("--find --show").arg(&file).run(), file }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = kubectl("delete --wait=false --ignore-not-found pv").arg(&self.name).attempt();
        // After a failure a kubelet still has a loop device of its own on it.
        let above =
            Command::new("losetup").words("--noheadings --output NAME --associated").arg(&self.device).attempt();
        for device in above.unwrap_or_default().lines().chain([self.device.as_str()]) {
            let _ = Command::new("losetup").arg("--detach").arg(device).attempt();
        }
        let _ = std::fs::remove_file(&self.file);
    }
}

impl Scenario {
    pub fn engine_of(&self, pool: &str, node: Node) -> Engine {
        Engine { pool: pool.into(), node }
    }

    /// Makes a StorageClass with these fields in place of the usual ones, and returns its name.
    pub fn custom_class(&self, suffix: &str, mut class: Value) -> String {
        let name = format!("{}-{suffix}", self.name);
        let usual = json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {"name": name, "labels": {"scenario": self.name}},
            "provisioner": "csi.larder.dev",
            "volumeBindingMode": "WaitForFirstConsumer",
            "allowVolumeExpansion": true,
        });
        for (field, value) in usual.as_object().into_iter().flatten() {
            if class.get(field).is_none() {
                class[field] = value.clone();
            }
        }
        apply(&class).run();
        name
    }

    pub fn backed_class(&self, suffix: &str, backing: &str, format: Format) -> String {
        let filesystem = if format == Format::Xfs { "xfs" } else { "ext4" };
        let parameters =
            json!({"origin": "storageClass", "backingClass": backing, "csi.storage.k8s.io/fstype": filesystem});
        self.custom_class(suffix, json!({"parameters": parameters}))
    }

    /// Offers a disk on these nodes as a static local volume, and returns its class.
    pub fn offer(&self, disk: &Disk, nodes: &[Node], volume_mode: &str) -> String {
        let class = json!({"provisioner": "kubernetes.io/no-provisioner", "allowVolumeExpansion": false});
        let class = self.custom_class(&volume_mode.to_lowercase(), class);
        let nodes: Vec<_> = nodes.iter().map(Node::to_string).collect();
        let term = json!({"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": nodes}]});
        let spec = json!({
            "storageClassName": class,
            "volumeMode": volume_mode,
            "accessModes": ["ReadWriteOnce"],
            "capacity": {"storage": Format::Block.size().to_string()},
            "local": {"path": disk.device},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [term]}},
        });
        apply(&json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": disk.name}, "spec": spec}))
            .run();
        class
    }
}

/// The claims, snapshots and pods that stand behind a volume, as `KIND/NAME`.
pub fn behind(volume: &str) -> Vec<String> {
    let found = system(&format!("get pvc,volumesnapshots,pods -o name --selector larder.dev/volume={volume}")).run();
    found.lines().map(str::to_owned).collect()
}

/// The PersistentVolume of a volume's backing claim.
pub fn backing_volume(volume: &str) -> String {
    system("get pvc -o jsonpath={.spec.volumeName}").arg(volume).run()
}

#[track_caller]
pub fn await_nothing_behind(volume: &str) {
    eventually(&format!("nothing is left behind {volume}"), || behind(volume), Vec::is_empty);
}
