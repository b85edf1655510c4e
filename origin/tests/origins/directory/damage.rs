//! Damaged, torn and newer files.

use std::fs;
use std::os::unix::fs::FileExt;

use larder_io::block_on;
use larder_origin::{OriginError, Store};

use super::{Fixture, change_boot, edit_header};
use crate::support::*;

const SIZE: u64 = 64 * KIB;

fn two_layers() -> (Fixture, Vec<u8>) {
    let it = Fixture::new();
    it.store.create("v", SIZE).unwrap();
    it.fill("v", 0, SIZE, 1);
    it.store.snapshot("v", "s").unwrap();
    it.fill("v", 4 * KIB, 512, 2);
    it.fill("v", 32 * KIB, 8 * KIB, 3);
    let expected = it.contents("v");
    (it, expected)
}

fn is_refused_as_damaged(it: &Fixture) -> bool {
    matches!(block_on(refusal(&it.address("v"), None)), OriginError::Damaged { .. })
}

#[test]
fn any_flipped_byte_or_lost_tail_of_a_record_or_committed_log_is_noticed() {
    let (it, expected) = two_layers();
    let logs = it.files("layers").into_iter().map(|path| (path, 8192));
    for (path, start) in logs.chain([(it.root.join("volumes/v"), 9)]) {
        let good = fs::read(&path).unwrap();
        for at in start..good.len() {
            let mut bad = good.clone();
            bad[at] ^= 0x10;
            for bad in [&bad, &good[..at]] {
                fs::write(&path, bad).unwrap();
                assert!(is_refused_as_damaged(&it), "{path:?} at {at}");
            }
        }
        fs::write(&path, good).unwrap();
    }
    assert!(it.contents("v") == expected);
}

#[test]
fn either_copy_of_a_header_is_enough_and_none_is_damage() {
    let (it, expected) = two_layers();
    let (path, good) = (it.top_layer("v"), fs::read(it.top_layer("v")).unwrap());
    let flip = |places: &[usize]| {
        let mut bad = good.clone();
        places.iter().for_each(|&at| bad[at] ^= 0x10);
        fs::write(&path, bad).unwrap();
    };
    for at in (0..120).step_by(4) {
        flip(&[at, 4096 + 50]);
        assert!(is_refused_as_damaged(&it));
        for copy in [0, 4096] {
            flip(&[copy + at]);
            assert!(it.contents("v") == expected);
        }
    }
}

#[test]
fn a_data_file_that_was_cut_short_is_noticed() {
    for index in 0..2 {
        let (it, _) = two_layers();
        fs::File::options().write(true).open(&it.files("data")[index]).unwrap().set_len(SIZE / 2).unwrap();
        assert!(is_refused_as_damaged(&it));
    }
}

#[test]
fn a_layer_that_is_its_own_ancestor_is_damage() {
    let (it, _) = two_layers();
    edit_header(&it.top_layer("v"), |header| header.copy_within(16..32, 32));
    assert!(is_refused_as_damaged(&it));
    assert!(matches!(it.store.collect(), Err(OriginError::Damaged { .. })));
}

#[test]
fn newer_formats_are_refused_and_left_alone() {
    let (it, _) = two_layers();
    let check = || {
        let error = block_on(refusal(&it.address("v"), None));
        assert!(error.to_string().contains("version 2, which needs a newer Larder"), "{error}");
        assert!(matches!(it.store.delete_volume("v"), Err(OriginError::NewerFormat { .. })));
        assert!(matches!(it.store.collect(), Err(OriginError::NewerFormat { .. })));
    };
    edit_header(&it.top_layer("v"), |header| header[12] = 2);
    check();
    fs::write(it.root.join("volumes/v"), "larder 2 anything\nat all").unwrap();
    check();
}

#[test]
fn nothing_is_collected_while_a_record_is_damaged_or_its_folder_is_lost() {
    let (it, _) = two_layers();
    it.store.delete_snapshot("s").unwrap();
    fs::rename(it.root.join("volumes"), it.root.join("away")).unwrap();
    assert!(Store::open(&it.root).is_err() && it.store.collect().is_err());
    fs::rename(it.root.join("away"), it.root.join("volumes")).unwrap();
    fs::write(it.root.join("volumes/v"), "").unwrap();
    assert!(matches!(it.store.collect(), Err(OriginError::Damaged { .. })));
    assert_eq!((it.files("layers").len(), it.files("data").len()), (2, 2));

    fs::write(it.root.join("data/notes.txt"), "not Larder's").unwrap();
    it.store.delete_volume("v").unwrap();
    it.store.collect().unwrap();
    assert_eq!((it.files("layers").len(), it.files("data").len()), (0, 1));
}

/// Leaves an unflushed first write behind, and returns the lease under which it was made.
fn die_after_a_write(it: &Fixture) -> Option<String> {
    block_on(async {
        let origin = it.open("v").await;
        fill(&origin, 16 * KIB, 4 * KIB, 9).await;
        origin.lease()
    })
}

#[test]
fn a_power_cut_that_keeps_a_log_entry_and_loses_its_data_shows_the_old_bytes() {
    let (it, expected) = two_layers();
    let flushed: Vec<_> = it.files("data").into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    die_after_a_write(&it);
    flushed.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    change_boot(&it.top_layer("v"));
    for _ in 0..2 {
        assert!(it.contents("v") == expected);
    }
}

#[test]
fn a_torn_entry_after_the_last_flush_is_dropped() {
    let (it, expected) = two_layers();
    die_after_a_write(&it);
    let log = fs::read(it.top_layer("v")).unwrap();
    fs::write(it.top_layer("v"), &log[..log.len() - 1]).unwrap();
    assert!(it.contents("v") == expected);
}

#[test]
fn an_engine_cannot_resume_once_another_node_has_dropped_its_writes() {
    let (it, _) = two_layers();
    let lease = die_after_a_write(&it);
    change_boot(&it.top_layer("v"));
    it.store.snapshot("v", "elsewhere").unwrap();
    assert!(matches!(block_on(refusal(&it.address("v"), lease.as_deref())), OriginError::TakenOver { .. }));
}

/// A node that was cut off from a file server sends its dirty pages when it is back, and the log has no lock.
#[test]
fn late_writes_of_a_node_that_lost_the_volume_miss_its_log() {
    for snapshot_first in [false, true] {
        let (it, mut expected) = two_layers();
        let late = fs::File::options().write(true).open(it.top_layer("v")).unwrap();
        let end = late.metadata().unwrap().len();
        change_boot(&it.top_layer("v"));
        if snapshot_first {
            it.store.snapshot("v", "elsewhere").unwrap();
        }
        it.fill("v", 0, 512, 9);
        expected[..512].fill(9);
        late.write_all_at(&[0xee; 32], end - 8).unwrap();
        assert!(it.contents("v") == expected);
    }
}
