//! Clones of one parent, with their reads counted at the origin.

use std::fs;
use std::path::Path;

use larder_io::block_on;
use larder_origin::Store;

use crate::host::*;
use crate::nbdkit::Nbdkit;

const SIZE: usize = 32 * MIB;
const PARENT: &[&str] = &["--parent-id", "golden"];

fn at_once<T: Send>(addresses: &[String], work: impl Fn(&str) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let readers: Vec<_> = addresses.iter().map(|address| scope.spawn(|| work(address))).collect();
        readers.into_iter().map(|reader| reader.join().unwrap()).collect()
    })
}

fn copy_of(host: &Host, image: &str, name: &str, filters: &[(&str, &[&str])]) -> Nbdkit {
    fs::copy(image, host.path(name)).unwrap();
    Nbdkit::serve(host, name, &host.path(name), filters)
}

#[test]
#[ignore = "needs root, loop devices and nbdkit"]
fn eight_clones_fetch_their_parent_once_and_those_after_a_restart_fetch_none_of_it() {
    let mut host = Host::new(ROOMY);
    let (image, bytes) = host.image("golden", 1, SIZE);
    let slow = |host: &Host, name: &str| copy_of(host, &image, name, &[("delay", &["rdelay=1ms"])]);
    let names: Vec<_> = (1..=8).map(|number| format!("clone-{number}")).collect();
    let servers: Vec<_> = names.iter().map(|name| slow(&host, name)).collect();
    let devices: Vec<_> =
        names.iter().zip(&servers).map(|(name, server)| host.attach(name, &server.uri, "fuse", PARENT)).collect();

    assert!(at_once(&devices, |device| contents(device) == bytes).into_iter().all(|same| same));
    let fetched = servers.iter().map(Nbdkit::bytes_read).sum::<u64>() as f64 / SIZE as f64;
    println!("eight clones fetched {fetched:.3} times their parent");
    assert!((1.0..=1.1).contains(&fetched));

    let mut first = bytes.clone();
    write(&devices[0], &mut first, MIB + 512, MIB, 2);
    for (number, end) in (9..).zip([End::Killed, End::Terminated, End::KilledWithKeeper]) {
        host.restart(end);
        let name = format!("clone-{number}");
        let server = slow(&host, &name);
        assert!(contents(&host.attach(&name, &server.uri, "fuse", PARENT)) == bytes);
        let fetched = server.bytes_read() as f64 / SIZE as f64;
        println!("a new clone, once the engine was {end:?}, fetched {fetched:.3} times its parent");
        assert!(fetched <= 0.05);
        assert!(contents(&host.attach(&names[0], &servers[0].uri, "fuse", PARENT)) == first);
        host.detach(&name);
    }
    names.iter().for_each(|name| host.detach(name));
}

#[test]
fn the_parent_is_saved_unasked_so_that_a_power_cut_leaves_it_warm() {
    let mut host = Host::new(ROOMY);
    let (one, bytes) = host.image("one", 1, 4 * MIB);
    contents(&host.attach("one", &one, "nbd", PARENT));
    host.detach("one");
    // Only parents' lines are in the cache, and each takes 72 bytes of the index, which was all zeroes.
    let saved = || fs::read(host.path("l2/test/index")).unwrap().iter().filter(|&&byte| byte != 0).count();
    wait_until("the index is saved", || saved() > 64 * 64);
    host.restart(End::KilledWithKeeper);
    let (two, _) = host.image("two", 1, 4 * MIB);
    assert!(contents(&host.attach("two", &two, "nbd", PARENT)) == bytes);
    assert_eq!(host.traffic("two").origin_read_bytes, 0);
}

#[test]
fn clones_in_a_directory_share_their_snapshot_with_no_parent_id() {
    let host = Host::new(ROOMY);
    let store = Store::open(Path::new(&host.path("store"))).unwrap();
    let attach = |name: &str| host.attach(name, &store.address(name).unwrap().to_string(), "nbd", &[]);
    store.create("golden", 4 * MIB as u64).unwrap();
    let (golden, mut bytes) = (attach("golden"), vec![0; 4 * MIB]);
    (0..3).for_each(|part| write(&golden, &mut bytes, part * MIB, MIB, part as u64));
    host.client().snapshot("golden".parse().unwrap(), "image".to_owned()).unwrap();
    write(&golden, &mut bytes.clone(), 0, MIB, 9);

    let names = ["a", "b", "c", "d", "e"];
    for name in names {
        store.create_from_snapshot(name, "image", 4 * MIB as u64).unwrap();
    }
    assert!(at_once(&names.map(attach), |address| contents(address) == bytes).into_iter().all(|same| same));
    assert_eq!(names.iter().map(|name| host.traffic(name).origin_read_bytes).sum::<u64>(), 3 * MIB as u64);
    assert_eq!(host.stats().parents.iter().map(|parent| parent.l2_bytes).sum::<u64>(), 3 * MIB as u64);
}

#[test]
#[ignore = "needs nbdkit"]
fn clones_whose_origins_fail_and_vanish_in_mid_read_all_end_with_the_same_bytes() {
    let host = Host::new(ROOMY);
    let (image, bytes) = host.image("golden", 1, 8 * MIB);
    let flaky: &[(&str, &[&str])] =
        &[("error", &["error-pread=EIO", "error-pread-rate=30%"]), ("delay", &["rdelay=2ms"])];
    let names = ["a", "b", "c", "d", "e", "f"];
    let mut servers: Vec<_> = names.iter().map(|name| copy_of(&host, &image, name, flaky)).collect();
    let addresses: Vec<_> =
        names.iter().zip(&servers).map(|(name, server)| host.attach(name, &server.uri, "nbd", PARENT)).collect();
    let persevere = |address: &str| {
        block_on(with_disk(address, async |disk| {
            let (mut failures, chunks) = (0, bytes.chunks(32 << 10).collect::<Vec<_>>());
            // The first half is read out of order, since reading ahead could hide every failure.
            for chunk in (0..128).map(|step| step * 37 % 128).chain(128..chunks.len()) {
                let data = loop {
                    match disk.read(chunk as u64 * (32 << 10), 32 << 10).await {
                        Ok(data) => break data,
                        Err(_) => failures += 1,
                    }
                    assert!(failures < 1000);
                };
                assert!(*data == *chunks[chunk]);
            }
            failures
        }))
    };
    let failures = std::thread::scope(|scope| {
        let readers = scope.spawn(|| at_once(&addresses, persevere));
        wait_until("the clones are reading", || servers.iter().map(Nbdkit::bytes_read).sum::<u64>() > MIB as u64);
        servers.clear();
        servers.extend(names.iter().map(|name| Nbdkit::serve(&host, name, &host.path(name), flaky)));
        readers.join().unwrap()
    });
    assert!(failures.iter().sum::<u32>() > 0);
    let late = copy_of(&host, &image, "late", &[]);
    assert!(contents(&host.attach("late", &late.uri, "nbd", PARENT)) == bytes);
    assert_eq!(late.bytes_read(), 0);
}
