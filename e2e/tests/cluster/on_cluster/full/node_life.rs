//! Drains, shutdowns, restarts of the kubelet, and pods that are short of memory.

use larder_e2e::cluster::{await_policy, kubectl, patiently, system, testbed};
use larder_e2e::{Container, Format, LAST_WORDS, Load, MIB, Node, Scenario, Storage, eventually};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_drain_ends_while_the_application_writes_in_its_sigterm_handler_and_all_of_that_moves_on() {
    let scenario = Scenario::alone("drain-node").with_any_mode();
    let (other, drained) = Node::expendable_and_other();
    let claims = scenario.claims_in_each_mode(Storage::Shared);
    let pod = scenario.pod("user", drained, &claims.each_ref()).script(LAST_WORDS).start();

    let written = Load::run(&pod, &claims.each_ref(), |load| {
        let drain = format!("drain {drained} --ignore-daemonsets --delete-emptydir-data --force");
        load.until_the_end("the node is drained", || drop(patiently(kubectl(&drain)).run()));
    });

    let heir = scenario.pod("heir", other, &claims.each_ref()).start();
    assert_eq!(claims.each_ref().map(|claim| heir.read_mib(claim, Load::MIB)), *written);
    kubectl(&format!("uncordon {drained}")).run();
    patiently(system("wait --for condition=Available deployments --all")).run();
}

/// Without the kubelet's graceful shutdown, a service manager stops the kubelet and then every container at once.
#[test]
#[ignore = "needs root: runs on a cluster"]
fn an_application_can_finish_when_every_container_of_its_node_is_told_to_stop_at_once() {
    let scenario = Scenario::alone("shutdown").with_any_mode();
    let (node, _) = Node::expendable_and_other();
    let claims = scenario.claims_in_each_mode(Storage::Local);
    let farewell = |claim: &larder_e2e::Claim<'_>| format!("dd if=/tmp/last of={} conv=notrunc,fsync; ", claim.file());
    let writes: String = claims.iter().map(farewell).collect();
    let script =
        format!("head -c 1M /dev/urandom >/tmp/last; trap 'sleep 5; {writes} exit' TERM; sleep infinity & wait");
    let pod = scenario.pod("user", node, &claims.each_ref()).script(&script).start();
    let last = pod.digest("cat /tmp/last");
    let id = "get pod user -o jsonpath={.status.containerStatuses[0].containerID}";
    let application = scenario.kubectl(id).run().replace("containerd://", "");
    let larder = [scenario.engine(node).container(), node.plugin(), node.keeper()].each_ref().map(Container::id);

    let tasks = "ctr --namespace k8s.io tasks";
    let all = format!("{} {application}", larder.join(" "));
    node.shell(&format!("kill -STOP $(</run/node/kubelet.pid); for id in {all}; do {tasks} kill $id & done; wait"))
        .run();
    let running = || node.shell(&format!("{tasks} list | grep RUNNING")).run();
    eventually("the application has ended", running, |running| !running.contains(&application));
    testbed(&format!("kill {node}")).run();
    testbed(&format!("start {node}")).run();

    let _running = eventually("the pod runs again", || pod.exec("true").attempt(), Result::is_ok);
    for claim in &claims {
        assert_eq!(pod.read_mib(claim, 1), last, "{}", claim.name);
    }
    await_policy(&scenario.name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_volume_that_a_restarted_kubelet_has_forgotten_is_let_go() {
    let scenario = Scenario::alone("forgotten").with_policy();
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let claim = scenario.claim("data", &class, Format::Ext4).create();
    let pod = scenario.pod("first", Node::A, &[&claim]).start();
    let written = pod.write(&claim);

    // A process whose working directory is there keeps the kubelet's unstage from succeeding.
    let staging = claim.record()["spec"]["owner"]["stagingPath"].take();
    let squatter = Node::A.shell(&format!("cd {staging}; setsid sleep 600 </dev/null &>/dev/null & echo $!")).number();
    pod.delete();
    let kubelet = || Node::A.shell("cat /run/node/kubelet.pid").number();
    let old = kubelet();
    Node::A.shell(&format!("kill -KILL {old} {squatter}")).run();
    eventually("the kubelet has restarted", kubelet, |new| *new != old);

    claim.await_unstaged();
    assert_eq!(scenario.pod("heir", Node::B, &[&claim]).start().read(&claim), written);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_writer_of_ten_times_its_memory_limit_finishes() {
    const LIMIT_MIB: u64 = 48;
    let policy = json!({"claimLimits": {"allowWriteBack": true}});
    let scenario = Scenario::alone("memory").with_policy_spec(policy);
    let claims =
        [("through", Format::Ext4, "WriteThrough"), ("back", Format::Xfs, "WriteBack")].map(|(name, format, mode)| {
            let claim = scenario.claim(name, &scenario.class(Storage::Local, format, &[]), format).size(1024 * MIB);
            claim.also("larder.dev/l1-mode", mode).also("larder.dev/l2-mode", mode).create()
        });
    let pod = scenario.pod("writer", Node::A, &claims.each_ref()).memory_limit(LIMIT_MIB * MIB).start();
    let limit = "cd /sys/fs/cgroup; cat memory.max 2>/dev/null || cat memory/memory.limit_in_bytes";
    assert_eq!(pod.shell(limit).number(), LIMIT_MIB * MIB);

    for claim in &claims {
        let written = pod.digest(&format!("head -c {}M /dev/urandom | tee {}", LIMIT_MIB * 10, claim.file()));
        assert_eq!(pod.read_mib(claim, LIMIT_MIB * 10), written);
    }
}
