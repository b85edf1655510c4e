//! Space comes back, and chains stay short.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder_io::testing::read_all;
use larder_io::{Buf, Erase, block_on};

use super::Fixture;
use crate::support::*;

/// For the filesystem's own extent blocks.
const SLACK: u64 = 128 * KIB;

#[test]
fn a_small_first_write_takes_one_block() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    it.fill("v", 0, MIB, 1);
    it.store.clone_volume("c", "v", 16 * TIB).unwrap();
    let before = it.data_bytes();
    it.fill("c", 512, 512, 2);
    assert_eq!(it.data_bytes() - before, 4 * KIB);
}

#[test]
fn discarding_frees_space_and_hides_the_parent() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", 4 * MIB).await;
        fill(&origin, 0, MIB, 1).await;
        origin.snapshot("s").await.unwrap();
        fill(&origin, MIB / 2, 3 * MIB, 2).await;
        origin.erase(0, 4 * MIB, Erase::Unmap).await.unwrap();
    });
    assert!(it.data_bytes() <= MIB + SLACK);
    assert!(it.contents("v") == vec![0; 4 * MIB as usize]);
}

#[test]
fn a_deleted_parent_keeps_only_what_some_clone_still_shows() {
    let it = Fixture::new();
    it.store.create("v", 4 * MIB).unwrap();
    it.fill("v", 0, 4 * MIB, 1);
    for (clone, offset) in [("a", 0), ("b", MIB)] {
        it.store.clone_volume(clone, "v", 4 * MIB).unwrap();
        it.fill(clone, offset, 3 * MIB, 2);
    }
    let expect = |mib: u64| {
        it.store.collect().unwrap();
        assert!((mib * MIB..=mib * MIB + SLACK).contains(&it.data_bytes()), "{} bytes", it.data_bytes());
    };
    expect(10);
    it.store.delete_volume("v").unwrap();
    expect(8);
    assert!(it.contents("a") == [vec![2; 3 * MIB as usize], vec![1; MIB as usize]].concat());
    it.store.delete_volume("a").unwrap();
    expect(4);
    assert!(it.contents("b") == [vec![1; MIB as usize], vec![2; 3 * MIB as usize]].concat());
    it.store.delete_volume("b").unwrap();
    expect(0);
    assert_eq!(it.files("layers").len() + it.files("data").len(), 0);
}

#[test]
fn rolling_snapshots_of_an_attached_volume_bound_its_chain_space_and_open_files() {
    let it = Fixture::new();
    let open_files = || {
        let targets = fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
        targets.filter(|target| target.starts_with(it.root.join("data"))).count()
    };
    block_on(async {
        let origin = it.create("v", 4 * MIB).await;
        let mut expected = vec![255; 4 * MIB as usize];
        write(&origin, 0, &expected).await;
        for round in 0..30 {
            let offset = round * 300 * KIB % (3 * MIB);
            fill(&origin, offset, 256 * KIB, round as u8).await;
            expected[offset as usize..][..256 << 10].fill(round as u8);
            origin.snapshot(&format!("s{}", round + 2)).await.unwrap();
            it.store.delete_snapshot(&format!("s{round}")).unwrap();
            it.store.collect().unwrap();
            assert!(it.files("layers").len() <= 3 && open_files() <= 4, "round {round}");
            assert!(it.data_bytes() <= 4 * MIB + 256 * KIB + SLACK, "round {round}");
            assert!(read_all(&*origin).await == expected, "round {round}");
        }
    });
}

#[test]
fn a_long_chain_reads_right_and_collapses_when_its_snapshots_go() {
    const LAYERS: u64 = 150;
    let it = Fixture::new();
    let mut expected = vec![0; MIB as usize];
    block_on(async {
        let origin = it.create("v", MIB).await;
        for layer in 0..LAYERS {
            fill(&origin, layer * 5 * KIB, 6 * KIB, layer as u8).await;
            expected[layer as usize * (5 << 10)..][..6 << 10].fill(layer as u8);
            origin.snapshot(&format!("s{layer}")).await.unwrap();
        }
        origin.close().await.unwrap();
    });
    assert!(it.contents("v") == expected);
    (0..LAYERS).for_each(|layer| it.store.delete_snapshot(&format!("s{layer}")).unwrap());
    it.store.collect().unwrap();
    assert_eq!((it.files("layers").len(), it.files("data").len()), (2, 2));
    assert!(it.contents("v") == expected);
}

