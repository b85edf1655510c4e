//! The objects that stand behind a volume, as pure functions.

use k8s_openapi::api::core::v1::LocalObjectReference;
use kube::{Resource, ResourceExt};
use larder_crds::names::NODE_DIR;
pub use larder_crds::names::SNAPSHOT_GROUP;
use larder_crds::pods::{COMPONENT_LABEL, NAME_LABEL};
use larder_crds::{BackedOrigin, CachedVolume, VolumeSource};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::holder::{Key, LOANS_DIR};
use crate::id::Id;
use crate::nodes::{TOPOLOGY_KEY, label_of};

/// As an annotation, names the volume that an object is for. As a label it may be shortened.
pub const VOLUME_KEY: &str = "larder.dev/volume";

/// Keeps a backing claim, and so its data, even if Larder's namespace is deleted.
pub const FINALIZER: &str = larder_crds::names::DATA_FINALIZER;

const DEVICE: &str = "/dev/backing";

/// A holder ends by itself as soon as it may. This only bounds how long it defends dirty data against a deletion.
const HOLDER_GRACE_SECONDS: u32 = 7 * 24 * 3600;

/// What the chart says about the pods that the controller makes.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodSettings {
    image: String,
    image_pull_policy: String,
    image_pull_secrets: Vec<LocalObjectReference>,
    priority_class_name: String,
}

fn metadata(name: &str, id: &Id, component: &str) -> Value {
    let labels = json!({
        NAME_LABEL: "larder",
        COMPONENT_LABEL: component,
        VOLUME_KEY: label_of(id.as_str()),
    });
    json!({"name": name, "labels": labels, "annotations": {VOLUME_KEY: id.as_str()}})
}

/// It has no owner: were the record lost, or restored with a new UID, the garbage collector would delete the data.
pub fn claim_metadata(id: &Id) -> Value {
    let mut metadata = metadata(id.as_str(), id, "backing");
    metadata["finalizers"] = json!([FINALIZER]);
    metadata
}

pub fn claim(id: &Id, volume: &CachedVolume, origin: &BackedOrigin) -> Value {
    let source = volume.spec.source.as_ref().map(|source| match source {
        VolumeSource::Snapshot(name) => json!({"apiGroup": SNAPSHOT_GROUP, "kind": "VolumeSnapshot", "name": name}),
        VolumeSource::Volume(name) => json!({"kind": "PersistentVolumeClaim", "name": name}),
        VolumeSource::GoldenImage(_) => Value::Null,
    });
    let spec = json!({
        "storageClassName": origin.class,
        "volumeMode": "Block",
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": volume.spec.capacity_bytes.to_string()}},
        "dataSource": source,
    });
    json!({"metadata": claim_metadata(id), "spec": spec})
}

pub fn snapshot(id: &Id, source: &Id, origin: &BackedOrigin) -> Value {
    json!({
        "apiVersion": format!("{SNAPSHOT_GROUP}/v1"),
        "kind": "VolumeSnapshot",
        "metadata": metadata(id.as_str(), source, "backing"),
        "spec": {"volumeSnapshotClassName": origin.snapshot_class, "source": {"persistentVolumeClaimName": source.as_str()}},
    })
}

pub fn binder_name(id: &Id) -> String {
    format!("{id}-binder")
}

impl PodSettings {
    pub fn parse(json: &str) -> Result<Self, serde_json::Error> {
        serde_json::from_str(json)
    }

    /// Has the scheduler bind a claim that waits for its first consumer. It does not use the volume, so none is mapped.
    pub fn binder(&self, id: &Id, volume: &CachedVolume, node: &str) -> Value {
        let mut pod = self.pod(&binder_name(id), id, volume, "binder", &["--version"]);
        pod["spec"]["nodeSelector"] = json!({TOPOLOGY_KEY: node});
        pod["spec"]["restartPolicy"] = json!("Never");
        pod["spec"]["terminationGracePeriodSeconds"] = json!(1);
        pod
    }

    /// It names its node, so it starts there whatever the scheduler would say. The chart's budget refuses its eviction.
    pub fn holder(&self, key: &Key, volume: &CachedVolume, node: &str) -> Value {
        let (name, loans) = (key.to_string(), format!("{NODE_DIR}/{LOANS_DIR}"));
        let mut pod =
            self.pod(&name, &key.id, volume, "holder", &["hold", &name, "--device", DEVICE, "--loans", &loans]);
        let spec = &mut pod["spec"];
        spec["nodeName"] = json!(node);
        spec["priorityClassName"] = json!(self.priority_class_name);
        spec["terminationGracePeriodSeconds"] = json!(HOLDER_GRACE_SECONDS);
        let folder = json!({"name": "loans", "hostPath": {"path": loans, "type": "DirectoryOrCreate"}});
        spec["volumes"] = json!([spec["volumes"][0], folder]);
        spec["containers"][0]["volumeMounts"] = json!([{"name": "loans", "mountPath": loans}]);
        spec["containers"][0]["volumeDevices"] = json!([{"name": "backing", "devicePath": DEVICE}]);
        pod
    }

    fn pod(&self, name: &str, id: &Id, volume: &CachedVolume, component: &str, args: &[&str]) -> Value {
        let mut metadata = metadata(name, id, component);
        // `kubectl drain` stops at a pod that has no controller.
        metadata["ownerReferences"] = json!([{
            "apiVersion": CachedVolume::api_version(&()),
            "kind": CachedVolume::kind(&()),
            "name": id.as_str(),
            "uid": volume.uid(),
            "controller": true,
        }]);
        let spec = json!({
            "serviceAccountName": "larder-engine",
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": self.image_pull_secrets,
            "tolerations": [{"operator": "Exists"}],
            "volumes": [{"name": "backing", "persistentVolumeClaim": {"claimName": id.as_str()}}],
            "containers": [{
                "name": component,
                "image": self.image,
                "imagePullPolicy": self.image_pull_policy,
                "command": ["larder"],
                "args": args,
                "terminationMessagePolicy": "FallbackToLogsOnError",
                // The folder is root's, and has the node's own SELinux label.
                "securityContext": {
                    "runAsUser": 0,
                    "seLinuxOptions": {"type": "spc_t"},
                    "allowPrivilegeEscalation": false,
                    "readOnlyRootFilesystem": true,
                    "capabilities": {"drop": ["ALL"]},
                },
            }],
        });
        json!({"metadata": metadata, "spec": spec})
    }
}
