//! Names, sizes, ownership and repeated calls.

use std::fs;

use larder_io::testing::random_bytes;
use larder_io::{Erase, block_on};
use larder_origin::{Address, ErrorKind, MAX_SIZE, OriginError, Store};

use super::Fixture;
use crate::suite;
use crate::support::*;

#[test]
fn a_blank_volume_passes_the_suite() {
    let it = Fixture::new();
    it.store.create("v", 3 * MIB + 512).unwrap();
    suite::check(&it.address("v"), vec![0; 3 * MIB as usize + 512]);
}

#[test]
fn a_clone_larger_than_its_parent_passes_the_suite_and_leaves_the_parent_alone() {
    let it = Fixture::new();
    let parent = random_bytes(1, 2 * MIB as usize + 1536);
    block_on(async { write(&it.create("parent", parent.len() as u64).await, 0, &parent).await });
    it.store.clone_volume("clone", "parent", 3 * MIB).unwrap();
    let mut initial = parent.clone();
    initial.resize(3 * MIB as usize, 0);
    suite::check(&it.address("clone"), initial);
    assert!(it.contents("parent") == parent);
}

#[test]
fn the_largest_volume_works_across_its_files_through_growth_and_merges() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", TIB + MIB).await;
        fill(&origin, TIB - 512, MIB, 1).await;
        origin.snapshot("small").await.unwrap();
        origin.grow(MAX_SIZE).await.unwrap();
        fill(&origin, MAX_SIZE - 512, 512, 2).await;
        origin.snapshot("large").await.unwrap();
        it.store.delete_snapshot("small").unwrap();
        it.store.collect().unwrap();
        origin.snapshot("again").await.unwrap();
        it.store.create_from_snapshot("clone", "large", MAX_SIZE).unwrap();
        for origin in [origin, it.open("clone").await] {
            assert!(holds(&origin, TIB - 512, MIB, 1).await && holds(&origin, MAX_SIZE - 512, 512, 2).await);
            assert!(holds(&origin, 16 * TIB - 512, MIB, 0).await);
            origin.erase(0, MAX_SIZE, Erase::Unmap).await.unwrap();
            assert!(holds(&origin, TIB - 512, MIB, 0).await);
        }
    });
    assert!(it.data_bytes() < 2 * MIB);
}

#[test]
fn a_volume_made_again_shows_no_old_byte_and_is_another_volume() {
    let it = Fixture::new();
    block_on(async {
        let old = it.create("v", MIB).await;
        fill(&old, 0, MIB, 7).await;
        old.snapshot("s").await.unwrap();
        old.close().await.unwrap();
        it.store.delete_volume("v").unwrap();
        let new = it.create("v", MIB).await;
        assert!(holds(&new, 0, MIB, 0).await);
        assert!(new.identity() != old.identity() && new.lease() != old.lease());
        assert!(matches!(new.snapshot("s").await, Err(OriginError::Exists { .. })));
    });
}

#[test]
fn a_lease_holds_until_somebody_else_opens_the_volume() {
    let it = Fixture::new();
    block_on(async {
        let lease = it.create("v", MIB).await.lease();
        let resumed = larder_origin::open(&it.address("v"), lease.as_deref()).await.unwrap();
        assert_eq!(resumed.lease(), lease);
        let stamp = resumed.close().await.unwrap();

        let other = it.open("v").await;
        let record = fs::read(it.root.join("volumes/v")).unwrap();
        assert!(matches!(refusal(&it.address("v"), lease.as_deref()).await, OriginError::TakenOver { .. }));
        assert_eq!(fs::read(it.root.join("volumes/v")).unwrap(), record);
        other.close().await.unwrap();
        let record = fs::read(it.root.join("volumes/v")).unwrap();
        assert!(matches!(refusal(&it.address("v"), lease.as_deref()).await, OriginError::TakenOver { .. }));
        assert_eq!(fs::read(it.root.join("volumes/v")).unwrap(), record);
        assert_ne!(it.open("v").await.found_stamp(), stamp);
    });
}

