//! An engine that is started again on the same state directory.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use larder_io::block_on;
use larder_io::testing::{exercise, random_bytes};
use larder_origin::Store;

use crate::host::*;
use crate::nbdkit::Nbdkit;

const SIZE: usize = 4 * MIB;

fn serves_warm_at_the_same_address(export: &str) {
    let mut host = Host::new(ROOMY);
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let address = host.attach("v", &path, export, &[]);
    contents(&address);
    for (seed, end) in (2..).zip([End::Terminated, End::Killed, End::Killed, End::Terminated]) {
        write(&address, &mut bytes, MIB, MIB, seed);
        host.restart(end);
        assert!(contents(&address) == bytes);
        assert_eq!(host.traffic("v").origin_read_bytes, 0, "{end:?}");
    }
}

#[test]
fn an_nbd_volume_comes_back_warm_at_the_same_uri() {
    serves_warm_at_the_same_address("nbd");
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_block_volume_comes_back_warm_at_the_same_device() {
    serves_warm_at_the_same_address("fuse");
}

#[test]
#[ignore = "needs root and loop devices"]
fn restarts_under_verified_io_fail_none_of_it() {
    restart_under_io(SMALL, &[], 20);
}

pub fn restart_under_io(policy: &str, modes: &[&str], restarts: u64) {
    let mut host = Host::new(policy);
    let (path, mut bytes) = host.image("origin", 1, 2 * SIZE);
    let device = host.attach("v", &path, "fuse", &[&["--parent-id", "image"], modes].concat());
    let (done, rounds) = (AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            block_on(with_disk(&device, async |disk| {
                while !done.load(Ordering::Relaxed) && rounds.load(Ordering::Relaxed) < 10_000 {
                    bytes =
                        exercise(disk.clone(), std::mem::take(&mut bytes), rounds.fetch_add(1, Ordering::Relaxed), 400)
                            .await;
                }
            }));
        });
        for restart in 0..restarts {
            wait_until("I/O is running", || host.traffic("v").writes > restart || client.is_finished());
            host.restart(if restart % 4 == 3 { End::Terminated } else { End::Killed });
        }
        done.store(true, Ordering::Relaxed);
    });
    host.detach("v");
    assert!(fs::read(path).unwrap() == bytes);
}

fn descriptors(pid: u32) -> usize {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
}

/// The loop devices that belong to any of these attachments.
fn devices_of(tokens: &[String]) -> usize {
    let backing = fs::read_dir("/sys/block")
        .unwrap()
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("loop/backing_file")).ok());
    backing.filter(|file| tokens.iter().any(|token| file.contains(token))).count()
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn many_crashes_with_remounts_between_lose_no_file_and_leak_nothing() {
    let mut host = Host::new(ROOMY);
    let (path, mount) = (host.sparse("origin", 64 * MIB as u64), host.path("mount"));
    run("mkfs.ext4", &["-q", &path]);
    let (mut tokens, mut counts) = (Vec::new(), Vec::new());
    for round in 0..12 {
        let device = host.attach("v", &path, "fuse", &[]);
        let record: serde_json::Value =
            serde_json::from_slice(&fs::read(host.path("state/volumes/v.json")).unwrap()).unwrap();
        tokens.push(record["token"].as_str().unwrap().to_owned());
        assert_eq!(devices_of(&tokens), 1);
        let mounted = Mounted::new(&device, &mount);
        (0..round).for_each(|old| assert!(fs::read(format!("{mount}/{old}")).unwrap() == random_bytes(old, 99_999)));
        let mut file = File::create(format!("{mount}/{round}")).unwrap();
        file.write_all(&random_bytes(round, 99_999)).and_then(|()| file.sync_all()).unwrap();
        drop(file);
        assert!(refused(host.larder(&["detach", "v"])).contains(&device));

        host.restart(if round % 3 == 1 { End::KilledWithKeeper } else { End::Killed });
        assert_eq!(host.stats().volumes[0].fault.is_some(), round % 3 == 1);
        drop(mounted);
        host.detach("v");
        wait_until("the device is gone", || devices_of(&tokens) == 0);
        counts.push((descriptors(host.pid()), descriptors(host.keeper().unwrap())));
    }
    // A control connection may still be closing.
    let near = |count: usize, first: usize| count <= first + 2;
    assert!(
        counts.iter().all(|&(engine, keeper)| near(engine, counts[0].0) && near(keeper, counts[0].1)),
        "{counts:?}"
    );
    assert!(!fs::read_to_string("/proc/self/mountinfo").unwrap().contains(host.dir.path().to_str().unwrap()));
    assert_eq!(fs::read_dir(host.path("state/exports")).into_iter().flatten().count(), 0);
    run("e2fsck", &["-fn", &path]);
    host.end(End::Terminated);
    wait_until("the keeper has gone by itself", || host.keeper().is_none());
}

#[test]
#[ignore = "needs nbdkit"]
fn a_volume_whose_origin_is_away_at_start_is_served_once_it_is_back() {
    let mut host = Host::new(ROOMY);
    let (path, bytes) = host.image("origin", 1, SIZE);
    let server = Nbdkit::serve(&host, "origin", &path, &[]);
    let address = host.attach("v", &server.uri, "nbd", &[]);
    host.end(End::Terminated);
    drop(server);
    host.start();
    assert!(succeeded(host.larder(&["stats"])).contains("v is not being served"));
    let _server = Nbdkit::serve(&host, "origin", &path, &[]);
    wait_until("the volume is served", || host.stats().volumes[0].fault.is_none());
    assert!(contents(&address) == bytes);
}

