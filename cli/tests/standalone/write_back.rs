//! Dirty data through restarts, detaching, snapshots and growth.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use larder_control::{Backlog, ClientError, FailureKind};
use larder_io::block_on;
use larder_io::testing::{exercise, read_all};
use larder_origin::Store;

use crate::host::*;
use crate::nbdkit::Nbdkit;

const SIZE: usize = 8 * MIB;
/// Nothing goes down unless somebody asks.
pub const LAZY: &str =
    "{l1: {size: 16Mi}, l2: {path: DIR/l2, size: 64Mi, mode: WriteBack}, writeBack: {idleDelay: 10m, maxAge: 1h}}";
pub const EAGER: &str = "{l1: {size: 8Mi}, l2: {path: DIR/l2, size: 16Mi}, writeBack: {idleDelay: 20ms}}";
pub const IN_RAM: &[&str] = &["--l1-mode", "WriteBack", "--l2-mode", "WriteThrough"];
pub const ON_DISK: &[&str] = &["--l2-mode", "WriteBack"];
pub const IN_BOTH: &[&str] = &["--l1-mode", "WriteBack", "--l2-mode", "WriteBack"];

fn backlog(host: &Host) -> Backlog {
    host.stats().volumes.remove(0).backlog
}

fn log(host: &Host) -> File {
    let path = fs::read_dir(host.path("l2/test/logs")).unwrap().next().unwrap().unwrap().path();
    File::options().write(true).open(path).unwrap()
}

fn kind_of(outcome: Result<(), ClientError>) -> FailureKind {
    match outcome {
        Err(ClientError::Refused(failure)) => failure.kind,
        other => panic!("{other:?}"),
    }
}

/// A volume with a flushed mebibyte that its origin lacks: its address, its origin and what it holds.
fn dirty(host: &Host) -> (String, String, Vec<u8>) {
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let (address, before) = (host.attach("v", &path, "nbd", &[]), bytes.clone());
    write(&address, &mut bytes, MIB, MIB, 2);
    assert!(fs::read(&path).unwrap() == before);
    assert_eq!(backlog(host).dirty_bytes, MIB as u64);
    (address, path, bytes)
}

#[test]
#[ignore = "needs root and loop devices"]
fn kills_under_verified_io_lose_no_acknowledged_write_in_either_tier() {
    for modes in [IN_RAM, ON_DISK, IN_BOTH] {
        crate::restarts::restart_under_io(EAGER, modes, 8);
    }
}

#[test]
fn flushed_writes_outlive_every_end_of_the_engine_and_every_change_of_policy() {
    let policies =
        [LAZY, "{l2: {path: DIR/elsewhere, size: 64Mi, mode: WriteBack}}", "{l2: {path: DIR/l2, size: 0}}", ROOMY];
    let ends = [End::Killed, End::Terminated, End::KilledWithKeeper, End::KilledWithKeeper];
    for (policy, end) in policies.into_iter().zip(ends) {
        let mut host = Host::new(LAZY);
        let (address, path, mut bytes) = dirty(&host);
        host.set_policy(policy);
        host.restart(end);
        assert!(contents(&address) == bytes);
        write(&address, &mut bytes, MIB + 512, 8192, 3);
        host.detach("v");
        assert!(fs::read(path).unwrap() == bytes);
        assert_eq!(fs::read_dir(host.path("l2/test/logs")).into_iter().flatten().count(), 0);
    }
}

#[test]
fn flush_makes_the_origin_whole_and_stats_say_what_is_dirty() {
    let host = Host::new(LAZY);
    let (_, path, bytes) = dirty(&host);
    let backlog_before = backlog(&host);
    assert!(backlog_before.dirty_age_seconds > 0.0 && backlog_before.flush_seconds > 0.0);
    assert!(succeeded(host.larder(&["stats"])).contains("WriteThrough  WriteBack  1Mi"));
    succeeded(host.larder(&["flush", "v"]));
    assert!(fs::read(path).unwrap() == bytes);
    assert_eq!((backlog(&host), host.traffic("v").origin_written_bytes), (Backlog::default(), MIB as u64));
}

#[test]
fn after_a_crash_in_write_through_nothing_is_dirty_and_the_origin_alone_is_right() {
    let mut host = Host::new(ROOMY);
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    write(&host.attach("v", &path, "nbd", &[]), &mut bytes, 0, MIB, 2);
    host.end(End::KilledWithKeeper);
    assert!(fs::read(&path).unwrap() == bytes);
    host.start();
    assert_eq!(backlog(&host), Backlog::default());
    host.client().detach("v".parse().unwrap(), false).unwrap();
}

