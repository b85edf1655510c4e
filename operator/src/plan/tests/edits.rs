//! Edits that reach running engines, and pins.

use std::collections::BTreeMap;

use serde_json::json;

use super::{FAST, running};
use crate::usage::{Staged, Usage};

#[test]
fn an_edit_of_modes_sizes_or_rules_reaches_every_engine_with_no_restart() {
    let mut cluster = running();
    let edits =
        [json!({"l1": {"size": "2Gi"}}), json!({"l2": {"mode": "WriteBack"}}), json!({"rules": [{"pin": true}]})];
    for spec in edits {
        cluster.log.clear();
        cluster.apply("fast", spec);
        while cluster.logged("edit").len() < 3 {
            assert!(cluster.round() && !cluster.status("fast").contains("Serving"));
        }
        cluster.settle();
        assert_eq!((cluster.logged("edit").len(), cluster.logged("restart").len()), (3, 0));
        assert_eq!(cluster.status("fast"), "3/3 Serving NoVolumes");
    }
}

#[test]
fn an_engine_grows_only_into_memory_that_it_was_granted_and_an_undone_edit_gives_that_up() {
    let mut cluster = running();
    let asked = |cluster: &super::Cluster| cluster.view.pods[&format!("{FAST} a")].memory_asked;
    let usual = asked(&cluster);
    cluster.has_room = false;
    cluster.apply("fast", json!({"l1": {"size": "8Gi"}, "l2": {"size": 0}}));
    cluster.settle();
    let ready = &cluster.view.policies["fast"].status.as_ref().unwrap().conditions[0];
    assert!(ready.reason == "Updating" && ready.message.contains("granted it 8256Mi"), "{ready:?}");
    cluster.apply("fast", json!({}));
    cluster.settle();
    assert_eq!((asked(&cluster), cluster.logged("edit").len(), cluster.logged("restart").len()), (usual, 0, 0));
    assert_eq!(cluster.status("fast"), "3/3 Serving NoVolumes");
}

#[test]
fn pins_that_do_not_fit_give_a_condition_that_says_by_how_much_and_where() {
    let mut cluster = running();
    let short = |node: &str, mib: u64| Staged {
        pool: "fast".into(),
        node: node.into(),
        may_be_dirty: false,
        pin_shortfall: mib << 20,
    };
    let volumes = BTreeMap::from([(short("a", 5), 1), (short("b", 3), 2), (short("c", 0), 1)]);
    cluster.view.usage = Usage::count(&volumes, &cluster.view.nodes);
    cluster.settle();
    let pins = |cluster: &super::Cluster| cluster.view.policies["fast"].status.as_ref().unwrap().conditions[2].clone();
    assert!(pins(&cluster).message.contains("6Mi of room on b, the worst of 2 nodes"), "{:?}", pins(&cluster));
    assert_eq!(cluster.logged("Warning"), ["PinsDoNotFit"]);
    cluster.stage(&[]);
    cluster.settle();
    assert_eq!(pins(&cluster).status, "True");
}
