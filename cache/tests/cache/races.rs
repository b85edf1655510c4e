//! Requests that meet.

use larder_io::testing::Kind;
use larder_io::{Disk, Erase, Error, block_on};

use crate::rig::*;

#[test]
fn concurrent_misses_on_one_line_make_one_fetch() {
    for config in [config(MIB, 4 * MIB), config(MIB, 0)] {
        block_on(async {
            let origin = origin(1, MIB);
            let volume = Rig::new(config).await.volume(&origin, "v");
            let gate = Gate::before(&origin, Kind::Read);
            let mut reads = Vec::new();
            for block in [5, 0, 5, 15, 9] {
                reads.push((block * BLOCK, start_read(&volume, block * BLOCK, BLOCK).await));
            }
            gate.open(Ok(())).await;
            for (offset, read) in reads {
                assert_eq!(read.take().unwrap().unwrap(), origin.contents()[offset as usize..][..BLOCK as usize]);
            }
            assert_eq!(origin.counts().reads, 1);
        });
    }
}

#[test]
fn misses_and_writes_on_different_lines_reach_the_origin_together() {
    block_on(async {
        let origin = origin(1, 4 * MIB);
        let volume = Rig::new(config(MIB, 4 * MIB)).await.volume(&origin, "v");
        let (reads, writes) = (Gate::before(&origin, Kind::Read), Gate::after(&origin, Kind::Write));
        for line in 0..32 {
            start_read(&volume, line * LINE, BLOCK).await;
            start_write(&volume, (32 + line / 2) * LINE + line % 2 * BLOCK, BLOCK, 1).await;
        }
        assert_eq!((reads.held.get(), writes.held.get()), (32, 32));
    });
}

#[test]
fn a_write_that_races_a_fill_wins_without_waiting_for_it() {
    for (config, held_at_l2) in [(config(MIB, 4 * MIB), false), (config(MIB, 4 * MIB), true), (config(MIB, 0), false)] {
        block_on(async {
            let (rig, origin) = (Rig::new(config).await, origin(1, LINE));
            let volume = rig.volume(&origin, "v");
            let gate = if held_at_l2 { Gate::before(&rig.data, Kind::Write) } else { Gate::after(&origin, Kind::Read) };
            start_read(&volume, 0, BLOCK).await;
            assert_eq!(gate.held.get(), 1);
            assert_eq!(start_write(&volume, BLOCK, BLOCK, 7).await.take(), Some(Ok(())));
            volume.erase(3 * BLOCK, 512, Erase::Zero).await.unwrap();
            gate.open(Ok(())).await;
            assert_eq!(sweep(&volume, &origin).await, 2 * BLOCK);
        });
    }
}

#[test]
fn a_read_during_a_write_does_not_cache_the_old_data() {
    block_on(async {
        let origin = origin(1, LINE);
        let volume = Rig::new(config(MIB, 4 * MIB)).await.volume(&origin, "v");
        let gate = Gate::before(&origin, Kind::Write);
        start_write(&volume, 512, 512, 7).await;
        read(&volume, 0, BLOCK).await;
        read(&volume, 2 * BLOCK, BLOCK).await;
        gate.open(Ok(())).await;
        sweep(&volume, &origin).await;
    });
}

#[test]
fn overlapping_writes_end_the_same_in_the_cache_and_the_origin() {
    block_on(async {
        let origin = origin(1, LINE);
        let volume = Rig::new(config(MIB, 4 * MIB)).await.volume(&origin, "v");
        for seed in 0..50 {
            shuffle(&origin, seed, None);
            let writes =
                (0..4).map(|byte| volume.write(u64::from(byte) * BLOCK / 2, filled(2 * BLOCK, seed as u8 * 4 + byte)));
            assert!(futures_util::future::join_all(writes).await.iter().all(Result::is_ok));
            sweep(&volume, &origin).await;
        }
    });
}

#[test]
fn a_failed_write_leaves_no_copy_that_could_differ_from_the_origin() {
    for took_effect in [false, true] {
        block_on(async {
            let origin = origin(1, LINE);
            let volume = Rig::new(config(MIB, 4 * MIB)).await.volume(&origin, "v");
            sweep(&volume, &origin).await;
            sweep(&volume, &origin).await;
            let gate = if took_effect { Gate::after(&origin, Kind::Write) } else { Gate::before(&origin, Kind::Write) };
            let write = start_write(&volume, BLOCK, BLOCK, 7).await;
            gate.open(Err(Error::TimedOut)).await;
            assert_eq!(write.take(), Some(Err(Error::TimedOut)));
            assert_eq!(sweep(&volume, &origin).await, BLOCK);
        });
    }
}

#[test]
fn a_write_under_a_read_of_l2_is_not_taken_for_damage() {
    block_on(async {
        let (rig, origin) = (Rig::new(config(MIB, 4 * MIB)).await, origin(1, LINE));
        let volume = rig.volume(&origin, "v");
        sweep(&volume, &origin).await;
        let gate = Gate::after(&rig.data, Kind::Read);
        let overtaken = start_read(&volume, 0, BLOCK).await;
        write(&volume, 0, BLOCK, 7).await;
        gate.open(Ok(())).await;
        assert!(overtaken.take().unwrap().is_ok());
        assert_eq!(sweep(&volume, &origin).await, 0);
        assert_eq!(rig.pool.usage().checksum_errors, 0);
    });
}

#[test]
fn a_pool_whose_every_slot_is_in_use_still_serves() {
    block_on(async {
        let (rig, origin) = (Rig::new(config(0, LINE)).await, origin(1, 4 * MIB));
        let volume = rig.volume(&origin, "v");
        let gate = Gate::before(&rig.data, Kind::Write);
        for line in 0..64 {
            let data = start_read(&volume, line * LINE, BLOCK).await.take().unwrap().unwrap();
            assert_eq!(data, origin.contents()[(line * LINE) as usize..][..BLOCK as usize]);
        }
        assert_eq!(gate.held.get(), 1);
    });
}
