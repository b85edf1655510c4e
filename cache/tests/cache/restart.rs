//! What a new process may believe, and what damage costs.

use std::rc::Rc;

use fastrand::Rng;
use larder_cache::{Config, History, OpenError, Pool, RunId};
use larder_io::testing::{Kind, MemDisk};
use larder_io::{Disk, block_on};
use twox_hash::XxHash3_64;

use crate::regions::Regions;
use crate::rig::*;

const SIZE: u64 = 2 * MIB;

async fn warm(config: Config) -> (Rig, Rc<MemDisk>) {
    let (rig, origin) = (Rig::new(config).await, origin(1, SIZE));
    let volume = rig.volume(&origin, "v");
    assert_eq!([sweep(&volume, &origin).await, sweep(&volume, &origin).await], [SIZE, 0]);
    (rig, origin)
}

#[test]
fn private_lines_survive_a_stop_and_a_kill_but_not_a_power_cut() {
    for (end, fetched, from_l1) in [(End::Stopped, 0, 0), (End::Killed, 0, SIZE), (End::PowerCut, SIZE, 0)] {
        block_on(async {
            let (rig, origin) = warm(config(4 * MIB, 8 * MIB)).await;
            let volume = rig.restart(end).await.volume(&origin, "v");
            assert_eq!((sweep(&volume, &origin).await, volume.traffic().l1_hit_bytes), (fetched, from_l1), "{end:?}");
        });
    }
}

#[test]
fn a_kill_and_then_a_stop_keeps_what_was_cached_before_the_kill() {
    block_on(async {
        let (rig, origin) = warm(config(0, 8 * MIB)).await;
        let rig = rig.restart(End::Killed).await.restart(End::Stopped).await;
        assert_eq!(sweep(&rig.volume(&origin, "v"), &origin).await, 0);
    });
}

#[test]
fn starts_that_are_killed_before_they_are_on_record_keep_the_lines_and_revive_no_stale_ones() {
    for (last, fetched) in [(RunId(1), 0), (RunId(7), SIZE)] {
        block_on(async {
            let (mut rig, origin) = warm(config(4 * MIB, 8 * MIB)).await;
            for current in [10, 11, 12].map(RunId) {
                let history =
                    History { memory: rig.pool.memory().try_clone_to_owned().ok(), previous: Some(last), current };
                rig.pool = Pool::open(rig.config, Some(&*rig.index), history).await.unwrap();
            }
            assert_eq!(sweep(&rig.volume(&origin, "v"), &origin).await, fetched);
        });
    }
}

#[test]
fn a_kill_in_the_middle_of_a_write_leaves_no_stale_line() {
    for (reached_origin, l1, fetched) in [(false, 4 * MIB, BLOCK), (true, 4 * MIB, 0), (true, 0, BLOCK)] {
        block_on(async {
            let (rig, origin) = warm(config(l1, 8 * MIB)).await;
            let _stuck = match reached_origin {
                true => Gate::before(&rig.data, Kind::Write),
                false => Gate::before(&origin, Kind::Write),
            };
            let written = start_write(&rig.volume(&origin, "v"), BLOCK, BLOCK, 7).await.take();
            assert_eq!(written.is_some(), reached_origin);
            // The old process's tasks must not touch the new one's memory, so it goes on with copies of everything.
            let memory = Regions::of(&rig.pool).into_memory();
            let [index, data, origin] =
                [&rig.index, &rig.data, &origin].map(|disk| Rc::new(MemDisk::from(disk.contents())));
            let rig = Rig::open(rig.config, index, data, Some(memory), Some(rig.run)).await;
            assert_eq!(sweep(&rig.volume(&origin, "v"), &origin).await, fetched);
        });
    }
}

