//! A volume in a shared directory follows its pod between nodes.

use larder_e2e::{Format, Node, Pod, Scenario, Storage};

fn moves_away_and_back(name: &str, format: Format) {
    let scenario = Scenario::new(name).with_policy();
    let class = scenario.class(Storage::Shared, format, &[]);
    let claim = scenario.claim("data", &class, format).create();

    let pod = scenario.pod("first", Node::A, &[&claim]).start();
    let first = pod.write(&claim);
    assert_eq!(pod.read(&claim), first);
    assert!(scenario.engine(Node::A).hits(&claim) >= Pod::DATA, "the first node has cached what will go stale");
    pod.delete();

    let pod = scenario.pod("away", Node::B, &[&claim]).start();
    assert_eq!(pod.read(&claim), first);
    let second = pod.write(&claim);
    pod.delete();

    let pod = scenario.pod("back", Node::A, &[&claim]).start();
    assert_eq!(pod.read(&claim), second);
    assert_eq!(claim.pool(), scenario.name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_filesystem_that_was_overwritten_on_another_node_comes_back_with_no_stale_block() {
    moves_away_and_back("move-ext4", Format::Ext4);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_block_volume_that_was_overwritten_on_another_node_comes_back_with_no_stale_block() {
    moves_away_and_back("move-block", Format::Block);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_second_node_gets_a_volume_only_when_the_first_has_let_go() {
    let scenario = Scenario::new("one-owner").with_policy();
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let claim = scenario.claim("data", &class, Format::Ext4).create();
    let owner = scenario.pod("owner", Node::A, &[&claim]).start();

    let rival = scenario.pod("rival", Node::B, &[&claim]).create();
    let warning = scenario.warning("rival", "FailedMount");
    assert!(warning.contains("node-a"), "{warning}");

    let written = owner.write(&claim);
    owner.delete();
    rival.await_ready();
    assert_eq!(rival.read(&claim), written);
}
