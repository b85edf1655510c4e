//! How much a tier holds, and changing that under I/O.

use std::cell::Cell;

use futures_util::future::join;
use larder_cache::{Config, Mode, Tuning, Whose};
use larder_io::sleep;
use larder_io::testing::{MemDisk, exercise};

use crate::logged::*;
use crate::rig::*;

/// What a disk that holds random bytes has not given back.
fn taken(disk: &MemDisk) -> u64 {
    disk.contents().chunks(LINE as usize).filter(|line| line[..16] != [0; 16]).count() as u64 * LINE
}

#[test]
fn a_full_tier_and_its_parents_are_trimmed_to_their_watermarks() {
    simulate(async {
        let config = Config { low_watermark: 75, parent_limit: 8 * MIB, parent_watermark: 50, ..config(0, 16 * MIB) };
        let (rig, private) = (Rig::new(config).await, origin(1, 15 * MIB));
        sweep(&rig.volume(&private, "v"), &private).await;
        rig.tend().await;
        assert_eq!(rig.pool.usage().l2.used_bytes, 15 * MIB);

        let copy = Copy::of(&origin(2, 7 * MIB), "c").await;
        for _ in 0..2 {
            sweep(&*rig.clone_of("image", &copy).await, &copy.origin).await;
        }
        rig.tend().await;
        let usage = rig.pool.usage();
        assert_eq!([usage.l2.used_bytes, usage.parents[0].l2_bytes], [12 * MIB, 4 * MIB]);
    });
}

#[test]
fn what_was_used_within_min_residency_stays_and_newcomers_stay_out() {
    simulate(async {
        let rig = Rig::new(Config { min_residency: 60 * SECOND, ..config(0, 4 * MIB) }).await;
        let [old, new] = [1, 2].map(|seed| origin(seed, 4 * MIB));
        let [first, second] = [(&old, "old"), (&new, "new")].map(|(origin, name)| rig.volume(origin, name));
        let wait = async |seconds| {
            for _ in 0..seconds {
                sleep(SECOND).await;
                rig.tend().await;
            }
        };
        sweep(&first, &old).await;
        wait(55).await;
        assert_eq!([sweep(&second, &new).await, sweep(&second, &new).await], [4 * MIB; 2]);
        assert_eq!(first.private_bytes()[1], 4 * MIB);
        wait(25).await;
        sweep(&second, &new).await;
        assert!(second.private_bytes()[1] >= 2 * MIB);
    });
}

#[test]
fn space_that_the_filesystem_needs_or_a_smaller_size_frees_is_really_given_back() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 16 * MIB)).await, origin(1, 16 * MIB));
        let volume = rig.volume(&origin, "v");
        sweep(&volume, &origin).await;
        rig.pool.set_headroom(-6 * MIB as i64);
        rig.tend().await;
        sweep(&volume, &origin).await;
        assert_eq!([taken(&rig.data), rig.pool.usage().l2.withheld_bytes], [10 * MIB, 6 * MIB]);

        rig.pool.set_headroom(i64::MAX);
        assert_eq!([sweep(&volume, &origin).await, sweep(&volume, &origin).await], [6 * MIB, 0]);
        rig.reconfigure(config(0, 4 * MIB)).await;
        assert_eq!(taken(&rig.data), 4 * MIB);
        rig.reconfigure(config(0, 32 * MIB)).await;
        assert_eq!([sweep(&volume, &origin).await, sweep(&volume, &origin).await], [12 * MIB, 0]);
    });
}

#[test]
fn an_l2_that_failed_and_was_emptied_comes_back() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 4 * MIB)).await, origin(1, 4 * MIB));
        shuffle(&rig.data, 0, Some(1));
        sweep(&rig.volume(&origin, "v"), &origin).await;
        assert!(!rig.pool.l2_is_on());
        rig.reconfigure(config(0, 0)).await;
        rig.reconfigure(config(0, 4 * MIB)).await;
        steady(&rig.data);
        rig.pool.probe(&*rig.data).await;
        assert!(rig.pool.l2_is_on());
    });
}

#[test]
fn every_mode_every_size_and_purges_under_seeded_requests_match_a_byte_vector() {
    const MODES: [Mode; 5] = [Mode::ReadOnly, Mode::WriteAround, Mode::WriteThrough, Mode::WriteBack, Mode::Exclude];
    for seed in 0..3 {
        simulate(async {
            let volume = Logged::new(writing_back(true, true)).await;
            let (rig, is_over, mut rng) = (&volume.rig, Cell::new(false), fastrand::Rng::with_seed(seed));
            slow(&volume.origin, SECOND / 100, false);
            shuffle(&rig.data, seed, None);
            let work = async {
                let held = exercise(volume.disk.clone(), volume.origin.contents(), seed, 1500).await;
                is_over.set(true);
                held
            };
            let change = async {
                let mut changes = 0;
                while !is_over.get() {
                    let [l1, l2] = [(); 2].map(|()| [0, 1, 4, 8, 16, 32][rng.usize(..6)] * MIB);
                    rig.reconfigure(config(l1, l2)).await;
                    volume.stack.tune(Tuning::of_modes([changes, changes / 5].map(|it| Some(MODES[it % 5]))), None);
                    sleep(SECOND / 100).await;
                    if rng.u8(..4) == 0 {
                        rig.pool.purge(Whose::All).await;
                    }
                    changes += 1;
                }
                changes
            };
            let (held, changes) = join(work, change).await;
            volume.stack.close_logs().await.unwrap();
            assert!(changes >= 25 && held == volume.origin.contents(), "after {changes} changes");
            assert_eq!(rig.pool.usage().checksum_errors, 0);
        });
    }
}
