//! L2 on a filesystem of its own, which fills up, freezes, or has large sectors.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use larder_io::block_on;
use larder_io::testing::exercise;

use crate::host::*;

/// A loop device over a new file.
struct Device(String);

impl Device {
    fn new(host: &Host, name: &str, size: usize, sector: &str) -> Self {
        File::create(host.path(name)).unwrap().set_len(size as u64).unwrap();
        Self(run("losetup", &["--find", "--show", "--direct-io=on", "--sector-size", sector, &host.path(name)]))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        run("losetup", &["--detach", &self.0]);
    }
}

/// An engine whose `DIR/l2` is ext4 on a device of its own.
struct OwnDisk {
    host: Host,
    _device: Device,
}

impl OwnDisk {
    fn new(spec: &str, size: usize, sector: &str) -> Self {
        let host = Host::prepare(spec);
        let device = Device::new(&host, "l2.img", size, sector);
        run("mkfs.ext4", &["-q", "-b", "4096", "-m", "0", &device.0]);
        fs::create_dir(host.path("l2")).unwrap();
        run("mount", &[&device.0, &host.path("l2")]);
        let mut own = Self { host, _device: device };
        own.host.start();
        own
    }
}

impl Drop for OwnDisk {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").args(["--unfreeze", &self.host.path("l2")]).output();
        let _ = Command::new("umount").args(["--lazy", &self.host.path("l2")]).output();
    }
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn every_pairing_of_sector_sizes_takes_small_writes_in_write_back() {
    for (seed, (of_origin, of_l2)) in (0..).zip([("512", "512"), ("512", "4096"), ("4096", "512"), ("4096", "4096")]) {
        let mut own = OwnDisk::new(
            "{l1: {size: 1Mi}, l2: {path: DIR/l2, size: 8Mi, mode: WriteBack, minFree: 0}}",
            64 * MIB,
            of_l2,
        );
        let origin = Device::new(&own.host, "origin.img", 4 * MIB, of_origin);
        let address = own.host.attach("v", &origin.0, "fuse", &[]);
        let bytes = block_on(with_disk(&address, async |disk| exercise(disk, vec![0; 4 * MIB], seed, 300).await));
        own.host.restart(End::Killed);
        assert_eq!(run("blockdev", &["--getss", &address]), "512");
        assert!(contents(&address) == bytes);
        own.host.detach("v");
        assert!(contents(&origin.0) == bytes);
    }
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn a_disk_that_another_process_fills_loses_nothing_and_a_detached_volume_frees_its_log() {
    let mut own = OwnDisk::new(&crate::write_back::LAZY.replace("64Mi", "1Gi, minFree: 0"), 48 * MIB, "512");
    let host = &mut own.host;
    assert!(host.stats().pool.l2.capacity_bytes < 48 * MIB as u64);
    let (path, mut bytes) = host.image("origin", 1, 16 * MIB);
    let address = host.attach("v", &path, "nbd", &[]);
    write(&address, &mut bytes, 0, MIB, 2);
    let mut hog = File::create(host.path("l2/hog")).unwrap();
    assert!((0..20_000).any(|_| hog.write_all(&[1; 4096]).is_err()));

    bytes = block_on(with_disk(&address, async |disk| exercise(disk, bytes, 3, 500).await));
    host.restart(End::KilledWithKeeper);
    assert!(contents(&address) == bytes);
    succeeded(host.larder(&["detach", "v", "--forget"]));
    assert!(fs::read(path).unwrap() == bytes);
    assert_eq!(fs::read_dir(host.path("l2/test/logs")).into_iter().flatten().count(), 0);
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn a_disk_that_hangs_is_turned_off_with_a_warning_and_comes_back() {
    let own = OwnDisk::new("{l1: {size: 0}, l2: {path: DIR/l2, size: 16Mi, minFree: 0}}", 64 * MIB, "512");
    let host = &own.host;
    let (path, mut bytes) = host.image("origin", 1, 4 * MIB);
    let address = host.attach("v", &path, "nbd", &[]);
    contents(&address);
    let is_off = || host.stats().pool.warnings.iter().any(|warning| warning.contains("L2 is off"));
    run("fsfreeze", &["--freeze", &host.path("l2")]);
    write(&address, &mut bytes, 0, MIB, 2);
    assert!(is_off() && contents(&address) == bytes);

    run("fsfreeze", &["--unfreeze", &host.path("l2")]);
    wait_until("L2 is on again", || !is_off());
    let before = host.traffic("v").l2_hit_bytes;
    assert!(contents(&address) == bytes && host.traffic("v").l2_hit_bytes >= before + 2 * MIB as u64);
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn min_free_gives_real_space_back_when_another_process_takes_some_and_uses_it_again_later() {
    let own = OwnDisk::new("{l1: {size: 0}, l2: {path: DIR/l2, size: 32Mi, minFree: 16Mi}}", 64 * MIB, "512");
    let host = &own.host;
    let (path, bytes) = host.image("origin", 1, 28 * MIB);
    let address = host.attach("v", &path, "nbd", &[]);
    let free_mib = || rustix::fs::statvfs(host.path("l2")).map(|disk| (disk.f_bavail * disk.f_frsize) >> 20).unwrap();
    let fills = || contents(&address) == bytes && host.stats().pool.l2.used_bytes == 28 * MIB as u64;
    wait_until("L2 has it all", fills);

    run("fallocate", &["--length", &format!("{}MiB", free_mib() - 2), &host.path("l2/hog")]);
    wait_until("space is given back", || free_mib() >= 15);
    assert!(contents(&address) == bytes && free_mib() >= 15);
    assert!(host.stats().pool.warnings.iter().any(|warning| warning.contains("l2.minFree")));
    fs::remove_file(host.path("l2/hog")).unwrap();
    wait_until("L2 has it all again", fills);
}