#[test]
fn the_log_of_a_volume_that_never_flushes_is_compacted() {
    const BLOCKS: u64 = 200;
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", 32 * TIB).await;
        // Far apart, so that each entry is long.
        let offsets = || (0..BLOCKS).map(|block| block % 2 * 31 * TIB + block * 4 * KIB);
        fill(&origin, 0, MIB, 1).await;
        let (mut longest, mut rounds) = (0, 0);
        while it.top_layer("v").metadata().unwrap().len() >= longest {
            longest = it.top_layer("v").metadata().unwrap().len();
            assert!(longest < MIB);
            rounds += 1;
            let origin = &origin;
            join_all(offsets().map(|offset| async move {
                origin.erase(offset, 4 * KIB, Erase::Unmap).await.unwrap();
                origin.write(offset, Buf::copy_from(&[rounds; 4096])).await.unwrap();
            }))
            .await;
        }
        fill(&origin, TIB, 512, 3).await;
        drop(origin);
        let origin = it.open("v").await;
        assert!(holds(&origin, TIB, 512, 3).await);
        for offset in offsets() {
            assert!(holds(&origin, offset, 4 * KIB, rounds).await);
        }
    });
}

/// On NFS, a file that another node has deleted can't be read through an open descriptor. Emptying it has that effect.
#[test]
fn an_attached_volume_finds_blocks_whose_files_a_merge_took_away() {
    for (older, newer) in [(MIB, 4 * KIB), (4 * KIB, MIB)] {
        let it = Fixture::new();
        block_on(async {
            let origin = it.create("v", 2 * MIB).await;
            fill(&origin, 0, older, 1).await;
            origin.snapshot("old").await.unwrap();
            fill(&origin, MIB, newer, 2).await;
            origin.snapshot("new").await.unwrap();
            let files: Vec<_> =
                it.files("data").iter().map(|it| File::options().write(true).open(it).unwrap()).collect();
            it.store.delete_snapshot("old").unwrap();
            it.store.collect().unwrap();
            files.iter().find(|file| file.metadata().unwrap().nlink() == 0).unwrap().set_len(0).unwrap();
            fill(&origin, 0, 512, 1).await;
            assert!(holds(&origin, 0, older, 1).await && holds(&origin, MIB, newer, 2).await);
        });
    }
}

#[test]
fn blocks_stay_in_the_parent_until_what_hides_them_is_flushed() {
    let it = Fixture::new();
    it.store.create("v", 2 * MIB).unwrap();
    it.fill("v", 0, MIB, 1);
    it.store.snapshot("v", "s").unwrap();
    it.store.delete_snapshot("s").unwrap();
    it.fill("v", MIB, 512, 1);
    block_on(async {
        let origin = it.open("v").await;
        fill(&origin, 0, MIB, 2).await;
        it.store.collect().unwrap();
        assert!(it.data_bytes() >= 2 * MIB);
        origin.flush().await.unwrap();
        it.store.collect().unwrap();
        assert!(it.data_bytes() <= MIB + SLACK && holds(&origin, 0, MIB, 2).await);
    });
}

/// The kernel could as well have carried out the first attempt after the hole was punched.
#[test]
fn a_read_is_made_again_if_a_write_and_a_collection_overtake_it() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", MIB).await;
        fill(&origin, 0, MIB, 1).await;
        origin.snapshot("s").await.unwrap();
        it.store.delete_snapshot("s").unwrap();
        let mut read = origin.read(0, 4096);
        assert!((&mut read).now_or_never().is_none());
        fill(&origin, 0, MIB, 2).await;
        origin.flush().await.unwrap();
        it.store.collect().unwrap();
        assert_eq!(*read.await.unwrap(), [2; 4096]);
    });
}

/// An NFS client only renames a deleted file that it has open, so the count of links doesn't drop.
#[test]
fn merged_files_are_closed_even_if_they_still_have_a_link() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", MIB).await;
        for round in 0..10 {
            for file in it.files("data") {
                let _ = fs::hard_link(&file, it.root.join(file.file_name().unwrap()));
            }
            fill(&origin, round * 4 * KIB, 4 * KIB, 1).await;
            it.store.delete_snapshot("s").unwrap();
            origin.snapshot("s").await.unwrap();
            it.store.collect().unwrap();
        }
        let targets = fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
        let open_files = targets.filter(|target| target.starts_with(it.root.join("data"))).count();
        assert!(open_files <= 4, "{open_files} files are open");
    });
}