#[test]
fn a_power_cut_after_a_warm_start_does_not_bring_back_the_lines_saved_before_it() {
    block_on(async {
        let (rig, origin) = warm(config(0, 8 * MIB)).await;
        let rig = rig.restart(End::Stopped).await;
        let data_before = rig.data.contents();
        write(&rig.volume(&origin, "v"), 0, LINE, 7).await;
        rig.data.tamper(|bytes| *bytes = data_before);
        // Even if the record of runs were rolled back too.
        let rig = Rig::open(rig.config, rig.index, rig.data, None, Some(RunId(1))).await;
        assert_eq!(sweep(&rig.volume(&origin, "v"), &origin).await, SIZE);
    });
}

#[test]
fn private_lines_are_dropped_after_a_run_that_did_without_them() {
    for keeps_memory in [false, true] {
        block_on(async {
            let (rig, origin) = warm(config(4 * MIB, 8 * MIB)).await;
            rig.pool.close(&*rig.index, &*rig.data).await.unwrap();
            origin.tamper(|bytes| bytes.fill(3));
            let memory = keeps_memory.then(|| rig.pool.memory().try_clone_to_owned().unwrap());
            let rig = Rig::open(rig.config, rig.index, rig.data, memory, Some(RunId(77))).await;
            assert_eq!(rig.pool.usage().l2.used_bytes, 0);
            assert_eq!(sweep(&rig.volume(&origin, "v"), &origin).await, SIZE);
        });
    }
}

#[test]
fn l2_stays_warm_when_sizes_change_and_starts_cold_when_the_line_size_does() {
    let changes = [
        (config(MIB, 32 * MIB), 0),
        (config(0, MIB), MIB),
        (Config { line_size: 2 * LINE, ..config(0, 8 * MIB) }, SIZE),
    ];
    for (new, lost) in changes {
        block_on(async {
            let (rig, origin) = warm(config(4 * MIB, 8 * MIB)).await;
            rig.pool.close(&*rig.index, &*rig.data).await.unwrap();
            let memory = rig.pool.memory().try_clone_to_owned().unwrap();
            let rig = Rig::open(new, rig.index, rig.data, Some(memory), Some(rig.run)).await;
            assert_eq!(rig.pool.usage().l2.used_bytes, SIZE - lost);
            sweep(&rig.volume(&origin, "v"), &origin).await;
            assert_eq!(rig.pool.usage().checksum_errors, 0);
        });
    }
}

#[test]
fn a_flipped_bit_in_l2_is_noticed_fetched_again_and_mended() {
    block_on(async {
        let (rig, origin) = warm(config(0, SIZE)).await;
        rig.data.tamper(|bytes| bytes[70_000] ^= 1);
        let volume = rig.volume(&origin, "v");
        assert_eq!([sweep(&volume, &origin).await, sweep(&volume, &origin).await], [LINE, 0]);
        assert_eq!(rig.pool.usage().checksum_errors, 1);
    });
}

#[test]
fn a_wiped_cache_disk_under_kept_memory_costs_only_speed() {
    block_on(async {
        let (rig, origin) = warm(config(0, 8 * MIB)).await;
        [&rig.index, &rig.data].into_iter().for_each(|disk| disk.tamper(|bytes| bytes.fill(0)));
        let rig = rig.restart(End::Killed).await;
        assert_eq!(sweep(&rig.volume(&origin, "v"), &origin).await, SIZE);
        assert_eq!(rig.pool.usage().checksum_errors, 0);
    });
}

/// Garbles, swaps or copies pieces among the parts of an index that are in use.
fn damage(index: &mut [u8], rng: &mut Rng) {
    let used: Vec<_> = (0..index.len() - 256).step_by(8).filter(|&at| index[at..at + 8] != [0; 8]).collect();
    for _ in 0..rng.usize(1..40) {
        let (at, from) = (used[rng.usize(..used.len())], used[rng.usize(..used.len())]);
        match rng.u8(..4) {
            0 => index[at + rng.usize(..8)] ^= 1 << rng.u8(..8),
            1 => rng.fill(&mut index[at..at + 64]),
            2 => index.copy_within(from..from + 72, at),
            _ => index.copy_within(from..from + 8, at),
        }
    }
}

