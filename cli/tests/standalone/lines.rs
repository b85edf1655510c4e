//! Warming, pinning and purging.

use std::fs;

use crate::host::*;
use crate::nbdkit::Nbdkit;

#[test]
fn warm_fetches_a_clones_parent_once_and_purge_drops_what_it_is_told_to() {
    let host = Host::new(ROOMY);
    let (path, mut bytes) = host.image("a", 1, 8 * MIB);
    fs::copy(&path, host.path("b")).unwrap();
    let [a, b] = ["a", "b"].map(|name| host.attach(name, &host.path(name), "nbd", &["--parent-id", "golden"]));
    assert_eq!(succeeded(host.larder(&["warm", "a"])), "a is warm. Of its 8Mi, 8Mi had to be fetched.");
    assert!(contents(&b) == bytes && host.traffic("b").origin_read_bytes == 0);

    write(&a, &mut bytes, 0, MIB, 2);
    let purge = |args: &[&str]| succeeded(host.larder(&[&["purge"], args].concat()));
    assert_eq!(purge(&["a"]), "Dropped 0 from L1 and 1Mi from L2.");
    assert!(purge(&["--parent", "golden"]).ends_with("8Mi from L2."));
    assert!(contents(&a) == bytes && host.traffic("a").origin_read_bytes == 16 * MIB as u64);
    assert!(purge(&["--all"]).ends_with("8Mi from L2."));
    assert!(refused(host.larder(&["purge", "--parent", "silver"])).contains("larder stats"));
}

#[test]
fn purge_refuses_dirty_data_and_warm_says_what_did_not_fit() {
    let host = Host::new("{l2: {path: DIR/l2, size: 16Mi, mode: WriteBack}, writeBack: {idleDelay: 1h, maxAge: 24h}}");
    let (path, mut bytes) = host.image("origin", 1, 32 * MIB);
    let address = host.attach("v", &path, "nbd", &[]);
    write(&address, &mut bytes, 0, 4096, 2);
    for target in ["v", "--all"] {
        assert!(refused(host.larder(&["purge", target])).contains("larder flush v"));
    }
    assert!(refused(host.larder(&["warm", "v"])).contains("found no room"));
    succeeded(host.larder(&["flush", "v"]));
    succeeded(host.larder(&["purge", "v"]));
    assert!(contents(&address) == bytes);
}

#[test]
#[ignore = "needs nbdkit"]
fn a_pinned_volume_is_fetched_once_in_all_through_a_flood_of_twice_the_cache_and_a_restart() {
    let mut host = Host::new(
        "{l1: {size: 2Mi}, l2: {path: DIR/l2, size: 16Mi}, rules: [{match: {claimNames: [kept]}, pin: true}]}",
    );
    let (path, bytes) = host.image("kept.img", 1, 8 * MIB);
    let server = Nbdkit::serve(&host, "kept", &path, &[]);
    let kept = host.attach("kept", &server.uri, "nbd", &[]);
    let flood = host.attach("flood", &host.image("flood.img", 2, 32 * MIB).0, "nbd", &[]);
    for _ in 0..2 {
        wait_until("it is pinned", || host.stats().pool.l2.pinned_bytes == 8 * MIB as u64);
        (0..2).for_each(|_| drop(contents(&flood)));
        assert!(contents(&kept) == bytes);
        assert_eq!(server.bytes_read(), 8 * MIB as u64);
        host.restart(End::Terminated);
    }
    succeeded(host.larder(&["tune", "flood", "--pin"]));
    wait_until("the shortfall shows", || {
        succeeded(host.larder(&["stats"])).contains("27Mi of flood finds no room to be pinned")
    });
}

#[test]
fn what_one_clone_read_at_its_start_is_fetched_for_the_next_before_it_asks() {
    let host = Host::new(ROOMY);
    let path = host.image("a", 1, 16 * MIB).0;
    fs::copy(&path, host.path("b")).unwrap();
    let start = |name: &str, first: &dyn Fn()| {
        let address = host.attach(name, &host.path(name), "nbd", &["--parent-id", "golden", "--warm", "learned"]);
        first();
        larder_io::block_on(with_disk(&address, async |disk| {
            for step in 0..100 {
                disk.read(step * 37 % 100 * 40 * 4096, 4096).await.unwrap();
            }
        }));
        let traffic = host.traffic(name);
        host.detach(name);
        [traffic.miss_bytes, traffic.origin_read_bytes].map(|bytes| bytes / 4096)
    };
    assert_eq!(start("a", &|| {})[0], 100);
    succeeded(host.larder(&["purge", "--all"]));
    let warmed = || wait_until("it is warm", || host.volume("b").warming.is_some_and(|warming| warming.is_over));
    assert_eq!(start("b", &warmed), [0, 100]);
}
