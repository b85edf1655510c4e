//! The objects that the operator makes, as pure functions of its settings and a policy.

mod engine;
mod node;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use larder_crds::names::{HOST_ROOT, NODE_DIR};
use larder_crds::pods::NAME_LABEL;
pub use larder_crds::pods::{COMPONENT_LABEL, ENGINE, SELECTOR};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use engine::{
    MANIFEST_ANNOTATION, SWEEP_TIME, differ_only_in_live_settings, engine_set_name, manifest_of, memory_mib,
    pool_of_set,
};

use crate::settings::Settings;

/// Names the template that a DaemonSet's pod matches.
pub const REVISION_LABEL: &str = "controller-revision-hash";
pub const SWEEPER: &str = "sweeper";
pub const NODE_SET: &str = "larder-node";

/// The value of a pool's node label while its engine should run there.
pub const SERVING: &str = "serving";
/// Its value afterwards, for as long as the pool may have files on the node.
pub const RETIRED: &str = "retired";

#[derive(Clone, Copy)]
pub struct Workloads<'a> {
    pub settings: &'a Settings,
    /// Owns everything. A policy owns nothing, or a foreground deletion would take its engines from under its volumes.
    pub anchor: &'a OwnerReference,
}

impl Workloads<'_> {
    /// The operator restarts the pods itself, since two DaemonSets can't agree to take turns on a node.
    fn daemon_set(&self, name: &str, labels: &Value, annotations: &Value, pod: Value) -> DaemonSet {
        typed(json!({
            "metadata": {"name": name, "labels": labels, "ownerReferences": [self.anchor]},
            "spec": {
                "selector": {"matchLabels": labels},
                "updateStrategy": {"type": "OnDelete"},
                "template": {"metadata": {"labels": labels, "annotations": annotations}, "spec": pod},
            },
        }))
    }

    /// A privileged pod of one container that sees the node's files and devices.
    fn pod(&self, name: &str, args: &[&str]) -> Value {
        let mut pod = json!({
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "tolerations": [{"operator": "Exists"}],
            "priorityClassName": self.settings.priority_class_name,
            "imagePullSecrets": self.settings.image_pull_secrets,
            "enableServiceLinks": false,
            "containers": [self.container(name, args)],
            "volumes": [],
        });
        // Without propagation, this pod's copy of a volume's mount would keep the device busy after it was unmounted.
        mount_host(&mut pod, "host", ("/", "Directory"), HOST_ROOT, "HostToContainer");
        mount_host(&mut pod, "state", (NODE_DIR, "DirectoryOrCreate"), NODE_DIR, "HostToContainer");
        // The node's own, since a container's would lack the devices that are made after it has started.
        mount_host(&mut pod, "dev", ("/dev", "Directory"), "/dev", "None");
        pod
    }

    /// The node's name comes first, so that the chart's variables may refer to it.
    fn env(&self) -> Value {
        let node = json!({"name": "NODE_NAME", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}});
        [node].into_iter().chain(self.settings.env.iter().map(|variable| json!(variable))).collect()
    }

    fn container(&self, name: &str, args: &[&str]) -> Value {
        json!({
            "name": name,
            "image": self.settings.image,
            "imagePullPolicy": self.settings.image_pull_policy,
            "command": ["larder"],
            "args": args,
            "env": self.env(),
            "securityContext": {"privileged": true, "runAsUser": 0},
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "volumeMounts": [],
        })
    }
}

fn labels(component: &str) -> Value {
    json!({NAME_LABEL: "larder", COMPONENT_LABEL: component})
}

fn mount_host(pod: &mut Value, name: &str, (path, kind): (&str, &str), at: &str, propagation: &str) {
    let volume = json!({"name": name, "hostPath": {"path": path, "type": kind}});
    mount(pod, volume, json!({"name": name, "mountPath": at, "mountPropagation": propagation}));
}

fn mount(pod: &mut Value, volume: Value, mount: Value) {
    for (list, item) in [("/volumes", volume), ("/containers/0/volumeMounts", mount)] {
        if let Some(Value::Array(list)) = pod.pointer_mut(list) {
            list.push(item);
        }
    }
}

/// The shapes are literals and every variable in them is typed, so no input can make this fail. The tests build each.
fn typed<T: DeserializeOwned>(object: Value) -> T {
    serde_json::from_value(object).expect("a literal object has its type's shape")
}

#[cfg(test)]
mod tests;
