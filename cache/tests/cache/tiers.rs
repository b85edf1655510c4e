//! Where reads and writes land.

use larder_cache::{Config, Mode, Volume};
use larder_io::testing::Kind;
use larder_io::{Disk, Erase, Error, block_on};

use crate::rig::*;

#[derive(Debug, PartialEq)]
enum From {
    L1,
    L2,
    Origin,
}

async fn source(volume: &Volume, offset: u64) -> From {
    let before = volume.traffic();
    read(volume, offset, BLOCK).await;
    let after = volume.traffic();
    match (after.l1_hit_bytes - before.l1_hit_bytes, after.l2_hit_bytes - before.l2_hit_bytes) {
        (BLOCK, 0) => From::L1,
        (0, BLOCK) => From::L2,
        (0, 0) => From::Origin,
        mixed => panic!("{mixed:?}"),
    }
}

/// Where each `r` of `script` is served from. A `w` writes the same block.
fn sources(config: Config, script: &str) -> Vec<From> {
    block_on(async {
        let volume = Rig::new(config).await.volume(&origin(1, MIB), "v");
        let mut sources = Vec::new();
        for step in script.bytes() {
            match step {
                b'w' => write(&volume, 2 * BLOCK, BLOCK, 9).await,
                _ => sources.push(source(&volume, 2 * BLOCK).await),
            }
        }
        sources
    })
}

fn modes(l1: Mode, l2: Mode) -> Config {
    let mut config = config(MIB, 4 * MIB);
    (config.l1.mode, config.l2.mode) = (l1, l2);
    config
}

#[test]
fn a_first_read_lands_in_l2_and_a_later_one_promotes() {
    let after = |promote_after_reads| sources(Config { promote_after_reads, ..config(MIB, 4 * MIB) }, "rrrr");
    assert_eq!(after(1), [From::Origin, From::L1, From::L1, From::L1]);
    assert_eq!(after(2), [From::Origin, From::L2, From::L1, From::L1]);
    assert_eq!(after(3), [From::Origin, From::L2, From::L2, From::L1]);
}

#[test]
fn a_write_lands_in_l2_and_rewriting_promotes_nothing() {
    assert_eq!(sources(config(MIB, 4 * MIB), "wwwwrr"), [From::L2, From::L1]);
    assert_eq!(sources(config(MIB, 4 * MIB), "rrwr"), [From::Origin, From::L2, From::L1]);
}

#[test]
fn each_mode_treats_writes_as_documented() {
    let l2_alone = |mode, script| sources(modes(Mode::Exclude, mode), script);
    assert_eq!(l2_alone(Mode::ReadOnly, "rrwr"), [From::Origin, From::L2, From::Origin]);
    assert_eq!(l2_alone(Mode::WriteAround, "wrwr"), [From::Origin, From::L2]);
    assert_eq!(l2_alone(Mode::WriteThrough, "wrr"), [From::L2, From::L2]);
    assert_eq!(l2_alone(Mode::Exclude, "wrr"), [From::Origin, From::Origin]);
    assert_eq!(sources(modes(Mode::ReadOnly, Mode::WriteThrough), "rrwr"), [From::Origin, From::L2, From::L2]);
    assert_eq!(sources(modes(Mode::WriteThrough, Mode::ReadOnly), "wr"), [From::L1]);
}

#[test]
fn without_l2_everything_lands_in_l1() {
    assert_eq!(sources(config(MIB, 0), "rr"), [From::Origin, From::L1]);
    assert_eq!(sources(config(MIB, 0), "wr"), [From::L1]);
}

#[test]
fn one_pass_in_small_reads_fetches_each_line_once_and_promotes_nothing() {
    block_on(async {
        let (rig, origin) = (Rig::new(config(MIB, 4 * MIB)).await, origin(1, MIB));
        let volume = rig.volume(&origin, "v");
        for offset in (0..MIB).step_by(BLOCK as usize) {
            read(&volume, offset, BLOCK).await;
        }
        assert_eq!((origin.counts().reads, origin.counts().read_bytes), (MIB / LINE, MIB));
        assert_eq!(rig.pool.usage().l1.used_bytes, 0);
    });
}