#[test]
fn no_damage_to_the_index_gives_a_wrong_byte() {
    for seed in 0..25 {
        block_on(async {
            let (rig, private) = warm(config(0, 5 * MIB)).await;
            let copy = Copy::of(&origin(2, SIZE), "clone").await;
            sweep(&*rig.clone_of("image", &copy).await, &copy.origin).await;
            rig.pool.close(&*rig.index, &*rig.data).await.unwrap();
            rig.index.tamper(|bytes| damage(bytes, &mut Rng::with_seed(seed)));
            let rig = rig.restart(End::PowerCut).await;
            let (volume, clone) = (rig.volume(&private, "v"), rig.clone_of("image", &copy).await);
            write(&volume, 0, MIB, 7).await;
            for _ in 0..2 {
                sweep(&volume, &private).await;
                sweep(&clone, &copy.origin).await;
            }
        });
    }
}

#[test]
fn a_cache_of_a_newer_format_is_refused_and_left_alone() {
    block_on(async {
        let (rig, _) = warm(config(0, 8 * MIB)).await;
        rig.index.tamper(|bytes| {
            bytes[8] = 2;
            let checksum = XxHash3_64::oneshot(&bytes[..4088]);
            bytes[4088..4096].copy_from_slice(&checksum.to_le_bytes());
        });
        let (before, history) = (rig.index.contents(), History { memory: None, previous: None, current: RunId(9) });
        assert!(matches!(Pool::open(rig.config, Some(&*rig.index), history).await, Err(OpenError::NewerFormat(2))));
        assert!(rig.index.contents() == before);
    });
}

#[test]
fn a_checkpoint_does_no_io_unless_a_parent_changed() {
    block_on(async {
        let (rig, origin) = warm(config(MIB, 8 * MIB)).await;
        rig.pool.checkpoint(&*rig.index, &*rig.data).await.unwrap();
        let before = (rig.index.counts(), rig.data.counts().flushes);
        write(&rig.volume(&origin, "v"), 0, MIB, 7).await;
        rig.pool.checkpoint(&*rig.index, &*rig.data).await.unwrap();
        assert_eq!((rig.index.counts(), rig.data.counts().flushes), before);
    });
}

#[test]
fn lines_that_were_cut_off_by_shrinking_l2_do_not_return_when_it_grows() {
    block_on(async {
        // A regrown data disk reads as zeroes, so only lines of zeroes would still match their checksums.
        let mut config = config(0, 2 * MIB);
        config.l2.mode = larder_cache::Mode::ReadOnly;
        let (mut rig, origin) = (Rig::new(config).await, Rc::new(MemDisk::new(2 * MIB)));
        for offset in [0, MIB] {
            read(&rig.volume(&origin, "v"), offset, MIB).await;
        }
        for size in [MIB, 2 * MIB] {
            rig.config.l2.size = size;
            rig = rig.restart(End::Stopped).await;
            let volume = rig.volume(&origin, "v");
            assert!(read(&volume, MIB, MIB).await == origin.contents()[MIB as usize..2 * MIB as usize]);
            write(&volume, MIB, MIB, 7).await;
        }
    });
}

#[test]
fn a_killed_process_leaves_word_of_whether_it_had_flushed() {
    block_on(async {
        let (rig, origin) = warm(config(0, 8 * MIB)).await;
        let volume = rig.volume(&origin, "v");
        let gate = Gate::after(&origin, Kind::Flush);
        let flushing = volume.clone();
        start(async move { flushing.flush().await.unwrap() }).await;
        write(&volume, 0, BLOCK, 7).await;
        gate.open(Ok(())).await;
        let rig = rig.restart(End::Killed).await;
        assert!(rig.pool.ended_unflushed("v"));
        rig.volume(&origin, "v").flush().await.unwrap();
        assert!(!rig.restart(End::Killed).await.pool.ended_unflushed("v"));
    });
}
