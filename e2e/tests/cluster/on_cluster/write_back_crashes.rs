//! Write-back when processes, disks and nodes are lost.

use std::fs;

use larder_e2e::cluster::{apply, await_policy, kubectl, patiently, policy, testbed, text};
use larder_e2e::{Claim, Format, Node, Pod, Scenario, Storage, eventually, hoarding};
use serde_json::Value;

/// While this lives, no write to the slow disk ends.
pub struct Stall;

impl Stall {
    pub fn begin() -> Self {
        Node::A.shell("fsfreeze --freeze /mnt/slow").run();
        Self
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        let _ = Node::A.shell("fsfreeze --unfreeze /mnt/slow").attempt();
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_volume_leaves_its_node_only_once_clean_through_retries_and_a_restart() {
    let scenario = Scenario::alone("drain").with_policy_spec(hoarding());
    let class = scenario.class(Storage::Slow, Format::Block, &[]);
    let claim = scenario.claim("data", &class, Format::Block).create();
    let pod = scenario.pod("writer", Node::A, &[&claim]).start();
    pod.hoard(&claim, Node::A);
    let written = pod.write_mib(&claim, 48);

    let stall = Stall::begin();
    pod.delete();
    assert!(scenario.warning("data", "Destaging").contains("bytes are left"));
    Node::A.plugin().restart_with("KILL");
    let heir = scenario.pod("heir", Node::B, &[&claim]).create();
    assert!(scenario.warning("heir", "FailedMapVolume").contains("node-a"));
    let record = claim.record();
    assert_eq!((text(&record, "/spec/owner/node"), &record["spec"]["owner"]["leaving"]), ("node-a", &true.into()));
    assert!(record["status"]["statistics"]["dirtyBytes"].as_u64() > Some(0), "{record}");
    drop(stall);

    heir.await_ready();
    assert_eq!(heir.read_mib(&claim, 48), written);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_filesystem_thaws_while_the_plugin_that_froze_it_does_not_run() {
    let scenario = Scenario::alone("freeze").with_policy_spec(hoarding());
    let class = scenario.class(Storage::Local, Format::Ext4, &[]);
    let claim = scenario.claim("data", &class, Format::Ext4).create();
    let pod = scenario.pod("writer", Node::A, &[&claim]).start();
    pod.write(&claim);

    // Until its container is replaced, the plugin gets stuck just after a freeze.
    let wrapper =
        r#"printf '#!/bin/sh\n/usr/sbin/fsfreeze "$@" && touch /tmp/frozen && sleep 100' >/usr/local/bin/fsfreeze"#;
    Node::A.plugin().exec("sh -c").arg(format!("{wrapper} && chmod +x /usr/local/bin/fsfreeze")).run();
    let written = std::thread::scope(|threads| {
        threads.spawn(|| claim.snapshot("snapshot"));
        let _frozen = eventually("it is frozen", || Node::A.plugin().exec("ls /tmp/frozen").attempt(), Result::is_ok);
        Node::A.signal(&[(&Node::A.plugin(), "STOP")]);
        let written = pod.write(&claim);
        Node::A.plugin().restart_with("KILL");
        written
    });
    let restored = scenario.claim("restored", &class, Format::Ext4).restoring("snapshot").create();
    assert_eq!(scenario.pod("reader", Node::A, &[&restored]).start().read(&restored), written);
    assert_eq!(Node::A.shell("ls /var/lib/larder/pools/none/frozen").run(), "");
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_lost_nodes_dirty_volume_waits_for_a_decision_and_the_node_replays_nothing_when_it_returns() {
    let scenario = Scenario::alone("lost").with_policy_spec(hoarding());
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let [dirty, deleted] = ["dirty", "deleted"].map(|name| scenario.claim(name, &class, Format::Ext4).create());
    let through = scenario.claim("through", &class, Format::Ext4).also("larder.dev/l2-mode", "WriteThrough").create();
    let (lost, survivor) = Node::expendable_and_other();
    let pod = scenario.pod("first", lost, &[&dirty, &deleted, &through]).start();
    let [older, _, intact] = [&dirty, &deleted, &through].map(|claim| pod.write(claim));
    scenario.engine(lost).flush(&dirty);
    pod.write(&dirty);
    dirty.await_dirty(Pod::DATA);

    lost.lose();
    let problem = dirty.await_stranded();
    assert!(problem.contains(&lost.to_string()) && problem.contains("it last reported"), "{problem}");
    assert!(scenario.warning("dirty", "DirtyDataStranded").contains("accept-loss"));
    let unaided = scenario.pod("unaided", survivor, &[&through]).create();
    scenario.kubectl("annotate pvc dirty larder.dev/accept-loss=1").run();
    kubectl(&format!("annotate cachedvolume {} larder.dev/accept-loss=2", dirty.volume())).run();
    let heir = scenario.pod("heir", survivor, &[&dirty]).create();
    assert!(scenario.warning("heir", "FailedMount").contains("accept-loss=1"));

    dirty.accept_loss();
    heir.await_ready();
    scenario.warning("dirty", "LossAccepted");
    assert_eq!(heir.read(&dirty), older);
    let newer = heir.write(&dirty);
    unaided.await_ready();
    assert_eq!(unaided.read(&through), intact);
    patiently(scenario.kubectl("wait --for delete pod/first")).run();
    heir.delete();
    let volumes = [&dirty, &deleted].map(Claim::volume);
    deleted.delete();
    dirty.await_unstaged();

    // Nobody holds the origin now, so only the old node's own judgement keeps its log from being replayed.
    lost.bring_back();
    await_policy(&scenario.name);
    volumes.iter().for_each(|volume| scenario.await_forgotten(lost, volume));
    assert_eq!(dirty.record()["spec"]["abandoned"], Value::Null);
    assert_eq!(scenario.pod("back", lost, &[&dirty]).start().read(&dirty), newer);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_new_node_with_the_old_name_starts_only_the_volumes_that_it_can_prove_whole() {
    let scenario = Scenario::alone("wiped").with_policy_spec(hoarding());
    let [no_l2, no_state] = ["no-l2", "no-state"].map(|pool| format!("{}-{pool}", scenario.name));
    for pool in [&no_l2, &no_state] {
        apply(&policy(pool, hoarding())).run();
    }
    [&no_l2, &no_state].into_iter().for_each(|pool| await_policy(pool));
    let class = scenario.class(Storage::Shared, Format::Block, &[]);
    let [kept, clean, dirty, unknown] =
        [("kept", &scenario.name), ("clean", &no_l2), ("dirty", &no_l2), ("unknown", &no_state)]
            .map(|(name, pool)| scenario.claim(name, &class, Format::Block).also("larder.dev/policy", pool).create());
    let (node, _) = Node::expendable_and_other();
    // A log counts as dirty for `idleDelay` after a write, so the clean volume gets its data in an earlier stay.
    let earlier = scenario.pod("earlier", node, &[&clean]).start();
    let untouched = earlier.write(&clean);
    earlier.delete();
    clean.await_unstaged();
    let first = scenario.pod("first", node, &[&kept, &clean, &dirty, &unknown]).start();
    let flushed = [&dirty, &unknown].map(|claim| {
        let written = first.write(claim);
        claim.engine(node).flush(claim);
        first.write(claim);
        written
    });
    let newest = first.hoard(&kept, node);

    testbed(&format!("kill {node}")).run();
    scenario.kubectl("delete pod first --force --grace-period=0").run();
    kubectl(&format!("delete node {node}")).run();
    for folder in [format!("cache/{no_l2}"), format!("cache/{no_state}"), format!("pools/{no_state}")] {
        fs::remove_dir_all(node.larder_dir().join(folder)).unwrap();
    }
    testbed(&format!("start {node}")).run();

    kept.await_unstaged();
    clean.await_unstaged();
    let pod = scenario.pod("second", node, &[&kept, &clean, &dirty, &unknown]).create();
    for (claim, cause) in [(&dirty, "can't write them out"), (&unknown, "no longer knows")] {
        eventually("the node itself reports the loss", || claim.await_stranded(), |problem| problem.contains(cause));
        claim.accept_loss_with_plugin();
    }
    pod.await_ready();
    assert_eq!([&kept, &clean].map(|claim| pod.read(claim)), [newest, untouched]);
    assert_eq!([&dirty, &unknown].map(|claim| pod.read(claim)), flushed);
    pod.delete();
    patiently(kubectl(&format!("delete cachepolicy {no_l2} {no_state}"))).run();
}
