//! A store on a filesystem of its own, which fills up or loses its power.

use std::path::PathBuf;
use std::process::Command;

use larder_io::testing::{exercise, read_all};
use larder_io::{Buf, Erase, Error, block_on};
use tempfile::{TempDir, tempdir};

use super::{Fixture, change_boot};
use crate::support::*;

struct Filesystem {
    device: LoopDevice,
    dir: TempDir,
}

impl Filesystem {
    fn new(kind: &str, size: u64, sector: &str) -> Self {
        let dir = tempdir().unwrap();
        sparse_file(&dir.path().join("image"), size);
        let filesystem = Self { device: LoopDevice::over(&dir.path().join("image"), &["--sector-size", sector]), dir };
        run(Command::new("mkfs").args(["-t", kind, "-q"]).arg(&filesystem.device.0));
        std::fs::create_dir(filesystem.path()).unwrap();
        filesystem.mount();
        filesystem
    }

    fn path(&self) -> PathBuf {
        self.dir.path().join("mount")
    }

    fn mount(&self) {
        run(Command::new("mount").arg(&self.device.0).arg(self.path()));
    }

    /// The kernel may hold a ring's files for a moment after the ring is closed.
    fn unmount(&self) -> bool {
        (0..100).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            Command::new("umount").arg(self.path()).output().is_ok_and(|output| output.status.success())
        })
    }

    /// Drops all that the filesystem has not written.
    fn cut_power(&self) {
        run(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(self.path()));
        assert!(self.unmount());
        self.mount();
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        self.unmount();
    }
}

#[test]
#[ignore = "needs root, loop devices and xfsprogs"]
fn flushed_writes_snapshots_and_merges_survive_a_power_cut() {
    for (kind, sector) in [("xfs", "512"), ("ext4", "4096")] {
        let filesystem = Filesystem::new(kind, 320 * MIB, sector);
        let it = Fixture::at(&filesystem.path().join("a/store"));
        it.store.create("v", MIB).unwrap();
        let mut expected = vec![0; MIB as usize];
        for round in 0..4 {
            let snapshot = block_on(async {
                let origin = it.open("v").await;
                let snapshot = exercise(origin.clone(), expected.clone(), round, 100).await;
                it.store.delete_snapshot("s").unwrap();
                origin.snapshot("s").await.unwrap();
                if round % 2 == 1 {
                    it.store.collect().unwrap();
                }
                expected = exercise(origin.clone(), snapshot.clone(), round + 100, 30).await;
                origin.flush().await.unwrap();
                snapshot
            });
            filesystem.cut_power();
            change_boot(&it.top_layer("v"));
            assert!(it.contents("v") == expected, "{kind}, round {round}");
            it.store.create_from_snapshot("c", "s", MIB).unwrap();
            assert!(it.contents("c") == snapshot, "{kind}, round {round}");
            it.store.delete_volume("c").unwrap();
        }
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_full_disk_loses_nothing_and_its_volume_attaches_and_makes_room() {
    let filesystem = Filesystem::new("ext4", 16 * MIB, "4096");
    let it = Fixture::at(&filesystem.path().join("store"));
    let expected = block_on(async {
        let origin = it.create("v", 32 * MIB).await;
        let (mut written, mut len) = (0, MIB);
        while len >= 4 * KIB {
            match origin.write(written, Buf::copy_from(&vec![1; len as usize])).await {
                Ok(()) => written += len,
                Err(Error::NoSpace) => len /= 2,
                Err(error) => panic!("{error}"),
            }
        }
        assert!(origin.snapshot("s").await.is_err());
        let last_block = |number| std::fs::write(filesystem.path().join(format!("filler-{number}")), [1]);
        assert!((0..1000).any(|number| last_block(number).is_err()));
        fill(&origin, 0, 512, 2).await;
        origin.close().await.unwrap();
        change_boot(&it.top_layer("v"));
        let origin = it.open("v").await;
        origin.flush().await.unwrap();
        origin.erase(MIB, 2 * MIB, Erase::Unmap).await.unwrap();
        origin.flush().await.unwrap();
        fill(&origin, 31 * MIB, 4 * KIB, 3).await;
        origin.snapshot("s").await.unwrap();

        let mut expected = vec![0; 32 * MIB as usize];
        for (offset, len, byte) in [(0, written, 1), (0, 512, 2), (MIB, 2 * MIB, 0), (31 * MIB, 4 * KIB, 3)] {
            expected[offset as usize..][..len as usize].fill(byte);
        }
        assert!(read_all(&*origin).await == expected);
        expected
    });
    assert!(it.contents("v") == expected);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_merge_waits_for_room_rather_than_fill_the_disk() {
    let filesystem = Filesystem::new("ext4", 32 * MIB, "4096");
    let it = Fixture::at(&filesystem.path().join("store"));
    it.store.create("v", 16 * MIB).unwrap();
    for half in [0, 1] {
        it.fill("v", half * 8 * MIB, 8 * MIB, 1);
        it.store.delete_snapshot("s").unwrap();
        it.store.snapshot("v", "s").unwrap();
    }
    it.store.collect().unwrap();
    assert!(it.files("layers").len() == 3 && it.data_bytes() < 17 * MIB);
    assert!(it.contents("v") == vec![1; 16 * MIB as usize]);
}
