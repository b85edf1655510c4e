//! The node plugin, and beside it the keeper, which holds the engines' descriptors while they restart.

use k8s_openapi::api::apps::v1::DaemonSet;
use larder_crds::names::{HOST_ROOT, KEEPER_SOCKET, NODE_DIR};
use serde_json::{Value, json};

use super::{NODE_SET, Workloads, labels, mount_host};

const HEALTH_PORT: u16 = 9808;

/// The keeper stays for an engine that is away, and a kubelet may wait five minutes before it restarts one.
const GRACE_SECONDS: u32 = 360;

impl Workloads<'_> {
    pub fn node_plugin(&self) -> DaemonSet {
        let kubelet_dir = &self.settings.kubelet_dir;
        let args = [
            "csi-node",
            &format!("--host-root={HOST_ROOT}"),
            &format!("--kubelet-dir={kubelet_dir}"),
            &format!("--health-address=0.0.0.0:{HEALTH_PORT}"),
        ];
        let mut pod = self.pod("node", &args);
        pod["serviceAccountName"] = json!(NODE_SET);
        // Rules name the processes that use a file, and only the node's own view has all of them.
        pod["hostPID"] = json!(true);
        pod["terminationGracePeriodSeconds"] = json!(GRACE_SECONDS);
        mount_host(&mut pod, "kubelet", (kubelet_dir, "Directory"), kubelet_dir, "Bidirectional");

        let probe = |path: &str, period: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": HEALTH_PORT},
                "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures,
            })
        };
        let container = &mut pod["containers"][0];
        container["resources"] = json!(self.settings.node_resources);
        container["readinessProbe"] = probe("/readyz", 2, 5);
        // Slow to kill, since it may be in the middle of a long fsck.
        container["livenessProbe"] = probe("/healthz", 30, 10);
        pod["containers"] = json!([container.take(), self.keeper()]);
        self.daemon_set(NODE_SET, &labels("node"), &json!({"kubectl.kubernetes.io/default-container": "node"}), pod)
    }

    /// While an engine is down, this is all that keeps its volumes alive. So it shares no process, memory limit or probe
    /// with the plugin, which runs fsck and can get stuck on those very volumes.
    fn keeper(&self) -> Value {
        let mut container = self.container("keeper", &["keeper", "--lasting", KEEPER_SOCKET]);
        container["volumeMounts"] =
            json!([{"name": "state", "mountPath": NODE_DIR, "mountPropagation": "HostToContainer"}]);
        // The memory that it holds is charged to the engine that filled it.
        container["resources"] = json!({"requests": {"cpu": "5m", "memory": "16Mi"}});
        container
    }
}
