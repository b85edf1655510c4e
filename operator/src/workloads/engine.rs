//! A pool's engines, and the pods that remove its files after them.

use std::time::Duration;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{Pod, PodTemplateSpec};
use larder_crds::names::{HOST_ROOT, KEEPER_SOCKET, NODE_LABEL_PREFIX, POOL_LABEL, UNCACHED_POOL, pool_state_dir};
use larder_crds::pods::{ENGINE, ENGINE_PATIENCE, METRICS_PORT};
use larder_crds::{CachePolicy, PoolSettings};
use serde_json::{Value, json};

use super::{SERVING, SWEEPER, Workloads, labels, mount, typed};

const SET_PREFIX: &str = "larder-engine-";
const ACCOUNT: &str = "larder-engine";

/// Each pod carries its own copy of the policy, so a container that restarts reads what its pod was sized for.
pub const MANIFEST_ANNOTATION: &str = "larder.dev/manifest";
const MANIFEST_DIR: &str = "/etc/larder";
const MANIFEST_FILE: &str = "policy.json";

/// How long a sweeper gets.
pub const SWEEP_TIME: Duration = Duration::from_secs(120);

const MIB: u64 = 1 << 20;
const BASE_MIB: u64 = 64;
const INDEX_MIB_PER_GIB: u64 = 2;
/// Only a node knows what a percentage comes to, so the request takes it as a share of this.
const ASSUMED_DISK: u64 = 1 << 40;

pub fn engine_set_name(pool: &str) -> String {
    format!("{SET_PREFIX}{pool}")
}

pub fn pool_of_set(name: &str) -> Option<&str> {
    name.strip_prefix(SET_PREFIX)
}

impl Workloads<'_> {
    pub fn engines(&self, pool: &PoolSettings) -> DaemonSet {
        let (keeper, metrics) = (format!("--keeper={KEEPER_SOCKET}"), format!("--metrics-address=[::]:{METRICS_PORT}"));
        let mut pod = self.pool_pod(ENGINE, pool, &[&keeper, "--watch-policy", &metrics]);
        if pool.name != UNCACHED_POOL {
            // Not the policy's own selector: a change of that, or of a node, would stop engines that hold volumes.
            pod["nodeSelector"][format!("{NODE_LABEL_PREFIX}{}", pool.name)] = json!(SERVING);
        }
        // After that wait, the engine still has to save its index.
        pod["terminationGracePeriodSeconds"] = json!(ENGINE_PATIENCE.as_secs() + 30);

        let probe = |period: u32, failures: u32| {
            json!({
                "exec": {"command": ["larder", "stats", state_dir_flag(pool)]},
                "periodSeconds": period, "timeoutSeconds": 10, "failureThreshold": failures,
            })
        };
        let container = &mut pod["containers"][0];
        container["ports"] = json!([{"name": "metrics", "containerPort": METRICS_PORT}]);
        container["startupProbe"] = probe(1, 600);
        container["readinessProbe"] = probe(10, 3);
        container["livenessProbe"] = probe(60, 5);
        // No limits. The engine bounds its own memory, and being killed or throttled would stall every volume.
        container["resources"] = json!({"requests": {"cpu": "50m", "memory": format!("{}Mi", memory_mib(pool))}});
        self.daemon_set(&engine_set_name(&pool.name), &pool_labels(ENGINE, pool), &manifest(pool), pod)
    }

    /// A pod that removes a deleted pool's files from a node.
    pub fn sweeper(&self, pool: &PoolSettings, node: &str) -> Pod {
        let mut pod = self.pool_pod(SWEEPER, pool, &["--remove"]);
        pod["nodeName"] = json!(node);
        pod["restartPolicy"] = json!("Never");
        pod["activeDeadlineSeconds"] = json!(SWEEP_TIME.as_secs());
        let metadata = json!({
            "name": format!("larder-sweeper-{}-{:016x}", pool.name, fingerprint(node)),
            "labels": pool_labels(SWEEPER, pool),
            "annotations": manifest(pool),
            "ownerReferences": [self.anchor],
        });
        typed(json!({"metadata": metadata, "spec": pod}))
    }

    fn pool_pod(&self, container: &str, pool: &PoolSettings, flags: &[&str]) -> Value {
        let policy = format!("--policy={MANIFEST_DIR}/{MANIFEST_FILE}");
        let host_root = format!("--host-root={HOST_ROOT}");
        let mut pod = self.pod(container, &[&["engine", &policy, &state_dir_flag(pool), &host_root], flags].concat());
        pod["serviceAccountName"] = json!(ACCOUNT);
        pod["automountServiceAccountToken"] = json!(false);
        let source = json!({"fieldPath": format!("metadata.annotations['{MANIFEST_ANNOTATION}']")});
        let volume = json!({"name": "policy", "downwardAPI": {"items": [{"path": MANIFEST_FILE, "fieldRef": source}]}});
        mount(&mut pod, volume, json!({"name": "policy", "mountPath": MANIFEST_DIR, "readOnly": true}));
        pod
    }
}

fn pool_labels(component: &str, pool: &PoolSettings) -> Value {
    let mut labels = labels(component);
    labels[POOL_LABEL] = json!(pool.name);
    labels
}

/// Holds only what an engine acts on, so that other edits of a policy touch no pod.
fn manifest(pool: &PoolSettings) -> Value {
    json!({MANIFEST_ANNOTATION: json!(CachePolicy::from(pool)).to_string()})
}

pub fn manifest_of(template: &PodTemplateSpec) -> Option<&str> {
    template.metadata.as_ref()?.annotations.as_ref()?.get(MANIFEST_ANNOTATION).map(String::as_str)
}

/// Whether an engine of one template can become one of the other as it runs. It takes any edit but another `l2.path`.
pub fn differ_only_in_live_settings(a: &PodTemplateSpec, b: &PodTemplateSpec) -> bool {
    let fixed = |template: &PodTemplateSpec| {
        let manifest: Value = serde_json::from_str(manifest_of(template)?).ok()?;
        let mut rest = template.clone();
        rest.metadata.as_mut()?.annotations.as_mut()?.remove(MANIFEST_ANNOTATION);
        rest.spec.as_mut()?.containers.first_mut()?.resources.as_mut()?.requests.as_mut()?.remove("memory");
        Some((rest, manifest["spec"]["l2"]["path"].clone(), manifest["spec"]["lineSize"].clone()))
    };
    a == b || fixed(a).is_some_and(|a| Some(a) == fixed(b))
}

fn state_dir_flag(pool: &PoolSettings) -> String {
    format!("--state-dir={}", pool_state_dir(&pool.name).display())
}

/// What an engine's pod requests.
pub fn memory_mib(pool: &PoolSettings) -> u64 {
    // Smaller lines than the default have more of an index: 2 MiB more for each GiB at 16 KiB, and 9 at 4 KiB.
    let index = INDEX_MIB_PER_GIB + (36 << 10) / pool.line_size;
    pool.l1.size.div_ceil(MIB) + BASE_MIB + index * pool.l2.bytes(ASSUMED_DISK).div_ceil(1 << 30)
}

/// FNV-1a. A node's name may be too long to be part of a pod's.
fn fingerprint(node: &str) -> u64 {
    node.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
