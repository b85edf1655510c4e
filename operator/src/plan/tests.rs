//! Plans against a small model of a cluster, which makes each change and plays the DaemonSet controller.

mod cluster;
mod edits;

use serde_json::json;

use self::cluster::Cluster;
use super::Change;
use crate::view::PodState;

const FAST: &str = "larder-engine-fast";
const PLUGIN: &str = "larder-node";

/// The nodes a, b and c, and the policy `fast` running on all of them.
fn running() -> Cluster {
    let mut cluster = Cluster::new(&["a", "b", "c"]);
    cluster.apply("fast", json!({}));
    cluster.settle();
    cluster
}

#[test]
fn without_a_policy_every_node_runs_the_plugin_and_the_uncached_pool() {
    let mut cluster = Cluster::new(&["a", "b"]);
    cluster.settle();
    assert_eq!(cluster.nodes_of(PLUGIN), ["a", "b"]);
    assert_eq!(cluster.nodes_of("larder-engine-none"), ["a", "b"]);
}

#[test]
fn nothing_is_made_for_a_policy_before_it_has_its_finalizer() {
    let mut cluster = Cluster::new(&["a"]);
    cluster.settle();
    cluster.apply("fast", json!({}));
    assert!(matches!(cluster.plan()[..], [Change::AddFinalizer(_), Change::WriteStatus(..)]));
}

#[test]
fn a_settled_cluster_needs_no_write() {
    let cluster = running();
    assert_eq!(cluster.plan(), []);
    assert_eq!(cluster.status("fast"), "3/3 Serving NoVolumes");
}

#[test]
fn a_new_operator_restarts_nothing_and_announces_nothing() {
    let mut cluster = running();
    (cluster.memory, cluster.log) = Default::default();
    cluster.settle();
    assert_eq!(cluster.log, [""; 0]);
}

#[test]
fn a_policy_that_fits_no_node_says_so() {
    let mut cluster = running();
    cluster.apply("fast", json!({"nodeSelector": {"disk": "nvme"}}));
    cluster.settle();
    assert_eq!(cluster.status("fast"), "0/0 NoNodes NoVolumes");
}

#[test]
fn a_narrowed_policy_stays_where_it_has_volumes_until_they_leave() {
    let mut cluster = running();
    cluster.stage(&[("fast", "b")]);
    cluster.apply("fast", json!({"nodeSelector": {"name": "a"}}));
    cluster.settle();
    assert_eq!(cluster.nodes_of(FAST), ["a", "b"]);
    assert_eq!(cluster.status("fast"), "2/2 Serving KeptForVolumes");
    assert_eq!(cluster.logged("restart"), [""; 0]);
    cluster.stage(&[]);
    cluster.settle();
    assert_eq!(cluster.nodes_of(FAST), ["a"]);
}

#[test]
fn a_deleted_policy_waits_for_its_volumes_and_then_leaves_nothing() {
    let mut cluster = running();
    cluster.stage(&[("fast", "b")]);
    cluster.delete("fast");
    cluster.settle();
    assert_eq!(cluster.nodes_of(FAST), ["b"]);
    assert_eq!(cluster.status("fast"), "1/1 DeletionBlocked KeptForVolumes");
    assert_eq!(cluster.logged("sweep"), ["a", "c"]);
    cluster.stage(&[]);
    cluster.settle();
    assert_eq!(cluster.logged("sweep"), ["a", "c", "b"]);
    assert!(!format!("{:?}", cluster.view).contains("fast"), "{:#?}", cluster.view);
}

#[test]
fn a_node_that_is_down_does_not_hold_up_a_deletion() {
    let mut cluster = running();
    cluster.view.nodes.get_mut("b").unwrap().ready = false;
    cluster.delete("fast");
    cluster.settle();
    assert!(cluster.view.policies.is_empty());
    assert_eq!(cluster.logged("Warning"), ["FilesLeft"]);
}

#[test]
fn a_volume_on_a_node_that_left_the_cluster_does_not_hold_up_a_deletion() {
    let mut cluster = running();
    cluster.stage(&[("fast", "gone")]);
    cluster.delete("fast");
    cluster.settle();
    assert!(cluster.view.policies.is_empty());
}

#[test]
fn engines_outlive_a_policy_that_was_removed_by_force() {
    let mut cluster = running();
    cluster.stage(&[("fast", "b")]);
    cluster.view.policies.clear();
    cluster.settle();
    assert_eq!(cluster.nodes_of(FAST), ["b"]);
    cluster.stage(&[]);
    cluster.settle();
    assert!(!cluster.view.daemon_sets.contains_key(FAST));
}

