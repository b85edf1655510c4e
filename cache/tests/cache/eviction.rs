//! What stays when the cache is full.

use std::ops::Range;
use std::rc::Rc;

use larder_cache::{Eviction, Volume};
use larder_io::block_on;
use larder_io::testing::MemDisk;

use crate::rig::*;

const LINES: u64 = 512;

/// A volume twenty times the size of its cache, which has lines of one block.
async fn volume(eviction: Eviction) -> Rc<Volume> {
    let mut config = config(0, LINES * BLOCK);
    (config.line_size, config.l2.eviction) = (BLOCK, eviction);
    Rig::new(config).await.volume(&Rc::new(MemDisk::new(20 * LINES * BLOCK)), "v")
}

async fn misses(volume: &Volume, lines: Range<u64>) -> u64 {
    let before = volume.traffic().miss_bytes;
    for line in lines {
        read(volume, line * BLOCK, BLOCK).await;
    }
    (volume.traffic().miss_bytes - before) / BLOCK
}

#[test]
fn a_range_as_large_as_the_cache_fits() {
    for eviction in [Eviction::Adaptive, Eviction::Lru] {
        block_on(async {
            let volume = volume(eviction).await;
            assert_eq!([misses(&volume, 0..LINES).await, misses(&volume, 0..LINES).await], [LINES, 0]);
        });
    }
}

#[test]
fn lru_evicts_what_was_used_longest_ago() {
    block_on(async {
        let volume = volume(Eviction::Lru).await;
        misses(&volume, 0..LINES).await;
        misses(&volume, 0..LINES / 2).await;
        misses(&volume, LINES..LINES + LINES / 2).await;
        assert_eq!([misses(&volume, 0..LINES / 2).await, misses(&volume, LINES / 2..LINES).await], [0, LINES / 2]);
    });
}

#[test]
fn a_scan_empties_lru_and_leaves_the_hot_lines_of_adaptive() {
    for (eviction, lost) in [(Eviction::Lru, LINES / 2), (Eviction::Adaptive, 0)] {
        block_on(async {
            let volume = volume(eviction).await;
            misses(&volume, 0..LINES / 2).await;
            misses(&volume, 0..LINES / 2).await;
            misses(&volume, LINES..20 * LINES).await;
            assert_eq!(misses(&volume, 0..LINES / 2).await, lost);
        });
    }
}

#[test]
fn adaptive_follows_a_working_set_that_moves() {
    block_on(async {
        let volume = volume(Eviction::Adaptive).await;
        for start in (0..5).map(|phase| phase * LINES) {
            let mut passes = Vec::new();
            for _ in 0..8 {
                passes.push(misses(&volume, start..start + LINES * 3 / 4).await);
            }
            assert!(passes[7] <= LINES / 20, "{passes:?}");
        }
    });
}

#[test]
fn a_line_that_leaves_l2_leaves_l1() {
    block_on(async {
        let mut config = config(8 * MIB, MIB);
        (config.promote_after_reads, config.l2.eviction) = (1, Eviction::Lru);
        let (rig, origin) = (Rig::new(config).await, origin(1, 4 * MIB));
        let volume = rig.volume(&origin, "v");
        for line in 0..64 {
            read(&volume, line * LINE, LINE).await;
        }
        assert_eq!(rig.pool.usage().l1.used_bytes, MIB);
    });
}
