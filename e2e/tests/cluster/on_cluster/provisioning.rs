//! Where volumes are made, what they start with, and what is left when they go.

use larder_e2e::cluster::{apply, kubectl, text};
use larder_e2e::{Format, MIB, Node, Pod, Scenario, Storage, eventually};
use serde_json::{Value, json};

fn class_with(scenario: &Scenario, name: &str, parameters: Value) -> String {
    let name = format!("{}-{name}", scenario.name);
    apply(&json!({
        "apiVersion": "storage.k8s.io/v1",
        "kind": "StorageClass",
        "metadata": {"name": name, "labels": {"scenario": scenario.name}},
        "provisioner": "csi.larder.dev",
        "parameters": parameters,
    }))
    .run();
    name
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_bad_class_gives_an_event_that_names_the_cause_and_leaves_no_record() {
    let scenario = Scenario::new("bad-class");
    let cases = [
        ("typo", json!({"polcy": "fast"}), "\"polcy\" is unknown"),
        ("escape", json!({"path": "/mnt/shared/../.."}), "the parameter \"path\""),
        ("unmounted", json!({"path": "/mnt/absent", "shared": "true"}), "/mnt/absent does not exist"),
        ("btrfs", json!({"csi.storage.k8s.io/fstype": "btrfs"}), "use ext4 or xfs"),
    ];
    for (name, parameters, cause) in cases {
        scenario.claim(name, &class_with(&scenario, name, parameters), Format::Ext4).uncached().create();
        let warning = scenario.warning(name, "ProvisioningFailed");
        assert!(warning.contains(cause), "{warning}");
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_pod_follows_its_clone_to_the_node_of_the_source() {
    let scenario = Scenario::new("follow");
    let source = scenario.claim("source", "larder", Format::Ext4).uncached().create();
    let written = scenario.pod("writer", Node::A, &[&source]).start().write(&source);
    let clone = scenario.claim("clone", "larder", Format::Ext4).uncached().cloning(&source).create();

    let other_node =
        json!({"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node-b"]}]});
    let preference = json!([{"weight": 100, "preference": other_node}]);
    apply(&json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "reader", "namespace": scenario.name},
        "spec": {
            "affinity": {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": preference}},
            "containers": [{
                "name": "main",
                "image": "workload:testbed",
                "command": ["bash", "-c", "trap exit TERM; sleep infinity & wait"],
                "volumeMounts": [{"name": "clone", "mountPath": clone.path()}],
            }],
            "volumes": [{"name": "clone", "persistentVolumeClaim": {"claimName": "clone"}}],
        },
    }))
    .run();
    let reader = Pod::named(&scenario, "reader");
    reader.await_ready();
    let claim = scenario.kubectl("get pvc clone -o json").json();
    assert_eq!(text(&claim, "/metadata/annotations/volume.kubernetes.io~1selected-node"), "node-b");
    assert_eq!(reader.read(&clone), written);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_snapshot_holds_writes_that_were_never_synced() {
    let scenario = Scenario::new("unsynced");
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let source = scenario.claim("source", &class, Format::Ext4).uncached().create();
    let writer = scenario.pod("writer", Node::A, &[&source]).start();
    writer.shell(&format!("echo unsynced >{}", source.file())).run();
    source.snapshot("snapshot");

    let restored = scenario.claim("restored", &class, Format::Ext4).uncached().restoring("snapshot").create();
    let reader = scenario.pod("reader", Node::B, &[&restored]).start();
    assert_eq!(reader.exec("cat").arg(restored.file()).run(), "unsynced");
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn copies_of_a_volume_that_no_pod_has_used_are_formatted() {
    let scenario = Scenario::new("blank-copy");
    let class = class_with(&scenario, "at-once", json!({"path": "/mnt/shared", "shared": "true"}));
    let claim = |name: &str| scenario.claim(name, &class, Format::Ext4).uncached();
    let source = claim("source").create();
    source.snapshot("snapshot");

    let copies = [claim("restored").restoring("snapshot").create(), claim("clone").cloning(&source).create()];
    let pod = scenario.pod("user", Node::A, &copies.each_ref()).start();
    for copy in &copies {
        assert_eq!(pod.write(copy), pod.read(copy));
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_record_that_is_older_than_its_data_does_not_get_the_volume_formatted() {
    let scenario = Scenario::new("old-record");
    let claim = scenario.claim("data", "larder", Format::Ext4).uncached().create();
    let pod = scenario.pod("before", Node::A, &[&claim]).start();
    let written = pod.write(&claim);
    pod.delete();
    claim.await_unstaged();

    kubectl(r#"patch cachedvolume --type merge --patch {"spec":{"contents":"Blank"}}"#).arg(claim.volume()).run();
    assert_eq!(scenario.pod("after", Node::A, &[&claim]).start().read(&claim), written);
    assert_eq!(text(&claim.record(), "/spec/contents"), "Used");
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn deleting_a_volume_and_its_snapshot_gives_their_space_back() {
    let scenario = Scenario::new("space");
    let path = format!("/var/lib/larder/{}", scenario.name);
    let class = class_with(&scenario, "own", json!({"path": path}));
    let claim = scenario.claim("data", &class, Format::Block).uncached().create();
    eventually("the claim is bound", || claim.volume(), |volume| !volume.is_empty());
    let node = Node::named(text(&claim.record(), "/spec/origin/directory/node"));
    let used = || node.shell(&format!("du --summarize --block-size 1 {path} | cut -f1")).number();

    let pod = scenario.pod("writer", node, &[&claim]).start();
    pod.write(&claim);
    claim.snapshot("snapshot");
    pod.write(&claim);
    assert!(used() >= 2 * Pod::DATA);
    pod.delete();
    claim.delete();
    eventually("only the snapshot takes space", used, |used| (Pod::DATA..Pod::DATA + MIB).contains(used));
    scenario.kubectl("delete volumesnapshot snapshot").run();
    eventually("nothing takes space", used, |used| *used < MIB);
}
