//! Clones and the lines that they share.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::future::join_all;
use larder_cache::Config;
use larder_io::testing::{Kind, MemDisk};
use larder_io::{Disk, Erase, Error, block_on};

use crate::rig::*;

const SIZE: u64 = 4 * MIB;

async fn copies(image: &MemDisk, count: usize) -> Vec<Copy> {
    join_all((0..count).map(async |number| Copy::of(image, &format!("clone-{number}")).await)).await
}

/// How much a new clone of `image` has to fetch.
async fn newcomer_fetches(rig: &Rig, parent: &str, image: &MemDisk) -> u64 {
    let copy = Copy::of(image, &format!("newcomer-{}", fastrand::u64(..))).await;
    sweep(&*rig.clone_of(parent, &copy).await, &copy.origin).await
}

#[test]
fn clones_that_read_at_once_fetch_their_parent_once_and_hold_one_copy() {
    block_on(async {
        let (rig, image) = (Rig::new(config(8 * MIB, 16 * MIB)).await, origin(1, SIZE));
        let copies = copies(&image, 8).await;
        shuffle(&rig.data, 99, None);
        let fetched = join_all((0..).zip(&copies).map(async |(seed, copy)| {
            shuffle(&copy.origin, seed, None);
            sweep(&*rig.clone_of("image", copy).await, &copy.origin).await
        }));
        assert_eq!(fetched.await.iter().sum::<u64>(), SIZE);
        let usage = rig.pool.usage();
        assert_eq!((usage.l1.used_bytes, usage.l2.used_bytes), (SIZE, SIZE));
        assert_eq!((usage.parents[0].clones, usage.parents[0].l2_bytes), (0, SIZE));
    });
}

#[test]
fn a_parent_outlives_its_clones_and_every_kind_of_restart_and_never_sees_their_writes() {
    for end in [End::Killed, End::Stopped, End::PowerCut] {
        block_on(async {
            let (rig, image) = (Rig::new(config(MIB, 16 * MIB)).await, origin(1, SIZE));
            let copy = Copy::of(&image, "first").await;
            let clone = rig.clone_of("image", &copy).await;
            sweep(&clone, &copy.origin).await;
            write(&clone, LINE + 512, 3 * LINE, 7).await;
            clone.erase(MIB, MIB, Erase::Unmap).await.unwrap();
            sweep(&clone, &copy.origin).await;
            drop(clone);
            if let End::PowerCut = end {
                rig.pool.checkpoint(&*rig.index, &*rig.data).await.unwrap();
            }
            let rig = rig.restart(end).await;
            assert_eq!(newcomer_fetches(&rig, "image", &image).await, 0, "{end:?}");
            sweep(&*rig.clone_of("image", &copy).await, &copy.origin).await;
        });
    }
}

#[test]
fn a_write_that_lands_before_the_fill_that_it_races_stays_out_of_the_parent() {
    for write_has_returned in [true, false] {
        block_on(async {
            let (rig, image) = (Rig::new(config(MIB, 16 * MIB)).await, origin(1, LINE));
            let copy = Copy::of(&image, "writer").await;
            let clone = rig.clone_of("image", &copy).await;
            let fill = Gate::before(&copy.origin, Kind::Read);
            let reply = (!write_has_returned).then(|| Gate::after(&copy.origin, Kind::Write));
            start_read(&clone, 0, BLOCK).await;
            start_write(&clone, BLOCK, BLOCK, 7).await;
            fill.open(Ok(())).await;
            assert_eq!(reply.map(|gate| gate.held.get()), (!write_has_returned).then_some(1));
            assert_eq!(newcomer_fetches(&rig, "image", &image).await, LINE);
        });
    }
}

#[test]
fn a_failed_fill_never_becomes_valid_and_fails_only_its_own_reader() {
    for failure in [Error::TimedOut, Error::Short] {
        block_on(async {
            let (rig, image) = (Rig::new(config(MIB, 16 * MIB)).await, origin(1, LINE));
            let copies = copies(&image, 2).await;
            let (unlucky, other) = (rig.clone_of("image", &copies[0]).await, rig.clone_of("image", &copies[1]).await);
            let gate = Gate::after(&copies[0].origin, Kind::Read);
            let (first, second) = (start_read(&unlucky, 0, LINE).await, start_read(&other, 0, LINE).await);
            assert_eq!(copies[1].fetched(), 0);
            gate.open(Err(failure)).await;
            assert_eq!(first.take(), Some(Err(failure)));
            assert_eq!(second.take(), Some(Ok(image.contents())));
        });
    }
}