#[test]
fn an_engine_that_returns_does_not_serve_a_volume_that_another_had_meanwhile() {
    let (mut first, second) = (Host::new(ROOMY), Host::new(ROOMY));
    let store = Store::open(Path::new(&first.path("store"))).unwrap();
    store.create("v", SIZE as u64).unwrap();
    let (origin, mut bytes) = (store.address("v").unwrap().to_string(), vec![0; SIZE]);
    write(&first.attach("v", &origin, "nbd", &[]), &mut bytes, 0, MIB, 1);
    assert!(refused(second.larder(&["attach", "v", "--origin", &origin])).contains("in use"));

    first.end(End::Killed);
    write(&second.attach("v", &origin, "nbd", &[]), &mut bytes, 0, MIB, 2);
    second.detach("v");
    first.start();
    assert!(first.stats().volumes[0].fault.as_ref().unwrap().contains("another user"));
    first.detach("v");
    assert!(contents(&first.attach("v", &origin, "nbd", &["--keep-cache"])) == bytes);
}

#[test]
fn a_file_that_was_replaced_after_a_crash_is_not_served_as_the_old_one() {
    let mut host = Host::new(ROOMY);
    let (path, _) = host.image("origin", 1, SIZE);
    contents(&host.attach("v", &path, "nbd", &[]));
    host.end(End::Killed);
    let (new, bytes) = host.image("new", 2, SIZE);
    fs::rename(new, &path).unwrap();
    host.start();
    assert!(host.stats().volumes[0].fault.as_ref().unwrap().contains("replaced"));
    host.detach("v");
    assert!(contents(&host.attach("v", &path, "nbd", &["--keep-cache"])) == bytes);
}

#[test]
fn writes_made_while_l2_was_out_of_use_are_not_hidden_when_it_comes_back() {
    let mut host = Host::new(ROOMY);
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let address = host.attach("v", &path, "nbd", &[]);
    contents(&address);
    host.set_policy("{l2: {path: DIR/elsewhere, size: 8Mi}}");
    host.restart(End::Terminated);
    write(&address, &mut bytes, 0, MIB, 2);
    host.set_policy(ROOMY);
    host.restart(End::Terminated);
    assert!(contents(&address) == bytes);
}

#[test]
fn removing_a_pool_is_refused_under_a_volume_and_otherwise_leaves_no_file() {
    let mut host = Host::new(ROOMY);
    host.attach("v", &host.image("origin", 1, SIZE).0, "nbd", &[]);
    host.end(End::Terminated);
    let remove = ["engine", "--policy", "policy.yaml", "--remove"];
    assert!(refused(host.larder(&remove)).contains("v is still attached"));
    host.start();
    host.detach("v");
    host.end(End::Terminated);
    wait_until("the keeper has gone by itself", || host.keeper().is_none());
    succeeded(host.larder(&remove));
    succeeded(host.larder(&remove));
    assert!(!Path::new(&host.path("state")).exists() && !Path::new(&host.path("l2/test")).exists());
}

#[test]
#[ignore = "needs nbdkit"]
fn another_disk_at_the_same_uri_is_not_served_from_the_old_ones_lines() {
    let mut host = Host::new(ROOMY);
    let server = Nbdkit::serve(&host, "origin", &host.image("old", 1, SIZE).0, &[]);
    let address = host.attach("v", &server.uri, "nbd", &["--parent-id", "image"]);
    contents(&address);
    host.end(End::Terminated);
    drop(server);
    let (path, bytes) = host.image("new", 2, 2 * SIZE);
    let _server = Nbdkit::serve(&host, "origin", &path, &[]);
    host.start();
    assert!(contents(&address) == bytes);
}

#[test]
#[ignore = "needs nbdkit"]
fn writes_that_died_with_both_the_engine_and_the_server_do_not_live_on_in_the_cache() {
    let mut host = Host::new(ROOMY);
    let (path, bytes) = host.image("origin", 1, SIZE);
    let server = Nbdkit::serve(&host, "origin", &path, &[("cache", &["cache=writeback"])]);
    let address = host.attach("v", &server.uri, "nbd", &[]);
    block_on(async {
        let client = larder_origin::open(&address.parse().unwrap(), None).await.unwrap();
        client.write(0, larder_io::Buf::zeroed(8192)).await.unwrap();
        host.end(End::Killed);
    });
    drop(server);
    let _server = Nbdkit::serve(&host, "origin", &path, &[]);
    host.start();
    assert!(contents(&address) == bytes);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_device_whose_record_is_damaged_is_not_left_hanging() {
    let mut host = Host::new(ROOMY);
    let device = File::open(host.attach("v", &host.image("origin", 1, SIZE).0, "fuse", &[])).unwrap();
    host.end(End::Killed);
    fs::write(host.path("state/volumes/v.json"), "{").unwrap();
    host.start();
    assert!(std::os::unix::fs::FileExt::read_exact_at(&device, &mut [0; 512], MIB as u64).is_err());
    succeeded(host.larder(&["detach", "v", "--forget"]));
    assert_eq!(fs::read_dir(host.path("state/volumes")).unwrap().count(), 0);
}
