//! Engines and keepers that die.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use larder_export::Kind;
use larder_io::block_on;
use larder_io::testing::{exercise, random_bytes};

use crate::support::process::Process;
use crate::support::{MIB, Site, attribute, connect, delete_device, on_every_device, wait_for};

on_every_device![
    "needs root, FUSE, loop devices and Linux 6.9":
    restarts_in_any_order_fail_no_request_and_leak_nothing,
    an_engine_killed_while_it_starts_or_stops_dies_and_the_next_one_works,
    a_dead_device_comes_back_only_once_it_is_closed,
    removing_a_paused_device_fails_the_requests_that_wait,
    an_engine_killed_while_it_grows_a_device_dies_and_leaves_it_whole,
];

pub const SIZE: usize = 4 * MIB;

pub fn site_with_disk(kind: Kind) -> Site {
    let site = Site::without_keeper(kind);
    fs::write(site.root.path().join("disk"), random_bytes(0, SIZE)).unwrap();
    site
}

/// A field of the device's I/O counters.
fn counter(device: &str, field: usize) -> u64 {
    fs::read_to_string(attribute(device, "stat")).unwrap().split_whitespace().nth(field).unwrap().parse().unwrap()
}

const WRITES_DONE: usize = 4;

fn restarts_in_any_order_fail_no_request_and_leak_nothing(kind: Kind) {
    let site = site_with_disk(kind);
    let mut keeper = Process::keeper(&site);
    let empty = keeper.descriptors().len();
    let (mut engine, device) = Process::engine(&site, None);
    let done = Arc::new(AtomicBool::new(false));
    let (address, finished) = (device.clone(), done.clone());
    let load = thread::spawn(move || {
        block_on(async {
            let (device, mut contents) = (connect(&address).await, random_bytes(0, SIZE));
            for seed in (1..).take_while(|_| !finished.load(Ordering::Relaxed)) {
                contents = exercise(device.clone(), contents, seed, 600).await;
            }
            contents
        })
    });
    let descriptors = engine.descriptors().len();
    for round in 0..40 {
        let writes = counter(&device, WRITES_DONE);
        wait_for("some writes", || load.is_finished() || counter(&device, WRITES_DONE) > writes + round % 16);
        if round % 8 == 3 {
            keeper.kill();
            keeper = Process::keeper(&site);
            wait_for("the engine to deposit again", || !site.another_client().names().is_empty());
        }
        if round % 5 == 4 {
            engine.finish("suspend")
        } else {
            engine.kill()
        }
        let address;
        (engine, address) = Process::engine(&site, Some(&device));
        assert_eq!(address, device);
    }
    done.store(true, Ordering::Relaxed);
    let expected = load.join().unwrap();
    assert_eq!(engine.descriptors().len(), descriptors);
    assert!(!engine.mounts().lines().any(|mount| mount.starts_with("larder /") && mount.contains(" fuse ")));
    assert_eq!(site.traces().len(), 2, "a device and a descriptor");
    engine.finish("stop");
    assert_eq!(site.traces(), [""; 0]);
    assert!(!keeper.descriptors().contains(&"/dev/fuse".into()));
    wait_for("the keeper to close its connections", || keeper.descriptors().len() <= empty);
    assert!(fs::read(site.root.path().join("disk")).unwrap() == expected);
}

fn an_engine_killed_while_it_starts_or_stops_dies_and_the_next_one_works(kind: Kind) {
    let site = site_with_disk(kind);
    let _keeper = Process::keeper(&site);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let (mut engine, device) = Process::engine(&site, None);
        assert_eq!(site.devices(), [device.as_str()]);
        assert!(fs::read(&device).unwrap() == random_bytes(0, SIZE));
        engine.tell("churn");
        thread::sleep(Duration::from_micros(rng.u64(..40_000)));
        engine.kill();
    }
    Process::engine(&site, None).0.finish("stop");
    assert_eq!(site.traces(), [""; 0]);
}

fn a_dead_device_comes_back_only_once_it_is_closed(kind: Kind) {
    let site = site_with_disk(kind);
    let number = fastrand::u32(50_000..100_000);
    let device = if kind == Kind::Fuse { format!("/dev/loop{number}") } else { format!("/dev/ublkb{number}p1") };
    let (engine, _) = Process::engine(&site, Some(&device));
    let user = File::open(&device).unwrap();
    engine.kill();

    let (_, error) = Process::engine(&site, Some(&device));
    assert!(error.contains("still mounted or open"), "{error}");
    block_on(larder_export::remove(&site.spec)).unwrap();
    assert!(user.read_exact_at(&mut [0; 512], MIB as u64).is_err());
    drop(user);
    wait_for("the device to vanish", || site.devices().is_empty());

    // Dead but not open, as after the second kill, is the same as gone.
    for _ in 0..2 {
        let (engine, address) = Process::engine(&site, Some(&device));
        assert_eq!(address, device);
        assert!(fs::read(&device).unwrap() == random_bytes(0, SIZE));
        engine.kill();
    }
    block_on(larder_export::remove(&site.spec)).unwrap();
    if kind == Kind::Fuse {
        delete_device(&device);
    }
}

fn removing_a_paused_device_fails_the_requests_that_wait(kind: Kind) {
    let site = site_with_disk(kind);
    let _keeper = Process::keeper(&site);
    let (engine, device) = Process::engine(&site, None);
    engine.finish("suspend");
    let (file, (tell, told)) = (File::open(&device).unwrap(), std::sync::mpsc::channel());
    let reader = thread::spawn(move || {
        tell.send(rustix::thread::gettid().as_raw_nonzero()).unwrap();
        file.read_exact_at(&mut [0; 512], MIB as u64)
    });
    // A paused ublk device counts no request as in flight.
    let state = format!("/proc/self/task/{}/stat", told.recv().unwrap());
    wait_for("the read to wait", || fs::read_to_string(&state).unwrap().contains(") D "));
    block_on(larder_export::remove(&site.spec)).unwrap();
    assert_eq!(reader.join().unwrap().unwrap_err().raw_os_error(), Some(libc::EIO));
    wait_for("the device to vanish", || site.traces().is_empty());
}

fn an_engine_killed_while_it_grows_a_device_dies_and_leaves_it_whole(kind: Kind) {
    let site = site_with_disk(kind);
    let _keeper = Process::keeper(&site);
    let (mut engine, device) = Process::engine(&site, None);
    let sectors = || fs::read_to_string(attribute(&device, "size")).unwrap().trim().parse::<u64>().unwrap();
    for _ in 0..100 {
        let before = sectors();
        engine.tell("grow");
        wait_for("the device to grow", || sectors() > before);
        engine.kill();
        assert!(sectors() > before);
        let address;
        (engine, address) = Process::engine(&site, Some(&device));
        assert_eq!(address, device);
    }
    assert!(fs::read(&device).unwrap() == fs::read(site.root.path().join("disk")).unwrap());
    engine.finish("stop");
}
