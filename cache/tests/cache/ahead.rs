//! What is fetched beyond what a read asked for.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use larder_cache::Config;
use larder_io::testing::{Kind, MemDisk};
use larder_io::{Disk, now};

use crate::logged::*;
use crate::rig::*;

#[test]
fn scattered_reads_fetch_little_more_than_they_ask_for_and_clustered_ones_whole_lines() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 256 * MIB)).await, Rc::new(MemDisk::new(256 * MIB)));
        let (volume, mut rng) = (rig.volume(&origin, "v"), Rng::with_seed(1));
        for _ in 0..2000 {
            read(&volume, rng.u64(..128 * MIB / BLOCK) * BLOCK, BLOCK).await;
        }
        assert!(origin.counts().read_bytes * 10 <= 2000 * BLOCK * 12, "{:?}", origin.counts());

        let before = origin.counts().reads;
        for line in (0..1000).map(|number| 128 * MIB + number * 7 % 2000 * LINE) {
            for block in [9, 2, 14, 5] {
                read(&volume, line + block * BLOCK, BLOCK).await;
            }
        }
        assert!(origin.counts().reads - before < 1500, "{:?}", origin.counts());
    });
}

#[test]
fn a_sequential_reader_seldom_waits_and_nothing_is_fetched_twice() {
    simulate(async {
        let (rig, origin) = (Rig::new(Config::new(0, 128 * MIB)).await, origin(1, 32 * MIB));
        let (volume, bytes, began) = (rig.volume(&origin, "v"), origin.contents(), now());
        delay_reads(&origin, Duration::from_millis(2));
        for (offset, wanted) in (0..).step_by(LINE as usize).zip(bytes.chunks(LINE as usize)) {
            assert!(*volume.read(offset, wanted.len()).await.unwrap() == *wanted);
        }
        assert!(now() - began < Duration::from_millis(2) * 512 / 10, "{:?}", now() - began);
        assert_eq!(origin.counts().read_bytes, 32 * MIB);
    });
}

#[test]
fn a_fetch_that_outlasts_its_volumes_hold_on_the_origin_is_not_kept() {
    simulate(async {
        let (rig, image) = (Rig::new(config(0, 4 * MIB)).await, origin(1, LINE));
        let copy = Copy::of(&image, "leaver").await;
        let (clone, gate) = (rig.clone_of("image", &copy).await, Gate::before(&copy.origin, Kind::Read));
        start_read(&clone, 0, LINE).await;
        clone.disown_fetches();
        copy.origin.tamper(|bytes| bytes.fill(7));
        gate.open(Ok(())).await;
        let other = Copy::of(&image, "other").await;
        assert_eq!(sweep(&*rig.clone_of("image", &other).await, &other.origin).await, LINE);
    });
}

#[test]
fn fetched_data_is_read_before_l2_has_it_unless_a_write_has_overtaken_it() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 4 * MIB)).await, origin(1, LINE));
        let (volume, _held) = (rig.volume(&origin, "v"), Gate::before(&rig.data, Kind::Write));
        volume.read(0, LINE as usize).await.unwrap();
        write(&volume, 2 * BLOCK, BLOCK, 7).await;
        let early = start_read(&volume, BLOCK, BLOCK).await.take();
        assert_eq!(early, Some(Ok(origin.contents()[BLOCK as usize..][..BLOCK as usize].to_vec())));
        assert_eq!(origin.counts().reads, 1);
        assert_eq!(*volume.read(2 * BLOCK, BLOCK as usize).await.unwrap(), [7; BLOCK as usize]);
    });
}

#[test]
fn a_reader_does_not_wait_for_a_slow_cache_disk_only_to_evict() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 16 * MIB)).await, origin(1, 48 * MIB));
        let volume = rig.volume(&origin, "v");
        slow(&rig.data, SECOND / 100, true);
        for offset in (0..16 * MIB).step_by(MIB as usize) {
            volume.read(offset, MIB as usize).await.unwrap();
        }
        volume.settle().await;
        assert_eq!(rig.pool.usage().l2.used_bytes, 16 * MIB);
        let began = now();
        for offset in (16 * MIB..48 * MIB).step_by(MIB as usize) {
            volume.read(offset, MIB as usize).await.unwrap();
        }
        assert_eq!(now(), began);
    });
}

#[test]
fn scattered_misses_that_never_repeat_stop_being_cached_until_some_come_back() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 16 * MIB)).await, Rc::new(MemDisk::new(256 * MIB)));
        let volume = rig.volume(&origin, "v");
        let written_by = async |numbers: std::ops::Range<u64>| {
            let before = rig.data.counts().writes;
            for number in numbers {
                read(&volume, number * 1031 % 4096 * LINE, BLOCK).await;
            }
            rig.data.counts().writes - before
        };
        assert_eq!(written_by(0..256).await, 256);
        assert!(written_by(256..3000).await < 100);
        for _ in 0..3 {
            written_by(3000..3100).await;
        }
        let misses = volume.traffic().miss_bytes;
        written_by(3000..3100).await;
        assert!(volume.traffic().miss_bytes - misses <= 5 * BLOCK);
    });
}
