//! The operator and the controller with up to 10,000 claims on the real API server.
//!
//! Each claim has a record that says it is staged, half of them in write-back. No node is given the records, and there
//! are no PersistentVolumes, which Kubernetes would take half an hour to bind.

use std::time::{Duration, Instant};

use larder_e2e::cluster::{kubectl, patiently, system, text};
use larder_e2e::{Bulk, Container, Node, Scenario, eventually};
use serde_json::json;

const COUNTS: [usize; 3] = [1000, 3000, 10_000];
const IDLE: Duration = Duration::from_secs(15);
const VOLUMES: &str = "/apis/larder.dev/v1alpha1/cachedvolumes";

/// What one process has spent on a number of claims.
#[derive(Clone, Copy, Debug)]
struct Cost {
    cpu_seconds: f64,
    mib: f64,
    idle_percent: f64,
}

fn running(component: &'static str, name: &'static str) -> Container {
    let pods = system(&format!("get pods -o json --selector app.kubernetes.io/component={component}")).json();
    Node::named(text(&pods, "/items/0/spec/nodeName")).container(component, name)
}

/// The requests so far for Larder's kinds and for DaemonSets, other than watches.
fn requests() -> f64 {
    let metrics = kubectl("get --raw /metrics").run();
    let is_ours = |line: &&str| line.contains(r#"group="larder.dev""#) || line.contains(r#"resource="daemonsets""#);
    let counters = metrics.lines().filter(|line| line.starts_with("apiserver_request_total{")).filter(is_ours);
    let counts = counters.filter(|line| !line.contains(r#"verb="WATCH""#)).filter_map(|line| line.rsplit(' ').next());
    counts.map(|count| count.parse::<f64>().expect("a number")).sum()
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn ten_thousand_claims_cost_in_proportion_and_cause_no_request_while_nothing_changes() {
    let scenario = Scenario::alone("scale").with_policy();
    let (name, bulk) = (scenario.name.as_str(), Bulk::start());
    let claims = format!("/api/v1/namespaces/{name}/persistentvolumeclaims");
    let node_uid = kubectl("get node node-a -o jsonpath={.metadata.uid}").run();
    let claim = |n: usize| {
        let annotations =
            json!({"larder.dev/policy": name, "volume.kubernetes.io/storage-provisioner": "csi.larder.dev"});
        let spec = json!({
            "volumeName": format!("{name}-{n}"), "storageClassName": "", "accessModes": ["ReadWriteOnce"],
            "resources": {"requests": {"storage": "1Gi"}},
        });
        (claims.clone(), json!({"metadata": {"name": format!("claim-{n}"), "annotations": annotations}, "spec": spec}))
    };
    let volume = |n: usize| {
        let owner = json!({
            "node": "node-a", "nodeUid": node_uid, "pool": name, "stagingPath": "/none", "mayBeDirty": n.is_multiple_of(2),
            "wishes": {"annotations": {"larder.dev/policy": name}},
        });
        let spec = json!({
            "origin": {"directory": {"path": "/mnt/shared"}}, "capacityBytes": 1 << 30, "state": "Ready", "generation": 1,
            "claim": {"namespace": name, "name": format!("claim-{n}")}, "owner": owner,
        });
        let metadata = json!({"name": format!("{name}-{n}")});
        let record =
            json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CachedVolume", "metadata": metadata, "spec": spec});
        (VOLUMES.to_owned(), record)
    };

    let processes = [running("operator", "operator"), running("controller", "controller")];
    let usage = || processes.each_ref().map(Container::usage);
    let (mut made, mut costs, start) = (0, Vec::new(), usage());
    for count in COUNTS {
        bulk.each("POST", made..count, claim);
        bulk.each("POST", made..count, volume);
        made = count;
        patiently(kubectl(&format!("wait --for jsonpath={{.status.volumes}}={count} cachepolicy/{name}"))).run();
        let edited = Instant::now();
        scenario.kubectl(&format!("label pvc claim-{} edited=yes", count - 1)).run();
        let copied = format!("get cachedvolume {name}-{} -o jsonpath={{.spec.owner.wishes.labels.edited}}", count - 1);
        eventually("an edit is passed on", || kubectl(&copied).run(), |label| label == "yes");
        let edit_time = edited.elapsed();

        let (requests_before, before) = (requests(), usage());
        std::thread::sleep(IDLE);
        let (after, idle_requests) = (usage(), requests() - requests_before);
        let cost = [0, 1].map(|it| Cost {
            cpu_seconds: before[it].cpu_seconds - start[it].cpu_seconds,
            mib: after[it].mib,
            idle_percent: (after[it].cpu_seconds - before[it].cpu_seconds) / IDLE.as_secs_f64() * 100.0,
        });
        println!("{count} claims: operator {:.2?}, controller {:.2?}", cost[0], cost[1]);
        println!("{count} claims: {idle_requests} requests while idle, an edit passed on in {edit_time:.1?}");
        assert_eq!(idle_requests, 0.0);
        costs.push(cost);
    }

    bulk.each("DELETE", 0..made, |n| (format!("{VOLUMES}/{name}-{n}"), json!({})));
    // Kubernetes would take ten minutes to remove its own finalizers.
    bulk.each("DELETE", 0..made, |n| (format!("{claims}/claim-{n}"), json!({})));
    bulk.each("PATCH", 0..made, |n| (format!("{claims}/claim-{n}"), json!({"metadata": {"finalizers": null}})));

    let growth = (COUNTS[2] / COUNTS[0]) as f64;
    for (few, many) in costs[0].into_iter().zip(costs[2]) {
        assert!(many.cpu_seconds <= few.cpu_seconds * growth * 1.5, "{few:?} {many:?}");
        assert!(many.mib <= few.mib * growth && many.idle_percent < 5.0, "{few:?} {many:?}");
    }
}
