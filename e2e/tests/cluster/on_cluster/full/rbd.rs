//! `origin: rbd`, from pods, on a Ceph with cephx on.

use larder_e2e::ceph::{admin, key_of, write_secret};
use larder_e2e::cluster::{await_policy, example, kubectl, patiently, system, testbed, text};
use larder_e2e::{Claim, Format, Load, MIB, Node, OUT_OF_SERVICE, Pod, Scenario, eventually, hoarding};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_dirty_volume_is_copied_grown_moved_and_deleted_before_its_copies() {
    let scenario = Scenario::new("rbd").with_policy_spec(hoarding()).with_ceph();
    let class = scenario.rbd_class("xfs", json!({"csi.storage.k8s.io/fstype": "xfs"}));
    let claim = |name: &str| scenario.claim(name, &class, Format::Xfs);
    let source = claim("source").create();
    let pod = scenario.pod("first", Node::A, &[&source]).start();
    let while_mounted = pod.hoard(&source, Node::A);
    source.snapshot("mounted");
    source.request(400 * MIB);
    eventually("the filesystem has grown", || pod.size_of(&source), |size| *size > Format::Xfs.size());

    let before_the_move = pod.write(&source);
    let clone = claim("clone").size(400 * MIB).cloning(&source).create();
    pod.delete();
    let pod = scenario.pod("away", Node::B, &[&source, &clone]).start();
    assert_eq!([pod.read(&source), pod.read(&clone)], [before_the_move.clone(), before_the_move.clone()]);
    let elsewhere = pod.write(&source);
    pod.delete();
    let pod = scenario.pod("back", Node::A, &[&source]).start();
    assert_eq!(pod.read(&source), elsewhere);
    pod.delete();

    let volume = source.volume();
    source.delete();
    for node in [Node::A, Node::B] {
        assert!(!node.shell("ls /var/lib/larder/ceph").run().contains(&volume), "no key stays behind");
    }
    let restored = claim("restored").restoring("mounted").create();
    let pod = scenario.pod("heir", Node::A, &[&restored, &clone]).start();
    patiently(scenario.kubectl("delete volumesnapshot mounted")).run();
    assert_eq!([pod.read(&restored), pod.read(&clone)], [while_mounted, before_the_move]);
    pod.delete();
    restored.delete();
    clone.delete();
    eventually("Ceph keeps nothing", || scenario.ceph_objects(), Vec::is_empty);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn six_clones_of_a_golden_snapshot_make_the_osd_serve_it_once_and_ride_out_the_osd_and_a_drain() {
    const PARENT_MIB: u64 = 32;
    let scenario = Scenario::alone("rbd-golden").with_policy().with_ceph();
    let (node, other) = Node::expendable_and_other();
    let (golden, parent) = scenario.golden_snapshot(PARENT_MIB);
    let class = scenario.rbd_class("golden", json!({"goldenImage": golden}));
    let claim = |number: u32| scenario.claim(&format!("clone-{number}"), &class, Format::Block).create();
    let served = || testbed("ceph served").number() as f64 / (PARENT_MIB * MIB) as f64;
    let all_read_the_parent = |pod: &Pod<'_>, clones: &[&Claim<'_>]| {
        std::thread::scope(|threads| {
            for clone in clones {
                threads.spawn(|| assert_eq!(pod.read_mib(clone, PARENT_MIB), parent, "{}", clone.name));
            }
        });
    };

    let (before, clones) = (served(), [1, 2, 3, 4, 5, 6].map(claim));
    let six = scenario.pod("six", node, &clones.each_ref()).start();
    all_read_the_parent(&six, &clones.each_ref());
    println!("six clones made the OSD serve {:.3} times their parent", served() - before);
    scenario.engine(node).container().restart_with("SIGKILL");
    let seventh = claim(7);
    all_read_the_parent(&scenario.pod("seventh", node, &[&seventh]).start(), &[&seventh]);
    let total = served() - before;
    println!("with a restart and a seventh, {total:.3} times");
    assert!((1.0..=1.15).contains(&total));

    let written = Load::run(&six, &[&clones[0]], |load| {
        load.during("the OSD is killed and started again", || {
            testbed("ceph stop-osd").run();
            std::thread::sleep(std::time::Duration::from_secs(5));
            testbed("ceph start-osd").run();
        });
    });
    all_read_the_parent(&six, &[&clones[1]]);
    patiently(kubectl(&format!("drain {node} --ignore-daemonsets --delete-emptydir-data --force"))).run();
    kubectl(&format!("uncordon {node}")).run();
    assert_eq!(scenario.pod("heir", other, &[&clones[0]]).start().read_mib(&clones[0], Load::MIB), written[0]);
    assert_eq!(scenario.exported(&clones[0].volume(), Load::MIB), written[0]);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_frozen_owner_that_wakes_after_its_volumes_have_moved_can_write_nothing() {
    let scenario = Scenario::alone("rbd-frozen").with_policy_spec(hoarding()).with_ceph();
    let (node, other) = Node::expendable_and_other();
    let class = scenario.rbd_class("plain", json!({}));
    let claim = |name: &str| scenario.claim(name, &class, Format::Block);
    let (dirty, clean) = (claim("dirty").create(), claim("clean").also("larder.dev/l2-mode", "WriteThrough").create());
    let claims = [&dirty, &clean];
    let first = scenario.pod("first", node, &claims).start();
    first.hoard(&dirty, node);
    let flushed = first.write(&clean);
    let devices = claims.map(|claim| text(&scenario.engine(node).stats_of(claim), "/address").to_owned());

    let [engine, plugin] = [scenario.engine(node).container().id(), node.plugin().id()];
    let signal = |signal: &str, id: &str| format!("ctr --namespace k8s.io tasks kill --all --signal {signal} {id}");
    let kubelet = |signal: &str| format!("kill -{signal} $(</run/node/kubelet.pid)");
    node.shell(&[kubelet("STOP"), signal("STOP", &engine), signal("STOP", &plugin)].join("; ")).run();
    kubectl(&format!("taint node {node} {OUT_OF_SERVICE}")).run();
    let heir = scenario.pod("heir", other, &claims).create();
    dirty.accept_loss();
    heir.await_ready();
    assert_eq!(heir.read(&clean), flushed);
    let newer = claims.map(|claim| heir.write(claim));
    heir.delete();
    claims.iter().for_each(|claim| claim.await_unstaged());

    // Only the engine wakes, so nothing but Ceph tells it that its time is over.
    node.shell(&signal("CONT", &engine)).run();
    node.shell(&format!("dd if=/dev/zero of={} bs=1M count=1 oflag=direct", devices[1])).refused();
    let state = format!("/var/lib/larder/pools/{}", scenario.name);
    let flush = format!("timeout 5 larder flush {} --state-dir {state}", dirty.volume());
    let larder = |words: &str| node.shell(&format!("ctr --namespace k8s.io tasks exec --exec-id t$$ {engine} {words}"));
    larder(&flush).refused();
    assert!(larder(&format!("larder stats --json --state-dir {state}")).run().contains("\"destageError\": \""));
    assert_eq!(claims.map(|claim| scenario.exported(&claim.volume(), Pod::DATA / MIB)), newer);

    kubectl(&format!("taint node {node} {OUT_OF_SERVICE}-")).run();
    node.shell(&[signal("CONT", &plugin), kubelet("CONT")].join("; ")).run();
    patiently(scenario.kubectl("wait --for delete pod/first")).run();
    await_policy(&scenario.name);
    let back = scenario.pod("back", node, &claims).start();
    assert_eq!(claims.map(|claim| back.read(claim)), newer);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn wrong_credentials_give_an_event_leave_nothing_and_show_no_key() {
    let scenario = Scenario::alone("rbd-wrong").with_policy().with_ceph();
    let wrong_key = admin("ceph-authtool --gen-print-key").run();
    let fails = |name: &str, parameters, cause: &str| {
        let claim = scenario.claim(name, &scenario.rbd_class(name, parameters), Format::Block).create();
        let pod = scenario.pod(name, Node::A, &[&claim]).create();
        eventually(cause, || scenario.warning(name, "ProvisioningFailed"), |said| said.contains(cause));
        pod.delete();
        patiently(scenario.kubectl("delete pvc").arg(name)).run();
    };
    fails("unlisted", json!({"secret": "other"}), "cephSecrets");
    fails("no-pool", json!({"pool": "absent"}), "pool absent does not exist");
    fails("read-only", json!({"pool": "golden"}), "does not allow this user");
    fails("no-golden", json!({"goldenImage": "golden/absent@v1"}), "golden/absent@v1 does not exist");
    write_secret(&[("userKey", &wrong_key)]);
    fails("wrong-key", json!({}), "cannot log in to Ceph as client.larder");
    assert_eq!(scenario.ceph_objects(), [""; 0]);

    write_secret(&[]);
    scenario.kubectl("apply --filename").arg(example("rbd-class.yaml")).run();
    let claim = scenario.claim("right", "larder-rbd", Format::Ext4).create();
    let pod = scenario.pod("right", Node::A, &[&claim]).start();
    assert_eq!(pod.write(&claim), pod.read(&claim));
    let shown = [
        system("logs --selector app.kubernetes.io/name=larder --all-containers --tail -1").run(),
        kubectl("get --all-namespaces -o json events,cachedvolumes,pv").run(),
        Node::A.shell(&format!("ps -eo args; cat /var/lib/larder/pools/{}/volumes/*", scenario.name)).run(),
    ]
    .concat();
    assert!(shown.contains("client.larder"));
    assert!([wrong_key, key_of("larder"), key_of("reader")].iter().all(|key| !shown.contains(key)));
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn dirty_data_outlives_a_reboot_and_a_new_key_and_a_lost_nodes_volume_can_be_copied_and_deleted() {
    let scenario = Scenario::alone("rbd-reboot").with_policy_spec(hoarding()).with_ceph();
    let (node, other) = Node::expendable_and_other();
    let class = scenario.rbd_class("plain", json!({}));
    let claim = |name: &str| scenario.claim(name, &class, Format::Block);
    let (dirty, clean) = (claim("dirty").create(), claim("clean").also("larder.dev/l2-mode", "WriteThrough").create());
    let pod = scenario.pod("first", node, &[&dirty, &clean]).start();
    let written = [pod.hoard(&dirty, node), pod.write(&clean)];

    testbed(&format!("kill {node}")).run();
    let new_key = r"s|key = .*|key = $(ceph-authtool --gen-print-key)|";
    admin(&format!("ceph auth get client.larder | sed \"{new_key}\" | ceph auth import -i -")).run();
    write_secret(&[]);
    testbed(&format!("start {node}")).run();
    let _running = eventually("the pod runs again", || pod.exec("true").attempt(), Result::is_ok);
    assert_eq!([pod.read(&dirty), pod.read(&clean)], written);

    node.lose();
    patiently(scenario.kubectl("wait --for delete pod/first")).run();
    let copy = claim("copy").cloning(&clean).create();
    let heir = scenario.pod("heir", other, &[&copy]).start();
    assert_eq!(heir.read(&copy), written[1]);
    heir.delete();
    [dirty, clean, copy].into_iter().for_each(Claim::delete);
    eventually("Ceph keeps nothing", || scenario.ceph_objects(), Vec::is_empty);
    node.bring_back();
    await_policy(&scenario.name);
    eventually("the node keeps no key", || node.shell("ls /var/lib/larder/ceph").run(), String::is_empty);
}
