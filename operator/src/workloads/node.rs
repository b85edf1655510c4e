//! The node plugin, which also keeps the engines' descriptors while they restart.

use k8s_openapi::api::apps::v1::DaemonSet;
use larder_crds::names::{HOST_ROOT, KEEPER_SOCKET};
use serde_json::json;

use super::{NODE_SET, Workloads, labels, mount_host};

const HEALTH_PORT: u16 = 9808;

impl Workloads<'_> {
    pub fn node_plugin(&self) -> DaemonSet {
        let kubelet_dir = &self.settings.kubelet_dir;
        let args = [
            "csi-node",
            &format!("--host-root={HOST_ROOT}"),
            &format!("--kubelet-dir={kubelet_dir}"),
            &format!("--keeper={KEEPER_SOCKET}"),
            &format!("--health-address=0.0.0.0:{HEALTH_PORT}"),
        ];
        let mut pod = self.pod("node", &args);
        pod["serviceAccountName"] = json!(NODE_SET);
        mount_host(&mut pod, "kubelet", (kubelet_dir, "Directory"), kubelet_dir, "Bidirectional");

        let probe = |path: &str, period: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": HEALTH_PORT},
                "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures,
            })
        };
        let container = &mut pod["containers"][0];
        container["env"] = json!([{"name": "NODE_NAME", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}}]);
        container["resources"] = json!(self.settings.node_resources);
        container["readinessProbe"] = probe("/readyz", 2, 5);
        // Slow to kill: while an engine is down, this process is all that keeps its volumes alive.
        container["livenessProbe"] = probe("/healthz", 30, 10);
        self.daemon_set(NODE_SET, &labels("node"), &json!({}), pod)
    }
}
