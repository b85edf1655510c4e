//! The real tools on real loop devices.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::command::{BRIEF, Tool};
use super::mount::Mounted;
use super::*;

const MIB: u64 = 1 << 20;
const SIZE: u64 = 320 * MIB;
const BOTH: [Filesystem; 2] = [Filesystem::Ext4, Filesystem::Xfs];

/// A loop device over a sparse file, with two places to mount it.
struct Disk {
    device: PathBuf,
    image: PathBuf,
    staging: PathBuf,
    target: PathBuf,
    _dir: TempDir,
}

impl Disk {
    fn with(fill: impl FnOnce(&Path)) -> Self {
        let dir = TempDir::new().unwrap();
        let [image, staging, target] = ["image", "staging, $x", "pod/target"].map(|name| dir.path().join(name));
        fill(&image);
        let device = Tool::new("losetup", &["--find", "--show"]).arg(&image).run(BRIEF).unwrap().trim().into();
        Self { device, image, staging, target, _dir: dir }
    }

    fn blank() -> Self {
        Self::with(|image| File::create(image).unwrap().set_len(SIZE).unwrap())
    }

    /// Mounted, with one file that has been synced.
    fn holding(filesystem: Filesystem) -> Self {
        let disk = Self::blank();
        filesystem.format(&disk.device, true).unwrap();
        disk.mount(filesystem);
        fs::write(disk.staging.join("file"), "data").unwrap();
        mount::sync(&disk.staging).unwrap();
        disk
    }

    fn copy(&self) -> Self {
        Self::with(|image| drop(Tool::new("cp", &["--sparse=always"]).arg(&self.image).arg(image).run(BRIEF).unwrap()))
    }

    fn mount(&self, filesystem: Filesystem) {
        filesystem.check(&self.device).unwrap();
        filesystem.mount(&self.device, &self.staging, &[]).unwrap();
    }

    fn enlarge(&self, size: u64) {
        File::options().write(true).open(&self.image).unwrap().set_len(size).unwrap();
        Tool::new("losetup", &["--set-capacity"]).arg(&self.device).run(BRIEF).unwrap();
    }

    fn file(&self) -> String {
        fs::read_to_string(self.staging.join("file")).unwrap()
    }