#[test]
#[ignore = "needs nbdkit"]
fn detach_succeeds_only_once_clean_through_retries_and_a_restart() {
    let mut host = Host::new(LAZY);
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let server = Nbdkit::serve(&host, "origin", &path, &[("delay", &["wdelay=1"])]);
    let address = host.attach("v", &server.uri, "nbd", &[]);
    (0..9).for_each(|epoch| write(&address, &mut bytes, epoch * 8192, 4096, epoch as u64));
    assert_eq!(kind_of(host.client().flush("v".parse().unwrap(), Duration::ZERO)), FailureKind::Dirty);
    assert_eq!(kind_of(host.client().detach("v".parse().unwrap(), false)), FailureKind::Dirty);
    assert!((1..9 * 4096).contains(&backlog(&host).dirty_bytes));
    host.restart(End::Killed);
    let output = host.larder(&["detach", "v"]);
    assert!(output.status.success() && String::from_utf8(output.stderr).unwrap().contains("left, about"));
    assert!(fs::read(path).unwrap() == bytes);
}

#[test]
#[ignore = "needs nbdkit"]
fn with_the_origin_away_at_start_dirty_data_is_neither_detached_nor_dropped() {
    let mut host = Host::new(LAZY);
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let server = Nbdkit::serve(&host, "origin", &path, &[]);
    write(&host.attach("v", &server.uri, "nbd", &[]), &mut bytes, 0, MIB, 2);
    host.end(End::KilledWithKeeper);
    drop(server);
    host.start();
    assert!(refused(host.larder(&["detach", "v", "--forget"])).contains("may have dirty data"));
    let _server = Nbdkit::serve(&host, "origin", &path, &[]);
    host.detach("v");
    assert!(fs::read(path).unwrap() == bytes);
}

#[test]
fn with_its_log_or_its_records_gone_a_dirty_volume_waits_until_the_loss_is_accepted() {
    let harms: [fn(&Host); 6] = [
        |host| fs::remove_dir_all(host.path("l2")).unwrap(),
        |host| fs::write(host.path("state/volumes/v.ledger"), [0; 4096]).unwrap(),
        |host| fs::write(host.path("state/volumes/v.json"), "").unwrap(),
        |host| fs::remove_dir_all(host.path("state/volumes")).unwrap(),
        |host| log(host).write_all_at(b"damage", MIB as u64 + 9000).unwrap(),
        |host| log(host).set_len(MIB as u64).unwrap(),
    ];
    for harm in harms {
        let mut host = Host::new(LAZY);
        let (_, path, _) = dirty(&host);
        let before = fs::read(&path).unwrap();
        host.end(End::Terminated);
        harm(&host);
        host.start();
        assert!(host.stats().volumes.iter().all(|volume| volume.data_lost));
        assert!(refused(host.larder(&["attach", "v", "--origin", &path])).contains("--accept-loss"));
        assert_eq!(kind_of(host.client().detach("v".parse().unwrap(), true)), FailureKind::Lost);
        succeeded(host.larder(&["detach", "v", "--accept-loss"]));
        assert!(contents(&host.attach("v", &path, "nbd", &[])) == before);
        assert_eq!(fs::read_dir(host.path("l2/test/logs")).unwrap().count(), 1);
    }
}

#[test]
fn with_l2_wiped_a_clean_volume_in_write_back_is_served_unaided() {
    let mut host = Host::new("{l2: {path: DIR/l2, size: 64Mi, mode: WriteBack}, writeBack: {idleDelay: 10ms}}");
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let address = host.attach("v", &path, "nbd", &[]);
    write(&address, &mut bytes, 0, MIB, 2);
    wait_until("the log has given its space back", || log(&host).metadata().unwrap().blocks() < 64);
    host.end(End::KilledWithKeeper);
    fs::remove_dir_all(host.path("l2")).unwrap();
    host.start();
    assert!(contents(&address) == bytes);
}

#[test]
fn an_owner_that_returns_never_replays_its_log_over_another_owners_writes() {
    never_replays(|host| host.sparse("origin", SIZE as u64));
    never_replays(|host| {
        let store = Store::open(Path::new(&host.path("store"))).unwrap();
        store.create("v", SIZE as u64).unwrap();
        store.address("v").unwrap().to_string()
    });
}

fn never_replays(make_origin: fn(&Host) -> String) {
    let (mut first, second) = (Host::new(LAZY), Host::new(ROOMY));
    let (origin, mut bytes) = (make_origin(&first), vec![0; SIZE]);
    write(&first.attach("v", &origin, "nbd", &[]), &mut bytes.clone(), 0, MIB, 1);
    first.end(End::Killed);
    write(&second.attach("v", &origin, "nbd", &[]), &mut bytes, 4096, 4096, 2);
    second.detach("v");
    first.start();
    assert!(first.stats().volumes[0].data_lost);
    succeeded(first.larder(&["detach", "v", "--accept-loss"]));
    assert!(contents(&first.attach("v", &origin, "nbd", &["--keep-cache"])) == bytes);
}