#[test]
fn a_changed_or_deleted_daemon_set_is_restored_without_a_restart() {
    let mut cluster = running();
    let good = cluster.view.daemon_sets[FAST].spec.clone();
    cluster.edit(FAST, |template| template.spec.as_mut().unwrap().host_network = Some(true));
    cluster.settle();
    assert_eq!(cluster.view.daemon_sets[FAST].spec, good);
    cluster.view.daemon_sets.remove(FAST);
    cluster.settle();
    assert_eq!(cluster.view.daemon_sets[FAST].spec, good);
    assert_eq!(cluster.logged("Warning"), ["Restored", "Restored"]);
    assert_eq!(cluster.logged("restart"), [""; 0]);
}

#[test]
fn kubectl_rollout_restart_rolls_the_pods() {
    let mut cluster = running();
    cluster.edit(FAST, |template| {
        let annotations = template.metadata.as_mut().unwrap().annotations.as_mut().unwrap();
        annotations.insert("kubectl.kubernetes.io/restartedAt".into(), "now".into());
    });
    cluster.settle();
    assert_eq!(cluster.logged("restart").len(), 3);
    assert_eq!(cluster.logged("Warning"), [""; 0]);
}

/// The model itself checks, at every restart, that it is one node at a time and that the node's volumes are covered.
#[test]
fn an_upgrade_replaces_every_pod_and_never_stops_both_holders_of_a_volume() {
    let mut cluster = running();
    cluster.stage(&[("fast", "a"), ("none", "a"), ("fast", "b"), ("none", "c")]);
    cluster.settings.image = "larder:2".into();
    cluster.settle();
    assert_eq!(cluster.logged("restart").len(), 9);
    assert_eq!(cluster.status("fast"), "3/3 Serving VolumesStaged");
}

#[test]
fn an_upgrade_to_a_broken_image_stops_and_a_rollback_mends_it() {
    let mut cluster = running();
    cluster.stage(&[("fast", "a"), ("fast", "b"), ("fast", "c")]);
    (cluster.settings.image, cluster.new_pods) = ("broken".into(), PodState::Down);
    cluster.settle();
    assert_eq!(cluster.logged("restart").len(), 3, "one pod of each DaemonSet");
    (cluster.settings.image, cluster.new_pods) = ("larder:1".into(), PodState::Ready);
    cluster.settle();
    assert_eq!(cluster.status("fast"), "3/3 Serving VolumesStaged");
}

#[test]
fn the_plugin_and_an_engine_take_turns_even_where_no_volume_is_known() {
    let mut cluster = Cluster::new(&["a"]);
    cluster.settle();
    cluster.settings.image = "larder:2".into();
    for _ in 0..4 {
        cluster.round();
    }
    assert_eq!(cluster.logged("restart"), ["larder-node a"]);
}

#[test]
fn a_bad_edit_stops_at_a_node_without_volumes_and_a_good_one_mends_it() {
    let mut cluster = running();
    cluster.stage(&[("fast", "a")]);
    cluster.new_pods = PodState::Down;
    cluster.apply("fast", json!({"l2": {"path": "/bad"}}));
    cluster.settle();
    assert_eq!(cluster.logged("restart"), ["larder-engine-fast b"]);
    assert_eq!(cluster.status("fast"), "2/3 PodFailing VolumesStaged");
    cluster.new_pods = PodState::Ready;
    cluster.apply("fast", json!({"l2": {"path": "/good"}}));
    cluster.settle();
    assert_eq!(cluster.status("fast"), "3/3 Serving VolumesStaged");
}

#[test]
fn an_edit_that_no_node_has_the_memory_for_stops_no_engine() {
    let mut cluster = running();
    cluster.apply("fast", json!({"l1": {"size": "1Ti"}}));
    cluster.settle();
    assert_eq!(cluster.logged("restart"), [""; 0]);
    assert_eq!(cluster.status("fast"), "3/3 TooLarge NoVolumes");
}

#[test]
fn a_refusal_is_reported_until_a_write_succeeds() {
    let mut cluster = running();
    cluster.memory.note(FAST.into(), Err("denied".into()));
    cluster.round();
    assert_eq!(cluster.status("fast"), "3/3 Refused NoVolumes");
    cluster.settle();
    assert_eq!(cluster.status("fast"), "3/3 Serving NoVolumes");
}

#[test]
fn a_rollout_passes_over_a_node_that_is_down() {
    let mut cluster = running();
    cluster.view.nodes.get_mut("a").unwrap().ready = false;
    cluster.apply("fast", json!({"l2": {"path": "/nvme"}}));
    cluster.settle();
    assert_eq!(cluster.logged("restart"), ["larder-engine-fast b", "larder-engine-fast c"]);
    assert_eq!(cluster.status("fast"), "2/3 NodeNotReady NoVolumes");
}

#[test]
fn a_policy_is_not_ready_between_an_edit_and_the_end_of_its_rollout() {
    let mut cluster = running();
    cluster.apply("fast", json!({"l2": {"path": "/nvme"}}));
    while cluster.logged("restart").len() < 3 {
        assert!(cluster.round(), "the rollout stalled");
        assert!(!cluster.status("fast").contains("Serving"));
    }
}
