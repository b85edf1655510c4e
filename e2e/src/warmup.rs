//! What the tests of `CacheWarmup` share.

use serde_json::{Value, json};

use crate::cluster::{apply, kubectl};
use crate::{Scenario, eventually};

impl Scenario {
    /// Warms a snapshot into the scenario's policy, unless `spec` names another.
    pub fn warm(&self, name: &str, snapshot: &str, mut spec: Value) {
        spec["volumeSnapshotName"] = json!(snapshot);
        if spec["policy"].is_null() {
            spec["policy"] = json!(self.name);
        }
        let metadata = json!({"name": name, "namespace": self.name});
        apply(&json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CacheWarmup", "metadata": metadata, "spec": spec}))
            .run();
    }

    pub fn warmup_status(&self, name: &str) -> Value {
        self.kubectl("get cachewarmup -o json").arg(name).json()["status"].take()
    }

    /// Waits until the `Complete` condition has this reason, and gives the status.
    #[track_caller]
    pub fn await_warmup(&self, name: &str, reason: &str) -> Value {
        let has_reason = |status: &Value| status["conditions"][0]["reason"] == reason;
        eventually(&format!("the warm-up {name} is {reason}"), || self.warmup_status(name), has_reason)
    }
}

/// The names of the volumes that nodes have made for warm-ups.
pub fn warmup_volumes() -> String {
    kubectl("get cachedvolumes -o name --selector larder.dev/warmup").run()
}
