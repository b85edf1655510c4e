//! The CSI project's own conformance suite, against the controller and the node plugin in their pods.

use std::collections::BTreeMap;

use larder_e2e::cluster::{system, text};
use larder_e2e::{MIB, Node, Scenario};
use serde_json::Value;

/// What csi-sanity says when it skips a case, and why that is right for Larder. Any other skip fails the test.
const SKIPS: &[(&[&str], &str)] = &[
    (
        &["ControllerPublishVolume", "ControllerUnpublishVolume", "Controller Publish"],
        "there is no attach step: a node takes a volume when it stages it",
    ),
    (
        &["ListVolumes", "ListSnapshots", "GetSnapshot"],
        "CachedVolumes and CachedSnapshots are listed through Kubernetes",
    ),
    (&["GetCapacity"], "volumes are thin, so no figure would be a promise"),
    (&["Modify"], "a volume has no mutable attributes: its cache is chosen by an annotation"),
    (&["GroupControllerService", "VolumeGroupSnapshots"], "volumes are snapshotted one at a time"),
    (&["ControllerGetVolumeHealth", "ControllerListVolumeHealth"], "only the node that has a volume knows its health"),
    (&["NodeGetStorageHealth"], "a pool's health is in its policy's status and its claims' Events"),
    (&["SNAPSHOT_ACCESSIBILITY_CONSTRAINTS"], "a snapshot is wherever its volume is, so it can't be placed"),
];

/// Runs the suite on the controller's node, where both sockets are, and returns its report of each case.
fn run_suite(scenario: &Scenario, access: &str) -> Vec<Value> {
    let controller = system("get pods --selector app.kubernetes.io/component=controller -o json").json();
    let node = Node::named(text(&controller, "/items/0/spec/nodeName"));
    let script = format!(
        r#"cd /var/lib/kubelet
        mkdir {name} && cd {name}
        ln -s ../pods/{uid}/volumes/*empty-dir/*/csi.sock controller.sock
        echo '{{path: /mnt/shared, shared: "true"}}' >parameters.yaml
        csi-sanity --csi.endpoint /var/lib/kubelet/plugins/csi.larder.dev/csi.sock \
            --csi.controllerendpoint "$PWD/controller.sock" --csi.stagingdir "$PWD/staging" --csi.mountdir "$PWD/mount" \
            --csi.testvolumeparameters parameters.yaml --csi.testvolumeaccesstype {access} \
            --csi.testvolumesize {size} --csi.testvolumeexpandsize {grown} \
            --ginkgo.json-report report.json >/var/log/{name}.log 2>&1 || true
        cat report.json"#,
        name = scenario.name,
        uid = text(&controller, "/items/0/metadata/uid"),
        size = 64 * MIB,
        grown = 128 * MIB,
    );
    let mut report = node.shell(&script).json();
    serde_json::from_value(report[0]["SpecReports"].take()).expect("the report lists its cases")
}

fn passes(access: &str) {
    let scenario = Scenario::new(&format!("sanity-{access}"));
    let (mut passed, mut skipped, mut failures) = (0, BTreeMap::<&str, u32>::new(), Vec::new());
    for case in run_suite(&scenario, access).iter().filter(|case| case["LeafNodeType"] == "It") {
        let (state, message) = (text(case, "/State"), text(case, "/Failure/Message"));
        let excuse = SKIPS.iter().find(|(words, _)| words.iter().any(|word| message.contains(word)));
        match (state, excuse) {
            ("passed", _) => passed += 1,
            ("skipped", Some((_, reason))) => *skipped.entry(reason).or_default() += 1,
            ("pending", _) => *skipped.entry("csi-sanity itself marks the case as pending").or_default() += 1,
            _ => failures
                .push(format!("{state}: {} {}: {message}", case["ContainerHierarchyTexts"], case["LeafNodeText"])),
        }
    }
    println!("csi-sanity on {access} volumes: {passed} cases pass");
    for (reason, count) in skipped {
        println!("  {count} left out: {reason}");
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(passed > 0);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn csi_sanity_passes_on_filesystem_volumes() {
    passes("mount");
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn csi_sanity_passes_on_block_volumes() {
    passes("block");
}