#[test]
fn a_snapshot_holds_the_dirty_data_and_a_dirty_volume_grows_under_load() {
    let (host, name) = (Host::new(LAZY), || "v".parse().unwrap());
    let store = Store::open(Path::new(&host.path("store"))).unwrap();
    store.create("v", SIZE as u64).unwrap();
    let address = host.attach("v", &store.address("v").unwrap().to_string(), "nbd", IN_BOTH);
    let mut bytes = vec![0; SIZE];
    write(&address, &mut bytes, SIZE - MIB, MIB, 1);
    host.client().snapshot(name(), "s".to_owned()).unwrap();
    store.create_from_snapshot("copy", "s", SIZE as u64).unwrap();
    let read = |volume| {
        block_on(async { read_all(&*larder_origin::open(&store.address(volume).unwrap(), None).await.unwrap()).await })
    };
    assert!(read("copy") == bytes);

    let grown = SIZE + MIB + 1536;
    std::thread::scope(|scope| {
        block_on(with_disk(&address, async |disk| {
            scope.spawn(|| {
                wait_until("I/O is running", || host.traffic("v").writes > 20);
                host.client().grow(name(), grown as u64).unwrap();
            });
            bytes = exercise(disk, std::mem::take(&mut bytes), 2, 600).await;
        }));
    });
    bytes.resize(grown, 0);
    write(&address, &mut bytes, grown - 2 * MIB + 512, MIB, 3);
    write(&address, &mut bytes, grown - 512, 512, 4);
    host.detach("v");
    assert!(read("v") == bytes);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_device_whose_dirty_ram_died_with_the_keeper_fails_rather_than_goes_on() {
    let mut host = Host::new(LAZY);
    let (path, _) = host.image("origin", 1, SIZE);
    let address = host.attach("v", &path, "fuse", IN_RAM);
    block_on(with_disk(&address, async |disk| {
        disk.write(0, larder_io::Buf::zeroed(4096)).await.unwrap();
        host.restart(End::KilledWithKeeper);
        assert!(disk.read(0, 4096).await.is_err() && disk.flush().await.is_err());
    }));
}

#[test]
fn dirty_data_outlives_its_origins_growth_and_a_change_of_its_mode() {
    let grow: fn(&str) = |path| File::options().write(true).open(path).unwrap().set_len(2 * SIZE as u64).unwrap();
    let chmod: fn(&str) = |path| fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
    for (end, change) in [(End::Killed, grow), (End::Terminated, chmod)] {
        let mut host = Host::new(LAZY);
        let (_, path, bytes) = dirty(&host);
        host.end(end);
        change(&path);
        host.start();
        host.detach("v");
        assert!(fs::read(path).unwrap()[..SIZE] == bytes);
    }
}

#[test]
fn dirty_ram_is_not_dropped_by_a_detach_while_the_origin_is_away() {
    let mut host = Host::new(LAZY);
    let (path, mut bytes) = host.image("origin", 1, SIZE);
    let address = host.attach("v", &path, "nbd", IN_RAM);
    bytes[..4096].fill(0);
    block_on(async {
        let client = larder_origin::open(&address.parse().unwrap(), None).await.unwrap();
        client.write(0, larder_io::Buf::zeroed(4096)).await.unwrap();
        host.end(End::Killed);
    });
    fs::rename(&path, host.path("away")).unwrap();
    host.start();
    assert_eq!(kind_of(host.client().detach("v".parse().unwrap(), false)), FailureKind::Dirty);
    fs::rename(host.path("away"), &path).unwrap();
    host.detach("v");
    assert!(fs::read(path).unwrap() == bytes);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_device_waits_for_a_log_that_comes_back_soon() {
    let mut host = Host::new(LAZY);
    let (path, _) = host.image("origin", 1, SIZE);
    let address = host.attach("v", &path, "fuse", &[]);
    block_on(with_disk(&address, async |disk| {
        disk.write(0, larder_io::Buf::zeroed(4096)).await.unwrap();
        host.end(End::Killed);
        fs::rename(host.path("l2/test/logs"), host.path("away")).unwrap();
        host.start();
        assert!(host.stats().volumes[0].data_lost);
        fs::rename(host.path("away"), host.path("l2/test/logs")).unwrap();
        assert!(*disk.read(0, 4096).await.unwrap() == [0; 4096]);
    }));
}