    fn capacity(&self) -> u64 {
        let usage = mount::usage(&self.staging).unwrap();
        usage.f_blocks * usage.f_frsize
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = (mount::unmount(&self.target), mount::unmount(&self.staging), device::remove_views(&self.device));
        let _ = Tool::new("losetup", &["--detach"]).arg(&self.device).run(BRIEF);
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn the_smallest_volume_of_each_filesystem_is_made_and_recognised() {
    for filesystem in BOTH {
        let disk = Disk::with(|image| File::create(image).unwrap().set_len(filesystem.least_size()).unwrap());
        assert_eq!(Signature::of(&disk.device).unwrap(), Signature::Unrecognised);
        filesystem.format(&disk.device, true).unwrap();
        assert_eq!(Signature::of(&disk.device).unwrap(), Signature::Known(filesystem));
        disk.mount(filesystem);
        assert_eq!(Filesystem::mounted_at(&disk.staging).unwrap(), filesystem);
        assert_eq!(mount::at(&disk.staging).unwrap(), Some(Mounted::Filesystem(device::number(&disk.device).unwrap())));
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn formatting_starts_over_on_what_an_interrupted_mkfs_left() {
    for (first, second) in [(BOTH[0], BOTH[0]), (BOTH[1], BOTH[1]), (BOTH[1], BOTH[0]), (BOTH[0], BOTH[1])] {
        let disk = Disk::blank();
        first.format(&disk.device, true).unwrap();
        File::options().write(true).open(&disk.device).unwrap().write_all_at(&[0xa5; 1 << 20], 4096).unwrap();
        second.format(&disk.device, false).unwrap();
        assert_eq!(Signature::of(&disk.device).unwrap(), Signature::Known(second));
        disk.mount(second);
        fs::write(disk.staging.join("file"), "data").unwrap();
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_volume_and_its_clones_mount_side_by_side_with_clean_and_unclean_logs() {
    for filesystem in BOTH {
        let source = Disk::holding(filesystem);
        let (unclean, read_only) = (source.copy(), source.copy());
        mount::unmount(&source.staging).unwrap();
        let clean = source.copy();
        filesystem.mount(&read_only.device, &read_only.staging, &["ro".into()]).unwrap();
        for disk in [&source, &unclean, &clean] {
            disk.mount(filesystem);
        }
        for disk in [&source, &unclean, &clean, &read_only] {
            assert_eq!(disk.file(), "data");
        }
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn xfs_grows_while_mounted() {
    let disk = Disk::holding(Filesystem::Xfs);
    disk.enlarge(2 * SIZE + 4096);
    for _ in 0..2 {
        Filesystem::Xfs.grow_mounted(&disk.device, &disk.staging).unwrap();
    }
    assert!(disk.capacity() > SIZE);
    assert_eq!(disk.file(), "data");
}

#[test]
#[ignore = "needs root and loop devices"]
fn ext4_grows_while_unmounted_and_then_needs_no_more() {
    let disk = Disk::holding(Filesystem::Ext4);
    // The last block is too little for a block group, so the filesystem stays smaller than its device.
    disk.enlarge(2 * SIZE + 4096);
    mount::unmount(&disk.staging).unwrap();
    unmounted_ext4::verify(&disk.device).unwrap();
    unmounted_ext4::grow(&disk.device).unwrap();
    disk.mount(Filesystem::Ext4);
    Filesystem::Ext4.grow_mounted(&disk.device, &disk.staging).unwrap();
    assert!(disk.capacity() > SIZE);
    assert_eq!(disk.file(), "data");
}

#[test]
#[ignore = "needs root, loop devices and strace"]
fn ext4_is_recovered_after_its_growth_was_cut_short() {
    for write in [2, 8, 30] {
        let disk = Disk::holding(Filesystem::Ext4);
        mount::unmount(&disk.staging).unwrap();
        disk.enlarge(25 * SIZE);
        unmounted_ext4::verify(&disk.device).unwrap();
        let kill = format!("--inject=pwrite64:signal=KILL:when={write}");
        Tool::new("strace", &["--trace=pwrite64", &kill, "resize2fs"]).arg(&disk.device).run(BRIEF).unwrap_err();
        assert!(Filesystem::Ext4.check(&disk.device).is_err(), "the usual check is not enough");
        unmounted_ext4::recover(&disk.device).unwrap();
        unmounted_ext4::verify(&disk.device).unwrap();
        unmounted_ext4::grow(&disk.device).unwrap();
        disk.mount(Filesystem::Ext4);
        assert!(disk.capacity() > 20 * SIZE);
        assert_eq!(disk.file(), "data");
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_read_only_bind_refuses_writes_and_keeps_the_mount_options() {
    let disk = Disk::blank();
    Filesystem::Ext4.format(&disk.device, true).unwrap();
    Filesystem::Ext4.mount(&disk.device, &disk.staging, &["noexec".into()]).unwrap();
    mount::bind(&disk.staging, &disk.target, true).unwrap();
    assert_eq!(fs::write(disk.target.join("file"), "x").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert!(mount::usage(&disk.target).unwrap().f_flag.contains(rustix::fs::StatVfsMountFlags::NOEXEC));
    fs::write(disk.staging.join("file"), "x").unwrap();
    for _ in 0..2 {
        mount::unbind(&disk.target).unwrap();
    }
    assert!(!disk.target.exists() && disk.staging.join("file").exists());
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_view_of_a_device_refuses_writes_and_follows_its_growth() {
    let disk = Disk::blank();
    File::options().write(true).open(&disk.device).unwrap().write_all(b"data").unwrap();
    let view = device::read_only_view(&disk.device).unwrap();
    assert_eq!(device::read_only_view(&disk.device).unwrap(), view);
    mount::bind(&view, &disk.target, true).unwrap();
    assert_eq!(mount::at(&disk.target).unwrap(), Some(Mounted::Device(device::number(&view).unwrap())));
    assert!(File::options().write(true).open(&disk.target).and_then(|mut file| file.write_all(b"lost")).is_err());
    let mut start = [0; 4];
    File::open(&disk.target).unwrap().read_exact_at(&mut start, 0).unwrap();
    assert_eq!(&start, b"data");
    disk.enlarge(2 * SIZE);
    device::resize_views(&disk.device).unwrap();
    assert_eq!(device::size(&disk.target).unwrap(), 2 * SIZE);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_filesystem_that_has_shut_down_is_seen_as_broken_and_unmounted() {
    let disk = Disk::holding(Filesystem::Xfs);
    Tool::new("xfs_io", &["-x", "-c", "shutdown"]).arg(&disk.staging).run(BRIEF).unwrap();
    assert_eq!(mount::at(&disk.staging).unwrap(), Some(Mounted::Broken));
    mount::unmount(&disk.staging).unwrap();
    disk.mount(Filesystem::Xfs);
    assert_eq!(disk.file(), "data");
}

#[test]
fn unbinding_removes_no_data() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("file");
    fs::write(&file, "data").unwrap();
    assert!(mount::unbind(dir.path()).is_err() && mount::unbind(&file).is_err());
    assert_eq!(fs::read_to_string(file).unwrap(), "data");
}
