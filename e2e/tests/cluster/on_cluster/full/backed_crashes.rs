//! `origin: storageClass` when nodes and the controller are lost.

use larder_e2e::backed::{Disk, await_nothing_behind, behind};
use larder_e2e::cluster::{await_policy, kubectl, patiently, system, testbed};
use larder_e2e::{Format, MIB, Node, Scenario, Storage, eventually, hoarding};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn an_old_owner_replays_nothing_and_trusts_neither_its_lines_nor_its_map() {
    let scenario = Scenario::alone("backed-lost").with_policy_spec(hoarding());
    let class = scenario.backed_class("cached", &scenario.class(Storage::Shared, Format::Block, &[]), Format::Block);
    let claim = |name: &str| scenario.claim(name, &class, Format::Block).size(16 * MIB);
    let (lost, survivor) = Node::expendable_and_other();
    let dirty = claim("dirty").create();
    let first = scenario.pod("first", lost, &[&dirty]).start();
    let parent = first.write(&dirty);
    dirty.snapshot("parent");
    let clone = claim("clone").restoring("parent").also("larder.dev/l2-mode", "WriteThrough").create();
    assert_eq!(scenario.pod("second", lost, &[&clone]).start().read(&clone), parent);
    first.hoard(&dirty, lost);

    lost.lose();
    let heir = scenario.pod("heir", survivor, &[&dirty, &clone]).create();
    dirty.accept_loss();
    heir.await_ready();
    let newer = [&dirty, &clone].map(|claim| heir.write(claim));
    heir.delete();
    [&dirty, &clone].iter().for_each(|claim| claim.await_unstaged());

    patiently(scenario.kubectl("wait --for delete pod/first pod/second")).run();
    lost.bring_back();
    await_policy(&scenario.name);
    let back = scenario.pod("back", lost, &[&dirty, &clone]).start();
    assert_eq!([&dirty, &clone].map(|claim| back.read(claim)), newer);
    assert_eq!([&dirty, &clone].map(|claim| claim.pool() == scenario.name), [true; 2]);
}

/// A static disk can't be fenced by its driver, so only the engine's asking keeps the old log off it.
#[test]
#[ignore = "needs root: runs on a cluster"]
fn an_old_owner_that_can_still_reach_the_disk_leaves_it_alone() {
    let disk = Disk::new("unfenced");
    let scenario = Scenario::alone("backed-unfenced").with_policy_spec(hoarding());
    let (lost, survivor) = Node::expendable_and_other();
    let class = scenario.backed_class("cached", &scenario.offer(&disk, &[lost, survivor], "Block"), Format::Block);
    let claim = scenario.claim("data", &class, Format::Block).create();
    scenario.pod("first", lost, &[&claim]).start().hoard(&claim, lost);

    lost.lose();
    claim.accept_loss();
    let heir = scenario.pod("heir", survivor, &[&claim]).start();
    heir.write(&claim);
    heir.delete();
    claim.await_unstaged();
    let on_disk = || survivor.shell(&format!("dd if={} bs=1M iflag=direct status=none | sha256sum", disk.device)).run();
    let newer = on_disk();

    lost.bring_back();
    eventually("the old log is dropped", || claim.record()["spec"]["abandoned"].take(), |left| left.is_null());
    assert_eq!(on_disk(), newer);
    let loans = || lost.shell("ls /var/lib/larder/loans").run();
    eventually("the old loan is over", loans, String::is_empty);
    await_policy(&scenario.name);
}

/// The backing volume here is a loop device that is made anew, after the engine has started.
#[test]
#[ignore = "needs root: runs on a cluster"]
fn after_a_reboot_dirty_data_and_the_map_find_a_device_that_comes_late_under_another_identity() {
    let scenario = Scenario::alone("backed-reboot").with_policy_spec(hoarding());
    let class = scenario.backed_class("cached", &scenario.class(Storage::Local, Format::Block, &[]), Format::Block);
    let claim = |name: &str| scenario.claim(name, &class, Format::Block).size(16 * MIB);
    let (node, _) = Node::expendable_and_other();
    let dirty = claim("dirty").create();
    let first = scenario.pod("first", node, &[&dirty]).start();
    first.write_mib(&dirty, 16);
    dirty.snapshot("parent");
    let clone = claim("clone").restoring("parent").also("larder.dev/l2-mode", "WriteThrough").create();
    let second = scenario.pod("second", node, &[&clone]).start();
    second.read_mib(&clone, 16);
    second.write(&clone);
    let written = (first.hoard(&dirty, node), second.read_mib(&clone, 16));

    testbed(&format!("kill {node}")).run();
    testbed(&format!("start {node}")).run();
    for pod in [&first, &second] {
        let _running = eventually("the pod runs again", || pod.exec("true").attempt(), Result::is_ok);
    }
    assert_eq!((first.read(&dirty), second.read_mib(&clone, 16)), written);
    assert_eq!(scenario.engine(node).stats_of(&clone)["parents"].as_array().map(Vec::len), Some(1));
    await_policy(&scenario.name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_claim_that_is_deleted_while_the_controller_is_down_leaks_nothing_and_an_adoption_is_undone() {
    let disk = Disk::new("undo");
    let scenario = Scenario::alone("backed-leak");
    let silent = scenario.custom_class("silent", json!({"provisioner": "nobody.example"}));
    let plain = scenario.offer(&disk, &[Node::A], "Block");
    let old = scenario.claim("old", &plain, Format::Block).annotation("larder.dev/hand-to", "adopter").create();
    let user = scenario.pod("user", Node::A, &[&old]).start();
    let written = user.write(&old);
    kubectl(r#"patch pv --patch {"spec":{"persistentVolumeReclaimPolicy":"Delete"}}"#).arg(&disk.name).run();
    let claim = |name: &str, backing: &str| {
        scenario.claim(name, &scenario.backed_class(name, backing, Format::Block), Format::Block)
    };
    let claims = [claim("waiter", &silent).create(), claim("adopter", &plain).also("larder.dev/adopt", "old").create()];
    let [waiter, adopter] = claims.each_ref().map(|claim| {
        scenario.pod(&claim.name, Node::A, &[claim]).create();
        scenario.kubectl("get pvc -o jsonpath=pvc-{.metadata.uid}").arg(&claim.name).run()
    });
    let policy = || kubectl("get pv -o jsonpath={.spec.persistentVolumeReclaimPolicy}").arg(&disk.name).run();
    eventually("there is a claim and a binder", || behind(&waiter), |found| found.len() == 2);
    let going = || scenario.kubectl("get pvc old -o jsonpath={.metadata.deletionTimestamp}").run();
    eventually("the adoption has begun", going, |since| !since.is_empty());
    assert_eq!(policy(), "Retain");

    system("scale deployment/larder-controller --replicas 0").run();
    patiently(system("delete pods --selector app.kubernetes.io/component=controller --grace-period 1")).run();
    patiently(scenario.kubectl("delete pod/user pod/waiter pod/adopter pvc/waiter pvc/adopter")).run();
    patiently(scenario.kubectl("wait --for delete pvc/old")).run();
    system("scale deployment/larder-controller --replicas 1").run();

    patiently(kubectl(&format!("wait --for delete cachedvolume/{waiter} cachedvolume/{adopter}"))).run();
    [waiter, adopter].iter().for_each(|volume| await_nothing_behind(volume));
    assert_eq!((scenario.pod("again", Node::A, &[&old]).start().read(&old), policy()), (written, "Delete".into()));
}
