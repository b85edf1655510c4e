//! Crashes, after which the node must have leaked nothing and lost nothing.

use larder_e2e::cluster::{await_policy, kubectl, patiently, system, system_pod, testbed, text};
use larder_e2e::{Format, Node, Scenario, Storage, eventually};

/// What volumes take of a node: loop devices, mounts, and FUSE connections in the engine and in the node plugin.
fn resources(scenario: &Scenario, node: Node) -> [u64; 4] {
    let connections = "find /proc/1/fd -lname */fuse";
    let plugin = system_pod("app.kubernetes.io/component=node", node);
    [
        node.shell("losetup --list --noheadings --output BACK-FILE | grep -E '^/larder-|/volumeDevices/' || true"),
        node.shell("grep -F kubernetes.io /proc/1/mountinfo | grep -F csi || true"),
        scenario.engine(node).exec(connections),
        system(&format!("exec {} -- {connections}", text(&plugin, "/metadata/name"))),
    ]
    .map(|command| command.run().lines().count() as u64)
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn engine_crashes_between_pod_restarts_leak_no_device_mount_or_descriptor() {
    let scenario = Scenario::alone("crashes").with_policy();
    let files = scenario.claim("files", "larder", Format::Ext4).create();
    let disk = scenario.claim("disk", "larder", Format::Block).create();
    let (claims, engine) = ([&files, &disk], scenario.engine(Node::A));
    let idle = resources(&scenario, Node::A);

    let mut written = None;
    for round in 0..3 {
        let pod = scenario.pod(&format!("round-{round}"), Node::A, &claims).start();
        let read = || Some(claims.map(|claim| pod.read(claim)));
        assert!(written.is_none() || read() == written, "the data outlived the last pod");
        written = Some(claims.map(|claim| pod.write(claim)));
        let busy = resources(&scenario, Node::A);
        assert!(busy.iter().zip(idle).all(|(busy, idle)| *busy > idle), "{busy:?} counts more than {idle:?}");

        engine.restart_with("SIGKILL");
        assert_eq!(read(), written, "the pod's volumes outlived the engine");
        assert_eq!(resources(&scenario, Node::A), busy);

        // Now the pod goes while the engine is away.
        std::thread::scope(|threads| {
            threads.spawn(|| engine.restart_with("SIGKILL"));
            pod.delete();
        });
        eventually("the node is as it was", || resources(&scenario, Node::A), |now| *now == idle);
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn flushed_data_is_there_when_a_killed_node_comes_back() {
    let scenario = Scenario::alone("reboot").with_policy();
    let class = scenario.class(Storage::Local, Format::Ext4, &[]);
    let files = scenario.claim("files", &class, Format::Ext4).create();
    let disk = scenario.claim("disk", &class, Format::Block).create();
    let claims = [&files, &disk];
    let pod = scenario.pod("user", Node::B, &claims).start();
    let written = claims.map(|claim| pod.write(claim));

    testbed("kill node-b").run();
    testbed("start node-b").run();

    let _running = eventually("the pod runs again", || pod.exec("true").attempt(), Result::is_ok);
    assert_eq!(claims.map(|claim| pod.read(claim)), written);
    assert_eq!(files.pool(), scenario.name);
    await_policy(&scenario.name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn after_the_engine_and_the_keeper_died_together_a_new_pod_gets_its_volumes_back() {
    let scenario = Scenario::alone("both-die").with_policy();
    let xfs = scenario.class(Storage::Local, Format::Xfs, &[]);
    let claims = [("ext4", "larder", Format::Ext4), ("xfs", &xfs, Format::Xfs), ("disk", "larder", Format::Block)]
        .map(|(name, class, format)| scenario.claim(name, class, format).create());
    let claims = claims.each_ref();
    let idle = resources(&scenario, Node::A);
    let old = scenario.pod("old", Node::A, &claims).start();
    let written = claims.map(|claim| old.write(claim));

    let pods = [scenario.engine(Node::A).pod(), system_pod("app.kubernetes.io/component=node", Node::A)];
    let [engine, plugin] =
        pods.map(|pod| text(&pod, "/status/containerStatuses/0/containerID").replace("containerd://", ""));
    let signal = |name: &str, container: &str| format!("ctr --namespace k8s.io tasks kill --signal {name} {container}");
    // The engine is stopped first, so that it can't hand its descriptors to the next keeper.
    Node::A.shell(&[signal("STOP", &engine), signal("KILL", &plugin), signal("KILL", &engine)].join("\n")).run();
    for claim in claims {
        scenario.warning(&claim.name, "VolumeFault");
        old.shell(&format!("dd if=/dev/zero of={} bs=4k count=1 oflag=direct conv=notrunc", claim.file())).refused();
    }

    // The new pod comes before the old one goes, so the kubelet never unstages.
    let new = scenario.pod("new", Node::A, &claims).create();
    scenario.warning("new", "FailedMount");
    old.delete();
    new.await_ready();
    assert_eq!(claims.map(|claim| new.read(claim)), written);
    new.delete();
    eventually("the node is as it was", || resources(&scenario, Node::A), |now| *now == idle);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_dead_nodes_volume_moves_only_once_it_is_declared_out_of_service() {
    const TAINT: &str = "node.kubernetes.io/out-of-service=nodeshutdown:NoExecute";
    let scenario = Scenario::alone("takeover").with_policy();
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let claim = scenario.claim("data", &class, Format::Ext4).create();
    let controller = system("get pods --selector app.kubernetes.io/component=controller -o json").json();
    let survivor = Node::named(text(&controller, "/items/0/spec/nodeName"));
    let lost = if survivor == Node::A { Node::B } else { Node::A };
    let first = scenario.pod("first", lost, &[&claim]).start().write(&claim);

    testbed(&format!("kill {lost}")).run();
    let heir = scenario.pod("heir", survivor, &[&claim]).create();
    assert!(scenario.warning("heir", "FailedMount").contains("out-of-service"));
    kubectl(&format!("taint node {lost} {TAINT}")).run();
    heir.await_ready();
    scenario.warning("data", "OwnerReplaced");
    assert_eq!(heir.read(&claim), first);
    let second = heir.write(&claim);

    patiently(scenario.kubectl("wait --for delete pod/first")).run();
    kubectl(&format!("taint node {lost} {TAINT}-")).run();
    testbed(&format!("start {lost}")).run();
    heir.delete();
    assert_eq!(scenario.pod("back", lost, &[&claim]).start().read(&claim), second);
    await_policy(&scenario.name);
}
