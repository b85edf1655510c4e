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
    let mount = scenario.kubectl("get pod db -o jsonpath={.spec.containers[0].volumeMounts[0].mountPath}").run();
    pod.exec("sh -ec")
        .arg(format!("cd {mount}; echo kept >note; sync note; dd if=note of=/dev/null iflag=direct"))
        .run();

    let row = || kubectl("get --no-headers cachedvolume").arg(claim.volume()).run();
    eventually("the volume shows its policy and mode", row, |row| {
        row.contains(" fast ") && row.contains("WriteThrough")
    });
    let hits = || claim.record()["status"]["statistics"]["hitPercent"].as_u64();
    eventually("the volume shows hits", hits, |hits| *hits > Some(0));

    apply("snapshot.yaml");
    apply("clone.yaml");
    let node = scenario.kubectl("get pod db -o jsonpath={.spec.nodeName}").run();
    let clone = Claim::named(&scenario, "db-clone", Format::Ext4);
    let reader = scenario.pod("reader", Node::named(&node), &[&clone]).start();
    assert_eq!(reader.exec(&format!("cat {}/note", clone.path())).run(), "kept");

    apply("shared-class.yaml");
    let path = kubectl("get storageclass larder-shared -o jsonpath={.parameters.path}").run();
    Node::A.shell(&format!("mkdir -p {path}")).run();
    let shared =
        scenario.claim("shared", "larder-shared", Format::Ext4).annotation("larder.dev/policy", "fast").create();
    let pod = scenario.pod("shared", Node::B, &[&shared]).start();
    assert_eq!(pod.write(&shared), pod.read(&shared));
}
