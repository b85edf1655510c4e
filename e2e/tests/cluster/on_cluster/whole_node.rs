//! Crashes, after which the node must have leaked nothing and lost nothing.

use larder_e2e::cluster::{await_policy, system, system_pod, testbed, text};
use larder_e2e::{Format, Node, Scenario, Storage, eventually};

/// What volumes take of a node: loop devices, mounts, and FUSE connections in the engine and in the node plugin.
fn resources(scenario: &Scenario, node: Node) -> [u64; 4] {
    let connections = "find /proc/1/fd -lname /dev/fuse";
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
