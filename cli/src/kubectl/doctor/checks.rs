//! What is wrong, and how to mend it, as a pure function of what was seen.

use k8s_openapi::api::core::v1::{ContainerStatus, Node, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use larder_control::PoolStats;
use larder_crds::CachePolicy;
use larder_crds::names::{DRIVER, POOL_LABEL, UNCACHED_POOL};
use larder_crds::pods::{COMPONENT_LABEL, ENGINE, node_of};

use super::{Finding, Level, Seen};
use crate::kubectl::cluster::title;
use crate::kubectl::status::Policy;
use crate::report::tier;

const OLDEST_KERNEL: (u32, u32) = (5, 12);
/// The first on which a new FUSE server can have the old one's requests again.
const RESENDING_KERNEL: (u32, u32) = (6, 9);

/// The findings about one subject after another.
struct Notes<'a> {
    seen: &'a Seen,
    subject: String,
    findings: Vec<Finding>,
}

pub fn is_a(pod: &Pod, component: &str) -> bool {
    pod.labels().get(COMPONENT_LABEL).is_some_and(|found| found == component)
}

pub fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

fn minutes_since(time: &Time) -> i64 {
    Timestamp::now().duration_since(time.0).as_mins()
}

/// It may look well between two crashes.
fn keeps_crashing(container: &ContainerStatus) -> bool {
    let ended = container.last_state.as_ref().and_then(|state| state.terminated.as_ref()?.finished_at.as_ref());
    container.restart_count >= 3 && ended.is_some_and(|at| minutes_since(at) < 10)
}

fn kernel_version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    numbers.next()?.ok().zip(numbers.next()?.ok())
}

pub fn all(seen: &Seen) -> Vec<Finding> {
    let mut notes = Notes { seen, subject: "Cluster".to_owned(), findings: Vec::new() };
    notes.cluster();
    for node in seen.nodes.iter().filter(|node| node.labels().get("kubernetes.io/os").is_none_or(|os| os == "linux")) {
        notes.subject = format!("Node {}", node.name_any());
        notes.node(node);
    }
    for volume in &seen.volumes {
        if let Some(problem) = volume.status.as_ref().and_then(|status| status.problem.as_ref()) {
            notes.subject = format!("Claim {}", title(volume));
            notes.add(Level::Failure, problem.clone(), None);
        }
    }
    notes.findings
}

impl<'a> Notes<'a> {
    fn add(&mut self, level: Level, message: String, fix: Option<&str>) {
        self.findings.push(Finding { subject: self.subject.clone(), level, message, fix: fix.map(str::to_owned) });
    }

    fn cluster(&mut self) {
        let seen = self.seen;
        for component in ["operator", "controller"] {
            let (what, owner) = (format!("The {component}"), format!("deployment larder-{component}"));
            if self.ready_pod(&what, &owner, |pod| is_a(pod, component)).is_some() {
                self.add(Level::Ok, format!("{what} is running."), None);
            }
        }
        if !seen.classes.iter().any(|class| class.provisioner == DRIVER) {
            let fix = "Set the chart's storageClass.create, or apply a class from examples/.";
            self.add(Level::Warning, format!("No StorageClass has the provisioner {DRIVER}."), Some(fix));
        }
        if !seen.has_snapshots {
            let fix = "Install the CRDs and the controller of external-snapshotter, and run `helm upgrade`.";
            self.add(Level::Warning, "There are no VolumeSnapshots in this cluster.".to_owned(), Some(fix));
        }
        if seen.policies.is_empty() {
            let fix = "kubectl apply -f examples/policy.yaml";
            self.add(Level::Warning, "There is no CachePolicy, so nothing is cached.".to_owned(), Some(fix));
        }
        for Policy { name, problem, .. } in seen.policies.iter().map(Policy::from) {
            if let Some(problem) = problem {
                self.add(
                    Level::Warning,
                    format!("Policy {name}: {problem}"),
                    Some(&format!("kubectl describe cachepolicy {name}")),
                );
            }
        }
    }

