//! What stays when the cache is full.

use std::ops::Range;
use std::rc::Rc;

use larder_cache::{Config, Eviction, FileTag, Treatment, Tuning, Volume};
use larder_io::block_on;
use larder_io::testing::MemDisk;

use crate::rig::*;

const LINES: u64 = 512;

/// A volume twenty times the size of its cache, which has lines of one block.
async fn volume(eviction: Eviction) -> Rc<Volume> {
    Rig::new(small_lines(eviction)).await.volume(&blank(20 * LINES), "v")
}

fn small_lines(eviction: Eviction) -> Config {
    let mut config = config(0, LINES * BLOCK);
    (config.line_size, config.l2.eviction) = (BLOCK, eviction);
    config
}

fn blank(lines: u64) -> Rc<MemDisk> {
    Rc::new(MemDisk::new(lines * BLOCK))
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
    for eviction in [Eviction::Adaptive, Eviction::Lru, Eviction::Lfu, Eviction::Size] {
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

#[test]
fn a_loop_of_one_and_a_half_caches_hits_by_its_fifth_pass_where_lru_never_does() {
    for (eviction, percent) in [(Eviction::Adaptive, 45..67), (Eviction::Lru, 0..1)] {
        block_on(async {
            let rig = Rig::new(Config { low_watermark: 95, ..small_lines(eviction) }).await;
            let (volume, mut hits) = (rig.volume(&blank(2 * LINES), "v"), Vec::new());
            for _ in 0..20 {
                let mut missed = 0;
                for start in (0..LINES * 3 / 2).step_by(64) {
                    missed += misses(&volume, start..start + 64).await;
                    rig.tend().await;
                }
                hits.push(100 - (100 * missed).div_ceil(LINES * 3 / 2));
            }
            println!("{eviction:?} hits, in percent of each pass: {hits:?}");
            assert!(hits[4..].iter().all(|hits| percent.contains(hits)));
        });
    }
}

#[test]
fn lfu_keeps_what_was_used_often_over_what_was_used_last() {
    for (eviction, lost) in [(Eviction::Lru, LINES / 2..LINES), (Eviction::Lfu, 0..LINES / 100)] {
        block_on(async {
            let volume = volume(eviction).await;
            for _ in 0..10 {
                misses(&volume, 0..LINES / 2).await;
            }
            for start in (LINES..5 * LINES).step_by(64).flat_map(|start| [start; 2]) {
                misses(&volume, start..start + 64).await;
            }
            assert!(lost.contains(&misses(&volume, 0..LINES / 2).await));
        });
    }
}

#[test]
fn size_evicts_the_largest_volume_or_file_first() {
    block_on(async {
        let rig = Rig::new(small_lines(Eviction::Size)).await;
        let (small, large) = (rig.volume(&blank(LINES * 3 / 4), "small"), rig.volume(&blank(20 * LINES), "large"));
        misses(&small, 0..LINES * 3 / 4).await;
        misses(&large, 0..4 * LINES).await;
        assert_eq!(misses(&small, 0..LINES * 3 / 4).await, 0);

        let rig = Rig::new(small_lines(Eviction::Adaptive)).await;
        let files = vec![Treatment { evictions: [None, Some(Eviction::Size)], ..Treatment::default() }];
        let stack = rig.stack(rig.volume(&blank(20 * LINES), "v"), Tuning { files, ..Tuning::default() }).await;
        for lines in [0..LINES * 3 / 4, LINES..5 * LINES] {
            let file_size = (lines.end - lines.start) * BLOCK;
            stack.clean().map_file(lines.start * BLOCK..lines.end * BLOCK, Some(FileTag { treatment: 0, file_size }));
            misses(stack.clean(), lines).await;
        }
        assert_eq!(misses(stack.clean(), 0..LINES * 3 / 4).await, 0);
    });
}

#[test]
fn one_volumes_scan_leaves_its_neighbour_what_it_reuses_and_a_share_of_the_rest() {
    for eviction in [Eviction::Adaptive, Eviction::Lru, Eviction::Lfu] {
        block_on(async {
            let rig = Rig::new(small_lines(eviction)).await;
            let [hot, fresh, scanner] = ["hot", "fresh", "scanner"].map(|name| rig.volume(&blank(20 * LINES), name));
            misses(&hot, 0..LINES / 2).await;
            misses(&hot, 0..LINES / 2).await;
            misses(&fresh, 0..LINES / 8).await;
            misses(&scanner, 0..20 * LINES).await;
            assert_eq!([misses(&hot, 0..LINES / 2).await, misses(&fresh, 0..LINES / 8).await], [0, 0], "{eviction:?}");
        });
    }
}

#[test]
fn a_run_is_cached_only_up_to_the_cutoff() {
    block_on(async {
        let rig = Rig::new(Config { sequential_cutoff: 32 * BLOCK, ..small_lines(Eviction::Lru) }).await;
        let volume = rig.volume(&blank(LINES), "v");
        assert_eq!([misses(&volume, 0..100).await, misses(&volume, 0..100).await], [100, 68]);
        for line in 200..300 {
            write(&volume, line * BLOCK, BLOCK, 7).await;
        }
        assert_eq!(rig.pool.usage().l2.used_bytes, 64 * BLOCK);
    });
}
