//! Which clones share what.

use std::rc::Rc;

use larder_io::{Erase, Source, block_on};
use larder_origin::Origin;

use super::Fixture;
use crate::support::*;

fn parent_at(origin: &Rc<dyn Origin>, offset: u64) -> Option<String> {
    let lineage = origin.clone().lineage().unwrap();
    match lineage.locate(offset, 512).0 {
        Source::Parent(index) => Some(lineage.parents()[index].clone()),
        _ => None,
    }
}

#[test]
fn copies_of_an_unchanged_volume_share_one_parent_also_through_chains() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    it.fill("v", 0, MIB, 1);
    it.store.clone_volume("a", "v", MIB).unwrap();
    it.store.clone_volume("b", "v", MIB).unwrap();
    it.store.snapshot("v", "s").unwrap();
    it.store.create_from_snapshot("c", "s", MIB).unwrap();
    it.fill("c", 0, 512, 2);
    it.store.clone_volume("d", "c", MIB).unwrap();
    block_on(async {
        let shared = parent_at(&it.open("v").await, 0).unwrap();
        for volume in ["a", "b", "c", "d"] {
            assert_eq!(parent_at(&it.open(volume).await, 4 * KIB).unwrap(), shared);
        }
        assert_ne!(parent_at(&it.open("d").await, 0).unwrap(), shared);
    });
}

#[test]
fn a_snapshot_taken_again_under_its_name_is_another_parent() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    let parents = ["a", "b"].map(|clone| {
        it.fill("v", 0, 512, clone.as_bytes()[0]);
        it.store.snapshot("v", "s").unwrap();
        it.store.create_from_snapshot(clone, "s", MIB).unwrap();
        it.store.delete_snapshot("s").unwrap();
        block_on(async { parent_at(&it.open(clone).await, 0).unwrap() })
    });
    assert_ne!(parents[0], parents[1]);
}

#[test]
fn changes_leave_the_parent_for_good() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    it.fill("v", 0, 64 * KIB, 1);
    it.store.clone_volume("c", "v", 2 * MIB).unwrap();
    block_on(async {
        let origin = it.open("c").await;
        let lineage = origin.clone().lineage().unwrap();
        fill(&origin, 9 * KIB, 512, 2).await;
        origin.erase(16 * KIB, 8 * KIB, Erase::Unmap).await.unwrap();
        origin.snapshot("s").await.unwrap();
        assert_eq!(lineage.parents().len(), 1);
        assert_eq!(lineage.locate(512, MIB), (Source::Parent(0), 8 * KIB - 512));
        assert_eq!(lineage.locate(8 * KIB, MIB), (Source::Private, 4 * KIB));
        assert_eq!(lineage.locate(16 * KIB, MIB), (Source::Zero, 8 * KIB));
        assert_eq!(lineage.locate(24 * KIB, 512), (Source::Parent(0), 512));
        assert_eq!(lineage.locate(64 * KIB, MIB), (Source::Zero, MIB));
    });
}