#[test]
fn an_attached_volume_is_busy_before_and_after_a_snapshot() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", MIB).await;
        assert_eq!(it.store.delete_volume("v").unwrap_err().kind(), ErrorKind::Busy);
        fill(&origin, 0, 512, 1).await;
        origin.snapshot("s").await.unwrap();
        assert_eq!(it.store.delete_volume("v").unwrap_err().kind(), ErrorKind::Busy);
        assert_eq!(it.store.snapshot("v", "t").unwrap_err().kind(), ErrorKind::Busy);
        assert_eq!(it.store.clone_volume("c", "v", MIB).unwrap_err().kind(), ErrorKind::Busy);
        assert_eq!(it.store.grow("v", 2 * MIB).unwrap_err().kind(), ErrorKind::Busy);
        assert_eq!(refusal(&it.address("v"), None).await.kind(), ErrorKind::Busy);
        assert_eq!(it.store.snapshot("v", "s").unwrap(), it.store.snapshot_info("s").unwrap());
    });
}

#[test]
fn a_repeated_snapshot_keeps_the_first_contents() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", MIB).await;
        for byte in [1, 2] {
            fill(&origin, 0, MIB, byte).await;
            origin.snapshot("s").await.unwrap();
        }
    });
    it.store.create_from_snapshot("c", "s", MIB).unwrap();
    assert!(it.contents("c") == [1; MIB as usize]);
}

#[test]
fn only_a_volume_that_no_write_has_reached_is_blank() {
    let it = Fixture::new();
    let blank = |volume| it.store.volume_info(volume).unwrap().blank;
    block_on(async {
        let origin = it.create("v", MIB).await;
        origin.erase(512, MIB - 512, Erase::Unmap).await.unwrap();
        origin.snapshot("before").await.unwrap();
        assert!(blank("v"));
        fill(&origin, 0, 512, 1).await;
        assert!(!blank("v"), "even without a flush");
        origin.snapshot("after").await.unwrap();
        assert!(!blank("v"), "even with an empty top layer");
    });
    assert!(it.store.create_from_snapshot("a", "before", MIB).unwrap().blank);
    assert!(!it.store.create_from_snapshot("b", "after", MIB).unwrap().blank);
}

#[test]
fn a_name_that_is_taken_serves_only_the_same_request() {
    let Fixture { store, _dir, .. } = Fixture::new();
    store.create("v", MIB).unwrap();
    store.snapshot("v", "s").unwrap();
    let made = store.create_from_snapshot("c", "s", MIB).unwrap();
    assert!(matches!(store.snapshot("c", "s"), Err(OriginError::Exists { .. })));
    assert!(matches!(store.create_from_snapshot("d", "s", 512), Err(OriginError::SmallerThanSource { .. })));
    store.delete_snapshot("s").unwrap();
    assert_eq!(store.create_from_snapshot("c", "s", MIB).unwrap(), made);
    assert_eq!(store.create_from_snapshot("d", "s", MIB).unwrap_err().kind(), ErrorKind::NotFound);
    for taken in [store.create("c", MIB), store.create("v", 2 * MIB), store.clone_volume("c", "v", MIB)] {
        assert!(matches!(taken, Err(OriginError::Exists { .. })));
    }
}

#[test]
fn bad_names_and_sizes_change_nothing() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    for name in ["", ".", "..", "../lock", "/etc", "a/b", ".draft", "-a", "a\0", "é", &"a".repeat(129)] {
        let store = &it.store;
        let outcomes = [
            store.create(name, MIB).map(drop),
            store.clone_volume("c", name, MIB).map(drop),
            store.create_from_snapshot("c", name, MIB).map(drop),
            store.snapshot("v", name).map(drop),
            store.delete_volume(name),
            store.delete_snapshot(name),
        ];
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(OriginError::BadName { .. }))), "{name:?}");
    }
    for size in [0, 511, MAX_SIZE + 512, u64::MAX] {
        assert!(matches!(it.store.create("c", size), Err(OriginError::BadSize { .. })));
        assert!(matches!(it.store.grow("v", size), Err(OriginError::BadSize { .. })));
    }
    assert_eq!(["volumes", "snapshots", "layers", "data"].map(|folder| it.files(folder).len()), [1, 0, 1, 1]);
    assert_eq!(Store::open("relative".as_ref()).unwrap_err().kind(), ErrorKind::Invalid);
    let nowhere = Address::Directory { root: it.root.join("none"), volume: "v".parse().unwrap() };
    for address in [nowhere, it.address("c")] {
        assert_eq!(block_on(refusal(&address, None)).kind(), ErrorKind::NotFound);
    }
}
