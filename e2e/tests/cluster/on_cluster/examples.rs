//! The manifests in examples/, as they are.

use larder_e2e::cluster::{await_policy, example, kubectl, repository};
use larder_e2e::{Claim, Format, Node, Pod, Scenario, eventually};

#[test]
#[ignore = "needs root: runs on a cluster"]
fn the_examples_give_a_cached_volume_and_a_clone_of_it() {
    let scenario = Scenario::new("examples");
    let apply = |file: &str| scenario.kubectl("apply --filename").arg(example(file)).run();
    scenario.kubectl("apply --dry-run=server --filename").arg(repository().join("examples")).run();

    apply("policy.yaml");
    await_policy("fast");
    apply("claim.yaml");
    apply("pod.yaml");
    let (pod, claim) = (Pod::named(&scenario, "db"), Claim::named(&scenario, "db", Format::Ext4));
    pod.await_ready();
    let noted = || pod.exec("dd if=/data/starts bs=4k iflag=direct").attempt().unwrap_or_default();
    let starts = eventually("the pod has noted its start", noted, |starts| !starts.is_empty());

    let row = || kubectl("get --no-headers cachedvolume").arg(claim.volume()).run();
    eventually("the volume shows its policy and mode", row, |row| {
        row.contains(" fast ") && row.contains("WriteThrough")
    });
    let hits = || claim.record()["status"]["statistics"]["hitPercent"].as_u64();
    eventually("the volume shows hits", hits, |hits| *hits > Some(0));

    apply("snapshot.yaml");
    apply("clone.yaml");
    let clone = Pod::named(&scenario, "db-clone");
    clone.await_ready();
    assert_eq!(clone.exec("cat /data/starts").run(), starts);

    apply("shared-class.yaml");
    let shared = scenario.claim("shared", "larder-shared", Format::Ext4).annotation("example.com/other", "").create();
    apply("backed-class.yaml");
    let backed = scenario.claim("backed", "larder-backed", Format::Ext4).annotation("example.com/other", "").create();
    let pod = scenario.pod("shared", Node::B, &[&shared, &backed]).start();
    for claim in [&shared, &backed] {
        assert_eq!(pod.write(claim), pod.read(claim));
        assert_eq!(claim.pool(), "fast", "a claim that names no policy gets its class's");
    }
}
