//! The map of regions that a clone has written.

use std::rc::Rc;

use larder_cache::TrackedClone;
use larder_io::testing::{Kind, MemDisk};
use larder_io::{Disk, Error, Lineage, Source, block_on};

use crate::rig::*;

const SIZE: u64 = 4 * MIB;

#[test]
fn only_written_regions_and_growth_stop_being_the_parents() {
    block_on(async {
        let copy = Copy::of(&origin(1, SIZE + 512), "c").await;
        copy.tracked("image").await.write(2 * LINE - 512, filled(1024, 7)).await.unwrap();
        let clone = copy.tracked("image").await;
        copy.origin.tamper(|bytes| bytes.resize(2 * SIZE as usize, 0));
        let runs = [0, LINE, 3 * LINE, SIZE].map(|offset| clone.locate(offset, 2 * SIZE - offset));
        let (parent, own) = (Source::Parent(0), Source::Private);
        assert_eq!(runs, [(parent, LINE), (own, 2 * LINE), (parent, SIZE - 3 * LINE), (own, SIZE)]);
    });
}

#[test]
fn no_write_reaches_the_origin_before_its_mark_is_durable_and_waiting_writes_share_a_sync() {
    block_on(async {
        let copy = Copy::of(&origin(1, SIZE), "c").await;
        let (clone, flushes) = (copy.tracked("image").await, copy.map.counts().flushes);
        let gate = Gate::after(&copy.map, Kind::Flush);
        for offset in [0, BLOCK].into_iter().chain((1..20).map(|region| region * LINE)) {
            let clone = clone.clone();
            start(async move { clone.write(offset, filled(BLOCK, 7)).await.unwrap() }).await;
        }
        assert_eq!(copy.origin.counts().writes, 0);
        gate.open(Ok(())).await;
        clone.write(2 * BLOCK, filled(BLOCK, 7)).await.unwrap();
        assert_eq!((copy.origin.counts().writes, copy.map.counts().flushes - flushes), (22, 2));
    });
}

#[test]
fn a_mark_that_could_not_be_saved_is_saved_before_the_write_is_tried_again() {
    block_on(async {
        let copy = Copy::of(&origin(1, SIZE), "c").await;
        let clone = copy.tracked("image").await;
        shuffle(&copy.map, 0, Some(1));
        assert_eq!(clone.write(0, filled(BLOCK, 7)).await, Err(Error::TimedOut));
        assert_eq!(copy.origin.counts().writes, 0);
        steady(&copy.map);
        clone.write(0, filled(BLOCK, 7)).await.unwrap();
        assert_eq!(copy.tracked("image").await.locate(0, SIZE), (Source::Private, LINE));
    });
}

#[test]
fn a_map_that_is_damaged_missing_or_anothers_counts_as_all_written() {
    block_on(async {
        let image = origin(1, SIZE);
        let other = Copy::of(&image, "other").await.map.contents();
        type Harm<'a> = &'a dyn Fn(&mut Vec<u8>);
        let harms: [Harm; 5] =
            [&|map| map[100] ^= 1, &|map| map[8] = 2, &|map| map.fill(0), &|map| map.clear(), &|map| {
                map.clone_from(&other)
            }];
        for harm in harms {
            let copy = Copy::of(&image, "c").await;
            assert_eq!(copy.tracked("image").await.locate(0, SIZE), (Source::Parent(0), SIZE));
            copy.map.tamper(harm);
            assert_eq!(copy.tracked("image").await.locate(0, SIZE), (Source::Private, SIZE));
        }
    });
}

#[test]
fn a_map_that_once_could_not_be_read_does_not_come_back_clean_over_later_writes() {
    block_on(async {
        let copy = Copy::of(&origin(1, SIZE), "c").await;
        shuffle(&copy.map, 0, Some(1));
        let clone = copy.tracked("image").await;
        steady(&copy.map);
        clone.write(0, filled(BLOCK, 7)).await.unwrap();
        assert_eq!(copy.tracked("image").await.locate(0, BLOCK).0, Source::Private);
    });
}

#[test]
fn the_map_of_a_huge_volume_is_small() {
    assert_eq!(TrackedClone::map_size(1 << 30), BLOCK);
    assert!([127 << 30, 16 << 40, 1 << 62].iter().all(|&size| TrackedClone::map_size(size) <= 256 << 10));
    block_on(async {
        let (origin, map) = (Rc::new(MemDisk::new(512)), Rc::new(MemDisk::new(BLOCK)));
        let tiny = TrackedClone::create(origin, "image", map, "c").await.unwrap();
        assert_eq!(tiny.locate(0, 512), (Source::Private, 512));
    });
}

#[test]
fn a_summary_covers_every_write_however_short_it_must_be_and_starts_another_map() {
    block_on(async {
        let copy = Copy::of(&origin(1, SIZE), "c").await;
        for line in [0, 2, 20] {
            copy.tracked("image").await.write(line * LINE + 512, filled(512, 7)).await.unwrap();
        }
        let summary = |id, most| TrackedClone::summary(copy.map.clone(), id, SIZE, most);
        assert_eq!(summary("c", 9).await, [[0, LINE], [2 * LINE, 3 * LINE], [20 * LINE, 21 * LINE]]);
        assert_eq!(summary("another", 9).await, [[0, SIZE]]);
        let short = summary("c", 3).await;
        assert_eq!(short, [[0, 3 * LINE], [20 * LINE, 21 * LINE]]);

        TrackedClone::inherit(copy.origin.clone(), "image", copy.map.clone(), "d", SIZE, &short).await.unwrap();
        assert_eq!(summary("d", 9).await, short);
    });
}
