//! Seeded concurrent requests against a byte vector, through every export and to every origin.

use std::fs;
use std::path::Path;

use larder_io::block_on;
use larder_io::testing::{exercise, read_all};
use larder_origin::Store;

use crate::host::*;
use crate::nbdkit::Nbdkit;

/// Larger than the cache, and no multiple of a block.
const SIZE: usize = 8 * MIB + 1536;

/// Returns what the volume holds at the end. The engine is restarted in each way in between.
fn churn(host: &mut Host, origin: &str, export: &str, options: &[&str], mut bytes: Vec<u8>) -> Vec<u8> {
    let address = host.attach("v", origin, export, options);
    for (seed, end) in (0..).zip([End::Killed, End::Terminated, End::KilledWithKeeper]) {
        bytes = block_on(with_disk(&address, async |disk| exercise(disk, bytes, seed, 700).await));
        let (traffic, pool) = (host.traffic("v"), host.stats().pool);
        assert!(traffic.l1_hit_bytes > 0 && traffic.l2_hit_bytes > 0 && traffic.miss_bytes > 0, "{traffic:?}");
        assert_eq!((pool.checksum_errors, pool.l2_errors), (0, 0));
        host.restart(end);
    }
    let address = host.attach("v", origin, export, options);
    assert!(contents(&address) == bytes);
    host.detach("v");
    bytes
}

fn file(export: &str) {
    for options in [&[][..], &["--parent-id", "image"]] {
        let mut host = Host::new(SMALL);
        let (path, bytes) = host.image("origin", 1, SIZE);
        assert!(churn(&mut host, &path, export, options, bytes) == fs::read(path).unwrap());
    }
}

fn nbd(export: &str) {
    let mut host = Host::new(SMALL);
    let (path, bytes) = host.image("origin", 2, SIZE);
    let server = Nbdkit::serve(&host, "origin", &path, &[("delay", &["rdelay=1ms"])]);
    assert!(churn(&mut host, &server.uri, export, &["--parent-id", "image"], bytes) == fs::read(path).unwrap());
}

fn directory(export: &str) {
    let mut host = Host::new(SMALL);
    let store = Store::open(Path::new(&host.path("store"))).unwrap();
    let address = |volume| store.address(volume).unwrap();
    store.create("first", SIZE as u64).unwrap();
    let image = churn(&mut host, &address("first").to_string(), export, &[], vec![0; SIZE]);
    store.snapshot("first", "image").unwrap();
    for clone in ["one", "two"] {
        store.create_from_snapshot(clone, "image", SIZE as u64).unwrap();
    }
    let bytes = churn(&mut host, &address("one").to_string(), export, &[], image.clone());
    assert!(contents(&host.attach("two", &address("two").to_string(), export, &[])) == image);
    assert!(block_on(async { read_all(&*larder_origin::open(&address("one"), None).await.unwrap()).await }) == bytes);
}

fn device(export: &str) {
    struct Loop(String);
    impl Drop for Loop {
        fn drop(&mut self) {
            run("losetup", &["--detach", &self.0]);
        }
    }
    let mut host = Host::new(SMALL);
    let (path, bytes) = host.image("origin", 3, 8 * MIB);
    let device = Loop(run("losetup", &["--find", "--show", "--sector-size", "4096", &path]));
    assert!(churn(&mut host, &device.0, export, &[], bytes) == fs::read(path).unwrap());
}

#[test]
fn nbd_over_a_file() {
    file("nbd");
}

#[test]
fn nbd_over_a_directory() {
    directory("nbd");
}

#[test]
#[ignore = "needs nbdkit"]
fn nbd_over_nbd() {
    nbd("nbd");
}

#[test]
#[ignore = "needs root and loop devices"]
fn nbd_over_a_device_with_large_sectors() {
    device("nbd");
}

#[test]
#[ignore = "needs root and loop devices"]
fn fuse_over_a_file() {
    file("fuse");
}

#[test]
#[ignore = "needs root and loop devices"]
fn fuse_over_a_directory() {
    directory("fuse");
}

#[test]
#[ignore = "needs root, loop devices and nbdkit"]
fn fuse_over_nbd() {
    nbd("fuse");
}

#[test]
#[ignore = "needs root and loop devices"]
fn fuse_over_a_device_with_large_sectors() {
    device("fuse");
}
