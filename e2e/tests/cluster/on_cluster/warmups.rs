//! Filling a snapshot's parent before it has a clone.

use larder_e2e::cluster::{await_policy, example, kubectl, testbed};
use larder_e2e::{Format, MIB, Node, Scenario, Storage, eventually};

const PARENT_MIB: u64 = 32;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn after_the_warm_up_of_the_example_clones_on_both_nodes_leave_the_origin_alone() {
    let scenario = Scenario::alone("warmup");
    kubectl("apply --filename").arg(example("policy.yaml")).run();
    let class = scenario.class(Storage::Slow, Format::Block, &[]);
    let claim = |name: &str| scenario.claim(name, &class, Format::Block).size(PARENT_MIB * MIB);
    let golden = claim("golden").uncached().create();
    let parent = scenario.pod("author", Node::B, &[&golden]).start().write_mib(&golden, PARENT_MIB);
    await_policy("fast");
    golden.snapshot("db-snapshot");

    scenario.kubectl("create rolebinding tenant --clusterrole edit --user tenant").run();
    scenario.kubectl("apply --as tenant --filename").arg(example("warmup.yaml")).run();
    let status = scenario.await_warmup("db-snapshot", "Warm");
    assert_eq!(status["progress"], "2/2");
    for node in ["node-a", "node-b"] {
        assert_eq!(status["nodes"][node]["fetchedBytes"], PARENT_MIB * MIB, "{status}");
    }
    let may_write_status = "auth can-i patch cachewarmups.larder.dev --subresource status --as tenant";
    assert!(scenario.kubectl(may_write_status).refused().starts_with("no"));

    let before = testbed("slow-reads").number();
    let clones =
        ["a", "b"].map(|name| claim(name).annotation("larder.dev/policy", "fast").restoring("db-snapshot").create());
    let pods =
        [(&clones[0], Node::A), (&clones[1], Node::B)].map(|(it, node)| scenario.pod(&it.name, node, &[it]).create());
    for (pod, clone) in pods.iter().zip(&clones) {
        pod.await_ready();
        assert_eq!(pod.read_mib(clone, PARENT_MIB), parent);
    }
    let share = (testbed("slow-reads").number() - before) as f64 / (PARENT_MIB * MIB) as f64;
    println!("after a warm-up, clones on two nodes fetched {:.2}% of the parent", share * 100.0);
    assert!(share < 0.05);
    eventually("the warm-up's own volumes are gone", larder_e2e::warmup_volumes, String::is_empty);
}
