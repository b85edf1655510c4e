//! A drain, with dirty data for both kinds of backing class.

use larder_e2e::backed::Disk;
use larder_e2e::cluster::{kubectl, patiently, system};
use larder_e2e::{Format, Node, Scenario, Storage, hoarding};

use super::write_back_crashes::Stall;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_drain_ends_and_neither_it_nor_a_deletion_takes_a_backing_volume_from_under_dirty_data() {
    let disk = Disk::new("drain");
    let scenario = Scenario::alone("backed-drain").with_policy_spec(hoarding());
    let (node, other) = Node::expendable_and_other();
    let backing = [
        ("slow", scenario.class(Storage::Slow, Format::Block, &[])),
        ("local", scenario.offer(&disk, &[node, other], "Block")),
    ];
    let claims = backing.map(|(name, backing)| {
        scenario.claim(name, &scenario.backed_class(name, &backing, Format::Block), Format::Block).create()
    });
    let claims = claims.each_ref();
    let pod = scenario.pod("writer", node, &claims).start();
    let written = claims.map(|claim| pod.hoard(claim, node));
    let holder = format!("{}-1", claims[0].volume());
    let is_running =
        || !system("get pod -o jsonpath={.status.containerStatuses[0].state.running}").arg(&holder).run().is_empty();
    let drain = || kubectl(&format!("drain {node} --ignore-daemonsets --force"));

    let stall = Stall::begin();
    let complaint = drain().arg("--timeout=8s").refused();
    assert!(complaint.contains(&holder) && complaint.contains("disruption budget"), "{complaint}");
    system("delete pod --wait=false").arg(&holder).run();
    scenario.warning("slow", "Destaging");
    assert!(is_running());
    drop(stall);

    patiently(drain()).run();
    assert_eq!(claims.map(|claim| claim.pool()), ["", ""], "the drain has ended only after both volumes have left");
    kubectl(&format!("uncordon {node}")).run();
    let heir = scenario.pod("heir", other, &claims).start();
    assert_eq!(claims.map(|claim| heir.read(claim)), written);
}