#[test]
fn many_clones_on_failing_origins_all_read_the_same_parent() {
    block_on(async {
        let (rig, image) = (Rig::new(config(MIB, 16 * MIB)).await, origin(1, SIZE));
        let (copies, wanted, failures) = (copies(&image, 8).await, image.contents(), Cell::new(0));
        join_all((0..).zip(&copies).map(async |(seed, copy)| {
            let clone = rig.clone_of("image", copy).await;
            shuffle(&copy.origin, seed, Some(4));
            let (mut got, step) = (Vec::new(), BLOCK << seed);
            for _ in 0..10 * SIZE / step {
                match clone.read(got.len() as u64, step.min(SIZE - got.len() as u64) as usize).await {
                    Ok(data) => got.extend_from_slice(&data),
                    Err(_) => failures.update(|count| count + 1),
                }
            }
            assert!(got == wanted);
        }))
        .await;
        assert!(failures.get() > 5);
    });
}

#[test]
fn a_clone_whose_origin_hangs_does_not_hold_up_the_others_for_good() {
    block_on(async {
        let (rig, image) = (Rig::new(config(MIB, 16 * MIB)).await, origin(1, LINE));
        let hung = Copy::of(&image, "hung").await;
        let _gate = Gate::before(&hung.origin, Kind::Read);
        start_read(&rig.clone_of("image", &hung).await, 0, BLOCK).await;
        assert_eq!(newcomer_fetches(&rig, "image", &image).await, LINE);
    });
}

#[test]
fn parents_with_different_identities_share_nothing() {
    block_on(async {
        let rig = Rig::new(config(MIB, 16 * MIB)).await;
        assert_eq!(newcomer_fetches(&rig, "one", &origin(1, SIZE)).await, SIZE);
        assert_eq!(newcomer_fetches(&rig, "two", &origin(2, SIZE)).await, SIZE);
        let namesake = origin(3, SIZE);
        assert_eq!(sweep(&rig.volume(&namesake, "one"), &namesake).await, SIZE);
    });
}

#[test]
fn with_sharing_off_each_clone_caches_for_itself() {
    block_on(async {
        let (rig, image) = (Rig::new(Config { share_parents: false, ..config(MIB, 16 * MIB) }).await, origin(1, SIZE));
        for copy in copies(&image, 2).await {
            let clone = rig.clone_of("image", &copy).await;
            assert_eq!([sweep(&clone, &copy.origin).await, sweep(&clone, &copy.origin).await], [SIZE, 0]);
        }
        assert_eq!(rig.pool.usage().parents, []);
    });
}

#[test]
fn parents_keep_to_their_limit_and_evict_no_private_line_past_it() {
    block_on(async {
        let rig = Rig::new(Config { parent_limit: 2 * MIB, ..config(0, 6 * MIB) }).await;
        let private = origin(2, SIZE);
        let volume = rig.volume(&private, "private");
        sweep(&volume, &private).await;
        newcomer_fetches(&rig, "large", &origin(1, 3 * SIZE)).await;
        assert_eq!(rig.pool.usage().parents[0].l2_bytes, 2 * MIB);
        let small = origin(3, MIB);
        assert_eq!(
            [newcomer_fetches(&rig, "small", &small).await, newcomer_fetches(&rig, "small", &small).await],
            [MIB, 0]
        );
        assert_eq!(sweep(&volume, &private).await, 0);
    });
}

#[test]
fn a_pool_goes_on_caching_after_more_owners_than_its_table_holds() {
    block_on(async {
        let (rig, kept) = (Rig::new(config(0, 4 * MIB)).await, origin(1, MIB));
        newcomer_fetches(&rig, "kept", &kept).await;
        let empty = Rc::new(MemDisk::new(BLOCK));
        (0..8300).for_each(|number| drop(rig.volume(&empty, &number.to_string())));
        let volume = rig.volume(&kept, "last");
        assert_eq!([sweep(&volume, &kept).await, sweep(&volume, &kept).await], [MIB, 0]);
        assert_eq!(newcomer_fetches(&rig, "kept", &kept).await, 0);
    });
}
