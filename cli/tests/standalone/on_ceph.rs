//! RBD origins, on the cluster that `hack/ceph up` starts. These stop its OSD and count its reads, so run one at a time.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use larder_io::testing::exercise;
use larder_io::{Buf, Erase, block_on};
use rustix::process::{Pid, Signal, kill_process};

use crate::host::*;
use crate::write_back::LAZY;

const SIZE: usize = 8 * MIB;
const ENDS: [End; 3] = [End::Killed, End::Terminated, End::KilledWithKeeper];

fn ceph_file(name: &str) -> String {
    format!("{}/{name}", std::env::var("LARDER_CEPH").as_deref().unwrap_or("/var/tmp/larder-ceph"))
}

fn hack(step: &str) -> String {
    run(concat!(env!("CARGO_MANIFEST_DIR"), "/../hack/ceph"), &[step])
}

fn rbd(args: &[&str]) -> Vec<u8> {
    let output = Command::new("rbd").args(args).env("CEPH_CONF", ceph_file("ceph.conf")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

fn with_ceph(engine: &mut Command) {
    engine.env("CEPH_CONF", ceph_file("ceph.conf")).env("LARDER_LOG", "trace");
}

fn engine(spec: &str) -> Host {
    let mut host = Host::prepare(spec);
    host.start_with(with_ceph);
    host
}

/// Returns once the engine has either taken back or given up each volume.
fn come_back(host: &mut Host) {
    host.start_with(with_ceph);
    let is_starting = |fault: &Option<String>| fault.as_ref().is_some_and(|fault| fault.contains("starting"));
    wait_until("the volumes are resumed", || !host.stats().volumes.iter().any(|volume| is_starting(&volume.fault)));
}

/// Makes an image of random bytes. Returns its name, its origin and the bytes.
fn import(host: &Host, pool: &str, size: usize) -> (String, String, Vec<u8>) {
    let (path, bytes) = host.image("image", 1, size);
    let image = format!("{pool}/{}", host.dir.path().file_name().unwrap().display());
    rbd(&["import", &path, &image]);
    (image.clone(), format!("rbd:{image}"), bytes)
}

#[test]
#[ignore = "needs Ceph"]
fn six_clones_make_the_osd_serve_their_parent_once_also_over_restarts() {
    const SIZE: usize = 32 * MIB;
    for options in ["user=larder", "user=larder&parent-user=reader"] {
        let mut host = engine(ROOMY);
        let (golden, _, bytes) = import(&host, "golden", SIZE);
        let snapshot = format!("{golden}@s");
        rbd(&["snap", "create", &snapshot]);
        let attach = |host: &Host, number: usize| {
            let clone = format!("{}-{number}", golden.replace("golden", "volumes"));
            rbd(&["clone", &snapshot, &clone, "--rbd-default-clone-format", "2"]);
            host.attach(&format!("v{number}"), &format!("rbd:{clone}?{options}"), "nbd", &[])
        };
        let served = || hack("served").parse::<f64>().unwrap() / SIZE as f64;
        let before = served();
        let addresses: Vec<_> = (0..6).map(|number| attach(&host, number)).collect();
        let all_read_the_parent = |addresses: &[String]| {
            std::thread::scope(|scope| {
                addresses.iter().for_each(|address| drop(scope.spawn(|| assert!(contents(address) == bytes))))
            })
        };
        all_read_the_parent(&addresses);
        println!("{options}: six clones made the OSD serve {:.3} times their parent", served() - before);

        for (number, end) in (6..).zip(ENDS) {
            host.end(end);
            come_back(&mut host);
            all_read_the_parent(&[&addresses[..], &[attach(&host, number)]].concat());
        }
        let total = served() - before;
        println!("{options}: with three restarts and three more clones, {total:.3} times");
        assert!((1.0..=1.15).contains(&total));

        let mut first = bytes.clone();
        write(&addresses[0], &mut first, MIB + 512, MIB, 2);
        host.end(End::Killed);
        come_back(&mut host);
        assert!(contents(&addresses[0]) == first && contents(&addresses[1]) == bytes);
        assert_eq!(host.stats().parents.iter().map(|parent| parent.clones).collect::<Vec<_>>(), [9]);
    }
}

#[test]
#[ignore = "needs Ceph"]
fn a_volume_that_comes_back_from_another_engine_shows_and_destages_no_old_block() {
    let (mut a, b) = (engine(LAZY), engine(ROOMY));
    let (image, origin, mut bytes) = import(&a, "volumes", SIZE);
    let visit = |bytes: &[u8]| {
        assert!(contents(&a.attach("v", &origin, "nbd", &["--keep-cache"])) == bytes);
        let fetched = a.traffic("v").origin_read_bytes as usize;
        a.detach("v");
        fetched
    };
    assert_eq!([visit(&bytes), visit(&bytes)], [SIZE, 0]);
    write(&b.attach("v", &origin, "nbd", &[]), &mut bytes, 4096, MIB, 2);
    b.detach("v");
    assert_eq!(visit(&bytes), SIZE);

    let address = a.attach("v", &origin, "nbd", &["--keep-cache"]);
    let assert_held = || assert!(refused(b.larder(&["attach", "v", "--origin", &origin])).contains("is in use by"));
    assert_held();
    for (seed, end) in (3..).zip(ENDS) {
        write(&address, &mut bytes, seed as usize * 8192, 4096, seed);
        a.end(end);
        assert_held();
        let started = Instant::now();
        come_back(&mut a);
        println!("once it was {end:?}, the engine served its image again after {:.2?}", started.elapsed());
        assert!(contents(&address) == bytes);
    }
    succeeded(a.larder(&["flush", "v"]));

    write(&address, &mut bytes.clone(), 0, MIB, 7);
    a.end(End::Killed);
    write(&b.attach("v", &origin, "nbd", &["--take-over"]), &mut bytes, 8192, 4096, 8);
    b.detach("v");
    come_back(&mut a);
    let volume = a.stats().volumes.remove(0);
    assert!(volume.data_lost && volume.fault.unwrap().contains("has had another user"));
    succeeded(a.larder(&["detach", "v", "--accept-loss"]));
    assert!(contents(&a.attach("v", &origin, "nbd", &["--keep-cache"])) == bytes);
    assert!(rbd(&["export", &image, "-"]) == bytes);
}

#[test]
#[ignore = "needs Ceph"]
fn kills_at_any_point_of_taking_an_image_back_lose_no_dirty_data() {
    let mut host = engine(LAZY);
    let (image, _, mut bytes) = import(&host, "volumes", SIZE);
    let address = host.attach("v", &format!("rbd:{image}?conf={}", ceph_file("ceph.conf")), "nbd", &[]);
    write(&address, &mut bytes, 0, MIB, 2);
    host.end(End::Killed);
    let started = Instant::now();
    come_back(&mut host);
    let step = started.elapsed() / 20;
    host.end(End::Killed);
    (1..=30).for_each(|steps| host.start_and_kill(step * steps));
    come_back(&mut host);
    host.detach("v");
    assert!(rbd(&["export", &image, "-"]) == bytes);
}

#[test]
#[ignore = "needs Ceph"]
fn a_frozen_owner_that_wakes_after_its_volume_has_moved_can_write_nothing() {
    /// Stops a process for as long as it is kept.
    struct Frozen(Pid);
    impl Drop for Frozen {
        fn drop(&mut self) {
            kill_process(self.0, Signal::CONT).unwrap();
        }
    }
    for is_dirty in [false, true] {
        let (old, new) = (engine(if is_dirty { LAZY } else { ROOMY }), engine(ROOMY));
        let (image, origin, mut bytes) = import(&old, "volumes", SIZE);
        let address = old.attach("v", &origin, "nbd", &[]);
        let mut own = bytes.clone();
        write(&address, if is_dirty { &mut own } else { &mut bytes }, 0, MIB, 2);
        block_on(with_disk(&address, async |disk| {
            let frozen = Frozen(Pid::from_raw(old.pid() as i32).unwrap());
            kill_process(frozen.0, Signal::STOP).unwrap();
            // These are the first things that it finds on waking.
            let late =
                futures_util::future::join(disk.write(0, Buf::zeroed(8192)), disk.erase(8192, 8192, Erase::Zero));
            let mut late = std::pin::pin!(late);
            assert!(larder_io::timeout(Duration::from_millis(200), &mut late).await.is_none());
            std::thread::scope(|scope| {
                scope.spawn(|| write(&new.attach("v", &origin, "nbd", &["--take-over"]), &mut bytes, 4096, 8192, 3));
            });
            drop(frozen);
            // In write-back they may land in its log, or wait for it.
            let outcome = larder_io::timeout(Duration::from_secs(if is_dirty { 1 } else { 60 }), late).await;
            assert!(is_dirty || matches!(outcome, Some((Err(_), Err(_)))), "{outcome:?}");
            if is_dirty {
                assert!(old.client().flush("v".parse().unwrap(), Duration::from_secs(2)).is_err());
                assert!(old.stats().volumes[0].backlog.destage_error.is_some());
            }
        }));
        assert!(fs::read_to_string(old.path("log")).unwrap().contains("has been taken over"));
        succeeded(old.larder(if is_dirty { &["detach", "v", "--accept-loss"] } else { &["detach", "v"] }));
        write(&new.attach("v", &origin, "nbd", &[]), &mut bytes, 2 * MIB, 512, 4);
        assert!(rbd(&["export", &image, "-"]) == bytes);
    }
}

#[test]
#[ignore = "needs Ceph, root and loop devices"]
fn an_osd_that_stops_under_load_and_comes_back_causes_no_error_and_no_wrong_byte() {
    for mode in ["WriteThrough", "WriteBack"] {
        let host = engine("{l1: {size: 2Mi}, l2: {path: DIR/l2, size: 16Mi}, writeBack: {idleDelay: 20ms}}");
        let (image, origin, bytes) = import(&host, "volumes", 4 * SIZE);
        let device = host.attach("v", &origin, "fuse", &["--l2-mode", mode]);
        let bytes = std::thread::scope(|scope| {
            let load = scope.spawn(|| block_on(with_disk(&device, async |disk| exercise(disk, bytes, 1, 2000).await)));
            wait_until("I/O is running", || host.traffic("v").origin_written_bytes > MIB as u64);
            hack("stop-osd");
            // Longer than any limit on a request, and than the half minute after which Ceph gives a client up.
            std::thread::sleep(Duration::from_secs(if mode == "WriteThrough" { 35 } else { 3 }));
            let was_waiting = !load.is_finished();
            hack("start-osd");
            assert!(was_waiting);
            load.join().unwrap()
        });
        host.detach("v");
        assert!(rbd(&["export", &image, "-"]) == bytes);
    }
}

#[test]
#[ignore = "needs Ceph"]
fn a_snapshot_holds_the_dirty_data_and_the_volume_grows() {
    let (host, name) = (engine(LAZY), || "v".parse().unwrap());
    let (image, origin, mut bytes) = import(&host, "volumes", SIZE);
    let address = host.attach("v", &origin, "nbd", &[]);
    write(&address, &mut bytes, SIZE - MIB, MIB, 2);
    host.client().snapshot(name(), "s".to_owned()).unwrap();
    assert!(rbd(&["export", &format!("{image}@s"), "-"]) == bytes);
    bytes.resize(SIZE + MIB + 1536, 0);
    host.client().grow(name(), bytes.len() as u64).unwrap();
    write(&address, &mut bytes, SIZE - 512, MIB, 3);
    assert!(contents(&address) == bytes);
    host.detach("v");
    assert!(rbd(&["export", &image, "-"]) == bytes);
}

#[test]
#[ignore = "needs Ceph"]
fn no_key_reaches_a_log_an_error_the_state_or_the_statistics() {
    let host = engine(ROOMY);
    let (_, origin, _) = import(&host, "volumes", MIB);
    let keyring = fs::read_to_string(ceph_file("client.larder.keyring")).unwrap();
    let key = keyring.lines().find_map(|line| line.trim().strip_prefix("key = ")).unwrap();
    // Ceph's own message about a damaged key quotes it.
    fs::write(host.path("damaged"), keyring.replace(key, &key[..30])).unwrap();
    let conf = fs::read_to_string(ceph_file("ceph.conf")).unwrap();
    let loud = format!("{conf}[client]\nlog to stderr = true\nlog file = {}\ndebug auth = 30\n", host.path("ceph.log"));
    fs::write(host.path("loud.conf"), &loud).unwrap();
    fs::write(host.path("key.conf"), format!("{loud}key = {}\n", &key[..30])).unwrap();
    fs::write(host.path("broken.conf"), format!("[global\nkey {key}\n")).unwrap();

    let with = |conf: &str, more: &str| format!("{origin}?user=larder&conf={}{more}", host.path(conf));
    let mut said = String::new();
    for origin in [
        with("loud.conf", &format!("&keyring={}", host.path("damaged"))),
        with("key.conf", ""),
        with("broken.conf", ""),
        with("loud.conf", &format!("&key={key}")),
    ] {
        said += &refused(host.larder(&["attach", "v", "--origin", &origin]));
    }
    contents(&host.attach("v", &with("loud.conf", ""), "nbd", &[]));
    said += &succeeded(host.larder(&["stats", "--json"]));
    said += &fs::read_to_string(host.path("ceph.log")).unwrap_or_default();
    said += &["log", "state/volumes/v.json"].map(|file| fs::read_to_string(host.path(file)).unwrap()).concat();
    assert!(said.contains("client.larder") && !said.contains(&key[16..30]));
}
