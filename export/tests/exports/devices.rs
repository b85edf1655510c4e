//! What every export that is a block device does.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use futures_util::future::{join, join_all};
use larder_export::{ExportError, Kind};
use larder_io::{Buf, Erase, block_on, testing, unblock};

use crate::support::disk::Ram;
use crate::support::{MIB, Site, connect, on_every_device, run, setting, until};

on_every_device![
    "needs root, FUSE, loop devices and e2fsprogs":
    an_open_device_is_busy_and_its_page_cache_is_written_before_it_goes,
    a_mounted_device_is_busy_and_its_filesystem_is_sound_afterwards,
    devices_that_start_together_get_different_numbers,
    a_number_that_is_now_anothers_is_left_alone,
    a_flush_or_a_discard_does_not_wait_for_other_writes,
    a_paused_device_is_not_taken_over_by_a_smaller_disk,
    a_backlog_of_hits_leaves_turns_for_other_volumes,
];

fn an_open_device_is_busy_and_its_page_cache_is_written_before_it_goes(kind: Kind) {
    let site = Site::new(kind);
    block_on(async {
        let disk = Ram::new(vec![0; MIB]);
        let export = site.start(disk.clone()).await;
        let file = File::options().write(true).open(export.address()).unwrap();
        let file = unblock(move || file.write_all_at(&[3; 8192], 0).map(|()| file)).await.unwrap();
        assert!(export.stop().await.unwrap_err().is_busy());
        if kind == Kind::Fuse {
            assert_eq!(
                [setting(&export.address(), "loop/autoclear"), setting(&export.address(), "loop/dio")],
                ["0", "1"]
            );
        }
        unblock(move || file.write_all_at(&[4; 4096], 0)).await.unwrap();
        assert_eq!(site.devices(), [export.address()]);
        export.stop().await.unwrap();
        assert_eq!(disk.inner.contents()[..8192], [[4; 4096], [3; 4096]].concat());
        assert_eq!(site.traces(), [""; 0]);
    });
}

fn a_mounted_device_is_busy_and_its_filesystem_is_sound_afterwards(kind: Kind) {
    let site = Site::new(kind);
    block_on(async {
        let disk = Ram::new(vec![1; 32 * MIB]);
        let export = site.start(disk.clone()).await;
        let [mount, image] = ["mount", "image"].map(|name| site.root.path().join(name).display().to_string());
        fs::create_dir(&mount).unwrap();
        run("mkfs.ext4", &["-q", &export.address()]).await;
        run("mount", &[&export.address(), &mount]).await;
        let stopped = export.stop().await;
        let file = format!("{mount}/file");
        let written = unblock(move || fs::write(file, "kept")).await;
        run("umount", &[&mount]).await;
        assert!(stopped.unwrap_err().is_busy() && written.is_ok());
        export.stop().await.unwrap();
        fs::write(&image, disk.inner.contents()).unwrap();
        run("e2fsck", &["-fn", &image]).await;
        assert!(run("debugfs", &["-R", "cat file", &image]).await.starts_with("kept"));
    });
}

fn devices_that_start_together_get_different_numbers(kind: Kind) {
    let sites = [(); 6].map(|()| Site::new(kind));
    block_on(async {
        let exports = join_all(sites.iter().zip(0..).map(|(site, byte)| site.start(Ram::new(vec![byte; MIB])))).await;
        for (export, byte) in exports.iter().zip(0..) {
            assert_eq!(*connect(&export.address()).await.read(0, 512).await.unwrap(), [byte; 512]);
            export.stop().await.unwrap();
        }
    });
}

fn a_number_that_is_now_anothers_is_left_alone(kind: Kind) {
    let (site, other) = (Site::new(kind), Site::new(kind));
    block_on(async {
        let theirs = other.start(Ram::new(vec![1; MIB])).await;
        let ours = larder_export::start(&site.spec, Ram::new(vec![2; MIB]), Some(&theirs.address())).await.unwrap();
        assert_ne!(ours.address(), theirs.address());
        drop(ours);
        larder_export::remove(&site.spec).await.unwrap();
        assert_eq!(*connect(&theirs.address()).await.read(0, 512).await.unwrap(), [1; 512]);
    });
}

fn a_flush_or_a_discard_does_not_wait_for_other_writes(kind: Kind) {
    let site = Site::new(kind);
    block_on(async {
        let disk = Ram::new(vec![0; MIB]);
        let export = site.start(disk.clone()).await;
        let (device, gate) = (connect(&export.address()).await, disk.gate(testing::Kind::Write));
        let others = async {
            until("the write", || gate.arrived.get() > 0).await;
            device.flush().await.unwrap();
            device.erase(8192, 4096, Erase::Unmap).await.unwrap();
            gate.open();
        };
        join(device.write(0, Buf::zeroed(4096)), others).await.0.unwrap();
    });
}

fn a_paused_device_is_not_taken_over_by_a_smaller_disk(kind: Kind) {
    let site = Site::new(kind);
    block_on(async {
        site.start(Ram::new(vec![0; 2 * MIB])).await.suspend().await;
        let smaller = larder_export::start(&site.spec, Ram::new(vec![0; MIB]), None).await;
        assert!(matches!(smaller, Err(ExportError::Shrunk { .. })));
        site.start(Ram::new(vec![0; 2 * MIB])).await.stop().await.unwrap();
    });
}

fn a_backlog_of_hits_leaves_turns_for_other_volumes(kind: Kind) {
    const READS: u64 = 100;
    let site = Site::new(kind);
    block_on(async {
        let disk = Ram::new(vec![0; 16 * MIB]);
        disk.hits_below.set(u64::MAX);
        let export = site.start(disk.clone()).await;
        let address = export.address();
        export.suspend().await;
        disk.hits.set(0);
        let target = address.clone();
        let reads = unblock(move || {
            block_on(async {
                let device = connect(&target).await;
                join_all((0..READS).map(|index| device.read(index * (128 << 10), 64 << 10)))
                    .await
                    .iter()
                    .all(Result::is_ok)
            })
        });
        let waiting = || setting(&address, "inflight").split_whitespace().next().unwrap().parse::<u64>().unwrap();
        until("the backlog", || waiting() >= READS).await;
        let (_export, longest) = join(site.start(disk.clone()), disk.longest_run_of_hits(READS)).await;
        assert!(reads.await && longest <= 16, "{longest} hits in one turn");
    });
}