#[test]
fn a_small_write_needs_no_read_and_the_rest_of_its_line_is_fetched_later() {
    block_on(async {
        let (rig, origin) = (Rig::new(config(MIB, 4 * MIB)).await, origin(1, LINE));
        let volume = rig.volume(&origin, "v");
        write(&volume, 3 * BLOCK, BLOCK, 7).await;
        write(&volume, 5 * BLOCK + 512, 512, 8).await;
        assert_eq!(read(&volume, 3 * BLOCK, BLOCK).await, [7; BLOCK as usize]);
        assert_eq!(origin.counts().reads, 0);
        assert_eq!(sweep(&volume, &origin).await, LINE - BLOCK);
    });
}

#[test]
fn a_long_miss_is_one_request_to_the_origin() {
    block_on(async {
        let (rig, origin) = (Rig::new(config(MIB, 4 * MIB)).await, origin(1, MIB));
        sweep(&rig.volume(&origin, "v"), &origin).await;
        assert_eq!(origin.counts().reads, 1);
    });
}

#[test]
fn erasing_reads_as_zeroes_and_frees_the_lines() {
    for (how, l2) in [(Erase::Unmap, 4 * MIB), (Erase::Zero, 64 * MIB)] {
        block_on(async {
            let (rig, origin) = (Rig::new(config(4 * MIB, l2)).await, origin(1, 2 * MIB));
            let volume = rig.volume(&origin, "v");
            sweep(&volume, &origin).await;
            sweep(&volume, &origin).await;
            volume.erase(LINE - 512, 2 * MIB - 2 * LINE + 1024, how).await.unwrap();
            let usage = rig.pool.usage();
            assert_eq!((usage.l1.used_bytes, usage.l2.used_bytes), (2 * LINE, 2 * LINE));
            assert_eq!(read(&volume, LINE - 512, LINE).await, [0; LINE as usize]);
            sweep(&volume, &origin).await;
        });
    }
}

#[test]
fn a_volume_grows_under_its_lines() {
    block_on(async {
        let (rig, origin) = (Rig::new(config(MIB, 4 * MIB)).await, origin(1, LINE + 512));
        let volume = rig.volume(&origin, "v");
        sweep(&volume, &origin).await;
        origin.tamper(|bytes| bytes.resize(3 * LINE as usize, 5));
        assert_eq!(sweep(&volume, &origin).await, 2 * LINE);
    });
}

#[test]
fn requests_outside_the_volume_are_refused() {
    block_on(async {
        let volume = Rig::new(config(MIB, 4 * MIB)).await.volume(&origin(1, 4 * MIB), "v");
        for (offset, len) in [(4 * MIB, 512), (u64::MAX - 511, 1024), (100, 512), (0, 100)] {
            let refusal = Some(Error::BadRange { offset, len });
            assert_eq!(volume.read(offset, len as usize).await.err(), refusal);
            assert_eq!(volume.write(offset, filled(len, 1)).await.err(), refusal);
            assert_eq!(volume.erase(offset, len, Erase::Zero).await.err(), refusal);
            assert!(!volume.lend(offset, len as usize, &mut |_| {}));
        }
    });
}

#[test]
fn a_flush_waits_for_the_origin() {
    block_on(async {
        let origin = origin(1, MIB);
        let volume = Rig::new(config(MIB, 4 * MIB)).await.volume(&origin, "v");
        let gate = Gate::before(&origin, Kind::Flush);
        let flush = start(async move { volume.flush().await }).await;
        assert_eq!(*flush.borrow(), None);
        gate.open(Err(Error::NoSpace)).await;
        assert_eq!(*flush.borrow(), Some(Err(Error::NoSpace)));
    });
}

#[test]
fn a_volume_made_again_under_a_forgotten_token_shows_no_old_byte() {
    block_on(async {
        let (rig, old, new) = (Rig::new(config(MIB, 4 * MIB)).await, origin(1, MIB), origin(2, MIB));
        let volume = rig.volume(&old, "v");
        sweep(&volume, &old).await;
        sweep(&volume, &old).await;
        rig.pool.forget(|token| token == "v");
        assert_eq!(sweep(&rig.volume(&new, "v"), &new).await, MIB);
        drop(volume);
        assert_eq!(rig.pool.usage().l2.used_bytes, MIB);
    });
}
