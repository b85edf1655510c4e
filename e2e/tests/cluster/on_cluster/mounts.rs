//! What a pod, a class and a claim may ask of a mount.

use larder_e2e::cluster::kubectl;
use larder_e2e::{Format, Node, Pod, Scenario, Storage, eventually};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn read_only_volumes_can_be_read_and_not_written() {
    let scenario = Scenario::new("read-only").with_policy();
    let class = scenario.class(Storage::Local, Format::Ext4, &[]);
    let files = scenario.claim("files", &class, Format::Ext4).create();
    let disk = scenario.claim("disk", &class, Format::Block).create();
    let claims = [&files, &disk];

    let writer = scenario.pod("writer", Node::A, &claims).start();
    let written = claims.map(|claim| writer.write(claim));
    writer.delete();

    let reader = scenario.pod("reader", Node::A, &claims).read_only().start();
    for claim in claims {
        reader.exec(&format!("dd if=/dev/zero of={} bs=4k count=1 oflag=direct conv=notrunc", claim.file())).refused();
    }
    assert_eq!(claims.map(|claim| reader.read(claim)), written);
    reader.delete();

    let writer = scenario.pod("writer-again", Node::A, &claims).start();
    for claim in claims {
        assert_eq!(writer.write(claim), writer.read(claim));
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_mount_has_the_options_of_its_class_the_group_of_its_pod_and_statistics() {
    let scenario = Scenario::new("options");
    let class = scenario.class(Storage::Local, Format::Ext4, &["noatime", "commit=17"]);
    let claim = scenario.claim("data", &class, Format::Ext4).uncached().create();
    let user = json!({"runAsUser": 1234, "runAsGroup": 1234, "fsGroup": 4321});
    let pod = scenario.pod("user", Node::B, &[&claim]).security_context(user).start();

    let options = pod.exec("findmnt --noheadings --output OPTIONS").arg(claim.path()).run();
    assert!(options.contains("noatime") && options.contains("commit=17"), "{options}");

    pod.write(&claim);
    assert_eq!(pod.exec("stat --format %u:%g").arg(claim.file()).run(), "1234:4321");

    let statistics = || {
        let summary = kubectl("get --raw /api/v1/nodes/node-b/proxy/stats/summary").json();
        let ours = summary["pods"].as_array()?.iter().find(|pod| pod["podRef"]["namespace"] == scenario.name)?;
        let volume = &ours["volume"][0];
        Some((volume["usedBytes"].as_u64()?, volume["capacityBytes"].as_u64()?, volume["inodesUsed"].as_u64()?))
    };
    let size = pod.size_of(&claim);
    eventually("the kubelet reports the data", statistics, |seen| {
        seen.is_some_and(|(used, capacity, inodes)| used >= Pod::DATA && capacity == size && inodes > 0)
    });
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn access_from_many_nodes_is_refused_with_the_modes_that_work() {
    let scenario = Scenario::new("access");
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let claim = |name: &str, format, mode| scenario.claim(name, &class, format).uncached().access_mode(mode).create();

    for (name, format, mode) in [
        ("writers", Format::Ext4, "ReadWriteMany"),
        ("block-writers", Format::Block, "ReadWriteMany"),
        ("readers", Format::Ext4, "ReadOnlyMany"),
    ] {
        let refused = claim(name, format, mode);
        scenario.pod(name, Node::A, &[&refused]).create();
        let warning = scenario.warning(name, "ProvisioningFailed");
        assert!(warning.contains("ReadWriteOnce"), "{warning}");
        assert_eq!(refused.volume(), "");
    }

    let single = claim("single", Format::Ext4, "ReadWriteOncePod");
    let pod = scenario.pod("single", Node::A, &[&single]).start();
    assert_eq!(pod.write(&single), pod.read(&single));
}