    /// One of the pods that `is_it` accepts, or a finding on why none is ready.
    fn ready_pod(&mut self, what: &str, owner: &str, is_it: impl Fn(&Pod) -> bool) -> Option<&'a Pod> {
        let kubectl = format!("kubectl -n {}", self.seen.namespace);
        let Some(pod) = self.seen.pods.iter().filter(|pod| is_it(pod)).max_by_key(|pod| is_ready(pod)) else {
            let fix = format!(
                "`{kubectl} describe {owner}` says why. If Pod Security refuses it, label that namespace \
                 pod-security.kubernetes.io/enforce=privileged."
            );
            self.add(Level::Failure, format!("{what} has no pod."), Some(&fix));
            return None;
        };
        let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
        if is_ready(pod) {
            if let Some(ContainerStatus { name, restart_count, .. }) = containers.find(|it| keeps_crashing(it)) {
                let fix = format!("`{kubectl} logs --previous {} -c {name}` says why.", pod.name_any());
                self.add(
                    Level::Warning,
                    format!("{what} has just restarted, {restart_count} times in all."),
                    Some(&fix),
                );
            }
            return Some(pod);
        }
        let waiting = containers.find_map(|it| Some((it, it.state.as_ref()?.waiting.as_ref()?)));
        let reason = waiting.and_then(|(_, waiting)| waiting.reason.as_deref()).unwrap_or("not ready");
        if ["not ready", "ContainerCreating"].contains(&reason)
            && pod.creation_timestamp().is_some_and(|at| minutes_since(&at) < 1)
        {
            self.add(Level::Warning, format!("{what} is starting."), None);
            return None;
        }
        let fix = match waiting {
            _ if pod.spec.as_ref().is_some_and(|spec| spec.node_name.is_none()) => {
                format!("It finds no room on a node. `{kubectl} describe pod {}` says what is lacking.", pod.name_any())
            }
            Some((container, _)) if reason.contains("Image") => format!(
                "The node can't pull {}. Set the chart's image.repository, sidecars.repository and imagePullSecrets.",
                container.image
            ),
            Some((_, waiting)) if waiting.message.as_ref().is_some_and(|it| it.contains("not a shared")) => {
                "Run `mount --make-rshared /` on the node.".to_owned()
            }
            Some((container, _)) if reason == "CrashLoopBackOff" => {
                format!("`{kubectl} logs {} -c {}` says why.", pod.name_any(), container.name)
            }
            _ => format!("`{kubectl} describe pod {}` says why.", pod.name_any()),
        };
        self.add(Level::Failure, format!("{what} is down ({reason})."), Some(&fix));
        None
    }

    fn node(&mut self, node: &Node) {
        let (seen, name, status) = (self.seen, node.name_any(), node.status.clone().unwrap_or_default());
        if !status.conditions.iter().flatten().any(|it| it.type_ == "Ready" && it.status == "True") {
            let held = seen.volumes.iter().filter_map(|it| it.spec.owner.as_ref()).filter(|owner| owner.node == name);
            let (all, dirty) = (held.clone().count(), held.filter(|owner| owner.may_be_dirty).count());
            let fix = format!(
                "Bring it back. Only if it is off for good, free its volumes with `kubectl taint node {name} \
                 node.kubernetes.io/out-of-service=nodeshutdown:NoExecute`."
            );
            let message = format!("It is not Ready. Volumes that it holds: {all}. Those that may be dirty: {dirty}.");
            return self.add(Level::Failure, message, Some(&fix));
        }
        if self
            .ready_pod("The node plugin", "daemonset larder-node", |pod| {
                is_a(pod, "node") && node_of(pod) == Some(&name)
            })
            .is_some()
        {
            let mut drivers =
                seen.registrations.iter().filter(|it| it.name_any() == name).flat_map(|it| &it.spec.drivers);
            if drivers.any(|driver| driver.name == DRIVER) {
                self.add(Level::Ok, "The node plugin is running, and known to the kubelet.".to_owned(), None);
            } else {
                let fix = "Set the chart's kubeletDir to the kubelet's --root-dir.";
                self.add(Level::Failure, "The kubelet has not found the node plugin.".to_owned(), Some(fix));
            }
        }
        let taints = node.spec.as_ref().and_then(|spec| spec.taints.as_deref()).unwrap_or_default();
        let selects =
            |it: &&CachePolicy| it.metadata.deletion_timestamp.is_none() && it.spec.selects_node(node.labels(), taints);
        for pool in [UNCACHED_POOL.to_owned()]
            .into_iter()
            .chain(seen.policies.iter().filter(selects).map(ResourceExt::name_any))
        {
            let is_it = |pod: &Pod| {
                is_a(pod, ENGINE) && node_of(pod) == Some(&name) && pod.labels().get(POOL_LABEL) == Some(&pool)
            };
            // A new policy's own status says that it is starting.
            let is_new = |it: &CachePolicy| {
                it.name_any() == pool && it.creation_timestamp().is_some_and(|at| minutes_since(&at) < 1)
            };
            if !seen.pods.iter().any(is_it) && seen.policies.iter().any(is_new) {
                continue;
            }
            let pod = self.ready_pod(
                &format!("The engine of pool {pool}"),
                &format!("daemonset larder-engine-{pool}"),
                is_it,
            );
            match pod.and_then(|pod| Some((pod.name_any(), seen.answers.get(&pod.name_any())?))) {
                Some((_, Ok(stats))) if pool == UNCACHED_POOL => {
                    self.kernel(status.node_info.as_ref().map_or("", |info| &info.kernel_version), &stats.pool)
                }
                Some((_, Ok(stats))) => self.pool(&stats.pool),
                Some((pod, Err(error))) => self.add(
                    Level::Failure,
                    format!("{error:#}"),
                    Some(&format!("`kubectl -n {} logs {pod}` may say why.", seen.namespace)),
                ),
                None if pod.is_some() => self.add(
                    Level::Warning,
                    format!("The engine of pool {pool} is too old to be asked."),
                    Some("Wait for the upgrade to reach it."),
                ),
                None => {}
            }
        }
    }

    fn kernel(&mut self, release: &str, PoolStats { export, export_reason, .. }: &PoolStats) {
        let is_before = |version| kernel_version(release).is_some_and(|found| found < version);
        if export == "nbd" {
            let fix = "Run `modprobe -a loop fuse` or `modprobe ublk_drv` on the node, and at each boot.";
            self.add(Level::Failure, format!("It can't make block devices: {export_reason}."), Some(fix));
        } else if is_before(OLDEST_KERNEL) {
            self.add(Level::Failure, format!("Linux {release} is too old."), Some("Upgrade it to 6.9 or later."));
        } else if export == "fuse" && is_before(RESENDING_KERNEL) {
            let message = format!("On Linux {release}, volumes fail if their engine is killed.");
            self.add(Level::Warning, message, Some("Upgrade it to 6.9 or later."));
        } else {
            self.add(Level::Ok, format!("Linux {release} serves volumes through {export}."), None);
        }
    }

    fn pool(&mut self, pool: &PoolStats) {
        let name = &pool.policy;

        if pool.warnings.is_empty() && pool.checksum_errors == 0 {
            self.add(Level::Ok, format!("Pool {name}: L1 {}, L2 {}.", tier(&pool.l1), tier(&pool.l2)), None);
        }
        pool.warnings.iter().for_each(|warning| self.add(Level::Warning, format!("Pool {name}: {warning}."), None));
        if pool.checksum_errors > 0 {
            let message = format!(
                "Pool {name} found {} damaged reads on its disk, and fetched them again.",
                pool.checksum_errors
            );
            self.add(
                Level::Warning,
                message,
                Some("After a power cut that is harmless. If the count grows, replace the disk."),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn pod(component: &str, waiting: Value) -> Pod {
        let ready = if waiting.is_null() { "True" } else { "False" };
        let container = json!({"name": component, "image": "larder:1", "state": {"waiting": waiting}});
        from_value(json!({
            "metadata": {"name": component, "labels": {COMPONENT_LABEL: component, POOL_LABEL: "none"}},
            "spec": {"nodeName": "a"},
            "status": {"conditions": [{"type": "Ready", "status": ready}], "containerStatuses": [container]},
        }))
        .unwrap()
    }

    /// What is amiss with a node that is well but for these.
    fn troubles(kernel: &str, export: &str, plugin: Value) -> String {
        let status =
            json!({"conditions": [{"type": "Ready", "status": "True"}], "nodeInfo": {"kernelVersion": kernel}});
        let seen = Seen {
            pods: vec![pod("node", plugin), pod("engine", Value::Null)],
            nodes: vec![from_value(json!({"metadata": {"name": "a"}, "status": status})).unwrap()],
            registrations: vec![
                from_value(json!({"metadata": {"name": "a"}, "spec": {"drivers": [{"name": DRIVER}]}})).unwrap(),
            ],
            answers: [("engine".to_owned(), Ok(from_value(json!({"pool": {"export": export}})).unwrap()))].into(),
            ..Seen::default()
        };
        let amiss = all(&seen).into_iter().filter(|it| it.subject == "Node a" && it.level != Level::Ok);
        amiss.map(|it| format!("{:?}: {}", it.level, it.fix.unwrap())).collect()
    }

    #[test]
    fn each_trouble_of_a_node_comes_with_its_own_fix() {
        assert_eq!(troubles("6.12.9+deb13-amd64", "fuse", Value::Null), "");
        for (kernel, export, plugin, expected) in [
            ("6.1.0-18-amd64", "fuse", Value::Null, "Warning: Upgrade"),
            ("5.4.0", "fuse", Value::Null, "Failure: Upgrade"),
            ("6.12.0", "nbd", Value::Null, "Failure: Run `modprobe"),
            ("6.12.0", "ublk", json!({"reason": "ImagePullBackOff"}), "Failure: The node can't pull larder:1"),
            ("6.12.0", "ublk", json!({"message": "it is not a shared mount"}), "Failure: Run `mount --make-rshared"),
        ] {
            let found = troubles(kernel, export, plugin);
            assert!(found.starts_with(expected), "{found}");
        }
    }
}
