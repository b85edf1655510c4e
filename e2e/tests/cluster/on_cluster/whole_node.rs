//! Crashes, after which the node must have leaked nothing and lost nothing.

use larder_e2e::cluster::{await_policy, kubectl, patiently, system, testbed, text};
use larder_e2e::{Format, Node, OUT_OF_SERVICE, Pod, Scenario, Storage, eventually};

/// What volumes take of a node: loop devices, mounts, and FUSE connections in the engine and in the keeper.
fn resources(scenario: &Scenario, node: Node) -> [u64; 4] {
    let connections = "find fd -lname '*/fuse'";
    [
        node.shell("losetup --list --noheadings --output BACK-FILE | grep -E '^/larder-|/volumeDevices/' || true"),
        node.shell("grep -F kubernetes.io /proc/1/mountinfo | grep -F csi || true"),
        scenario.engine(node).container().in_proc(connections),
        node.keeper().in_proc(connections),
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

        engine.container().restart_with("SIGKILL");
        assert_eq!(read(), written, "the pod's volumes outlived the engine");
        assert_eq!(resources(&scenario, Node::A), busy);

        // Now the pod goes while the engine is away.
        std::thread::scope(|threads| {
            threads.spawn(|| engine.container().restart_with("SIGKILL"));
            pod.delete();
        });
        eventually("the node is as it was", || resources(&scenario, Node::A), |now| *now == idle);
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn flushed_data_is_there_and_parents_are_warm_when_a_killed_node_comes_back() {
    let scenario = Scenario::alone("reboot").with_policy();
    let class = scenario.class(Storage::Local, Format::Ext4, &[]);
    let files = scenario.claim("files", &class, Format::Ext4).create();
    let disk = scenario.claim("disk", &class, Format::Block).create();
    let claims = [&files, &disk];
    let pod = scenario.pod("user", Node::B, &claims).start();
    pod.write_mib(&disk, 9);
    let written = claims.map(|claim| pod.write(claim));
    let clone = scenario.claim("clone", &class, Format::Block).cloning(&disk).create();
    let reader = scenario.pod("reader", Node::B, &[&clone]).start();
    assert_eq!(reader.read(&clone), written[1]);
    // The parents' part of the index is saved every ten seconds if it has changed. One more line makes sure that it has.
    let index = format!("/var/lib/larder/cache/{}/index", scenario.name);
    let saved = || Node::B.shell(&format!("stat --format %y {index}")).run();
    let before = saved();
    reader.shell(&format!("dd if={} of=/dev/null bs=1M skip=8 count=1 iflag=direct", clone.path())).run();
    eventually("the index is saved", saved, |now| *now != before);

    testbed("kill node-b").run();
    testbed("start node-b").run();

    let _running = eventually("the pod runs again", || pod.exec("true").attempt(), Result::is_ok);
    assert_eq!(claims.map(|claim| pod.read(claim)), written);
    assert_eq!(files.pool(), scenario.name);
    let _running = eventually("the reader runs again", || reader.exec("true").attempt(), Result::is_ok);
    assert_eq!(reader.read(&clone), written[1]);
    assert!(scenario.engine(Node::B).stats_of(&clone)["parentHitBytes"].as_u64() >= Some(Pod::DATA));
    await_policy(&scenario.name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn after_the_engine_and_the_keeper_died_together_a_new_pod_gets_its_volumes_back() {
    let scenario = Scenario::alone("both-die").with_any_mode();
    let claims = scenario.claims_in_each_mode(Storage::Local);
    let claims = claims.each_ref();
    let idle = resources(&scenario, Node::A);
    let old = scenario.pod("old", Node::A, &claims).start();
    let written = claims.map(|claim| old.write(claim));

    let (engine, keeper) = (scenario.engine(Node::A).container(), Node::A.keeper());
    // The engine is stopped first, so that it can't hand its descriptors to the next keeper.
    Node::A.signal(&[(&engine, "STOP"), (&keeper, "KILL"), (&engine, "KILL")]);
    for claim in claims {
        scenario.warning(&claim.name, "VolumeFault");
        old.shell(&format!("dd if=/dev/zero of={} bs=4k count=1 oflag=direct conv=notrunc", claim.file())).refused();
    }

    let health = "get pod old -o jsonpath={.status.volumeHealth[*].healthConditions[*].status}";
    let all_abnormal = |health: &String| *health == ["Inaccessible"; 3].join(" ");
    eventually("the kubelet reports it", || scenario.kubectl(health).run(), all_abnormal);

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
    kubectl(&format!("taint node {lost} {OUT_OF_SERVICE}")).run();
    heir.await_ready();
    scenario.warning("data", "OwnerReplaced");
    assert_eq!(heir.read(&claim), first);
    let second = heir.write(&claim);

    patiently(scenario.kubectl("wait --for delete pod/first")).run();
    kubectl(&format!("taint node {lost} {OUT_OF_SERVICE}-")).run();
    testbed(&format!("start {lost}")).run();
    heir.delete();
    assert_eq!(scenario.pod("back", lost, &[&claim]).start().read(&claim), second);
    await_policy(&scenario.name);
}
