//! The loop device.

use std::fs::{self, File};

use larder_export::{ExportError, Kind};
use larder_io::{block_on, unblock};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::support::disk::Ram;
use crate::support::{MIB, Site, attribute, connect, run, setting};

#[test]
#[ignore = "needs root, FUSE, loop devices and blockdev"]
fn the_device_is_set_up_whatever_its_last_user_left() {
    let site = Site::new(Kind::Fuse);
    block_on(async {
        // Programs that want a free device take the lowest, so nobody meets this one while it is spoilt.
        let device = format!("/dev/loop{}", fastrand::u32(50_000..100_000));
        let start = async || larder_export::start(&site.spec, Ram::new(vec![0; MIB]), Some(&device)).await.unwrap();
        let export = start().await;
        assert_eq!(export.address(), device);
        let spoilt = [("write_cache", "write through"), ("discard_max_bytes", "4096"), ("max_sectors_kb", "4")];
        for (name, value) in spoilt {
            let path = attribute(&device, &format!("queue/{name}"));
            unblock(move || fs::write(path, value)).await.unwrap();
        }
        run("blockdev", &["--setro", &device]).await;
        export.stop().await.unwrap();

        let export = start().await;
        let wanted = [
            ("loop/dio", "1"),
            ("loop/partscan", "0"),
            ("ro", "0"),
            ("queue/logical_block_size", "512"),
            ("queue/write_cache", "write back"),
            ("queue/max_sectors_kb", "1024"),
        ];
        let found = wanted.map(|(name, _)| (name, setting(&device, name)));
        let discard = setting(&device, "queue/discard_max_bytes");
        export.stop().await.unwrap();
        crate::support::delete_device(&device);
        assert_eq!(found, wanted.map(|(name, value)| (name, value.to_owned())));
        assert!(discard.parse::<usize>().unwrap() >= 1024 * MIB);
    });
}

#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn a_missing_device_node_is_made() {
    let site = Site::new(Kind::Fuse);
    block_on(async {
        let device = format!("/dev/loop{}", fastrand::u32(50_000..100_000));
        let start = async || larder_export::start(&site.spec, Ram::new(vec![1; MIB]), Some(&device)).await.unwrap();
        start().await.stop().await.unwrap();
        fs::remove_file(&device).unwrap();
        let export = start().await;
        assert_eq!(*connect(&device).await.read(0, 512).await.unwrap(), [1; 512]);
        export.stop().await.unwrap();
        crate::support::delete_device(&device);
    });
}

#[test]
fn a_process_without_privilege_is_told_which_export_it_can_use() {
    // Capabilities belong to a thread.
    let unprivileged = std::thread::spawn(|| {
        let mut held = capabilities(None).unwrap();
        held.effective = CapabilitySet::empty();
        set_capabilities(None, held).unwrap();
        assert!(matches!(Kind::Fuse.available(), Err(ExportError::NotPrivileged("fuse"))));
        assert!(matches!(Kind::Ublk.available(), Err(ExportError::NotPrivileged("ublk"))));
        Kind::Nbd.available().unwrap();
    });
    unprivileged.join().unwrap();
}

#[test]
#[ignore = "needs root, FUSE, loop devices and losetup"]
fn a_restart_takes_back_a_stop_that_was_cut_short() {
    let site = Site::new(Kind::Fuse);
    block_on(async {
        let device = site.start(Ram::new(vec![0; MIB])).await.address();
        let user = File::open(&device).unwrap();
        run("losetup", &["--detach", &device]).await;
        assert_eq!(setting(&device, "loop/autoclear"), "1");
        let export = site.start(Ram::new(vec![0; MIB])).await;
        drop(user);
        assert_eq!(setting(&device, "loop/autoclear"), "0");
        export.stop().await.unwrap();
    });
}
