//! Changing the policy and a volume's tuning under I/O.

use std::fs;

use larder_control::Mode;
use larder_io::block_on;
use larder_io::testing::exercise;

use crate::host::*;

const MODES: [Mode; 5] = [Mode::WriteBack, Mode::ReadOnly, Mode::WriteAround, Mode::Exclude, Mode::WriteThrough];

fn cycle(export: &str) {
    let mut host = Host::new("{l1: {size: 0}, l2: {path: DIR/l2, size: 0}}");
    let (path, mut bytes) = host.image("origin", 1, 8 * MIB);
    let address = host.attach("v", &path, export, &[]);
    let change = || {
        for (step, (l1, l2)) in MODES.into_iter().flat_map(|l1| MODES.map(|l2| (l1, l2))).enumerate() {
            let (ram, disk) = ([2, 1, 2, 4][step % 4], [6, 12, 6, 3][step % 4]);
            host.set_policy(&format!(
                "{{l1: {{size: {ram}Mi, mode: {l1:?}}}, l2: {{path: DIR/l2, size: {disk}Mi, mode: {l2:?}}}}}"
            ));
            host.hang_up();
            wait_until("the policy is in force", || {
                let stats = host.stats();
                let (pool, volume) = (&stats.pool, &stats.volumes[0]);
                let has = |tier: &larder_control::TierStats, mib: u64| {
                    tier.capacity_bytes == mib << 20 && tier.used_bytes <= mib << 20
                };
                has(&pool.l1, ram) && has(&pool.l2, disk) && [volume.l1_mode, volume.l2_mode] == [l1, l2]
            });
        }
    };
    bytes = std::thread::scope(|scope| {
        let changing = scope.spawn(change);
        let rounds = (0..).take_while(|_| !changing.is_finished());
        rounds.fold(bytes, |bytes, seed| {
            block_on(with_disk(&address, async |disk| exercise(disk, bytes, seed, 100).await))
        })
    });
    wait_until("no log is in use", || !host.volume("v").writes_back);
    assert!(fs::read(path).unwrap() == bytes);
    let pool = host.stats().pool;
    assert_eq!((pool.checksum_errors, pool.l2_errors, pool.warnings), (0, 0, vec![]));
    host.restart(End::Killed);
    assert!(contents(&address) == bytes);
}

#[test]
fn every_pairing_of_modes_and_half_and_twice_each_size_keep_every_byte_over_nbd() {
    cycle("nbd");
}

#[test]
#[ignore = "needs root and loop devices"]
fn every_pairing_of_modes_and_half_and_twice_each_size_keep_every_byte_of_a_device() {
    cycle("fuse");
}

#[test]
fn a_bad_policy_leaves_the_old_one_in_force_and_says_why_until_a_good_one_comes() {
    let host = Host::new(SMALL);

    let bad = [
        ("{l1: {size: 32MB}}", "spec.l1.size"),
        ("{lineSize: 4Ki, l2: {path: DIR/l2}}", "spec.lineSize"),
        ("{rules: [{pin: true}, {match: {paths: ['/a/[']}}]}", "spec.rules[1].match.paths[0]"),
        ("{rules: [{pin: true, l1: {mode: Exclude}, l2: {mode: Exclude}}]}", "spec.rules[0]"),
    ];
    for (spec, field) in bad {
        host.set_policy(spec);
        host.hang_up();
        wait_until(field, || host.stats().pool.warnings.iter().any(|warning| warning.contains(field)));
        assert_eq!(host.stats().pool.l1.capacity_bytes, 2 * MIB as u64);
    }
    host.set_policy(SMALL);
    host.hang_up();
    wait_until("the warning is gone", || host.stats().pool.warnings.is_empty());
}

#[test]
fn tune_leaves_write_back_only_once_the_origin_has_all_and_outlives_a_kill() {
    let mut host = Host::new("{l2: {path: DIR/l2, size: 64Mi}, writeBack: {idleDelay: 1h, maxAge: 24h}}");
    let (path, mut bytes) = host.image("origin", 1, 4 * MIB);
    let address = host.attach("v", &path, "nbd", &[]);
    succeeded(host.larder(&["tune", "v", "--l2-mode", "WriteBack"]));
    write(&address, &mut bytes, 0, MIB, 2);
    host.restart(End::Killed);
    assert!(contents(&address) == bytes && host.volume("v").l2_mode == Mode::WriteBack);
    write(&address, &mut bytes, MIB, MIB, 3);
    assert!(fs::read(&path).unwrap() != bytes);
    succeeded(host.larder(&["tune", "v"]));
    assert!(fs::read(&path).unwrap() == bytes && !host.volume("v").writes_back);
}

#[test]
fn a_log_whose_record_cannot_be_saved_takes_no_write() {
    let host = Host::new(SMALL);
    let (path, mut bytes) = host.image("origin", 1, MIB);
    let address = host.attach("v", &path, "nbd", &[]);
    let obstacle = host.path("state/volumes/v.new");
    fs::create_dir(&obstacle).unwrap();
    host.set_policy("{l1: {size: 8Mi, mode: WriteBack}, l2: {path: DIR/l2, size: 6Mi}}");
    host.hang_up();
    // Long enough for the engine to try again.
    std::thread::sleep(std::time::Duration::from_secs(3));
    write(&address, &mut bytes, 0, 4096, 2);
    assert!(host.volume("v").l1_mode == Mode::WriteThrough && fs::read(path).unwrap() == bytes);
    fs::remove_dir(obstacle).unwrap();
    wait_until("the log is made", || host.volume("v").l1_mode == Mode::WriteBack);
}

#[test]
fn a_detach_does_not_wait_for_a_volumes_limit() {
    let host = Host::new("{l2: {size: 0}, qos: {bytesPerSecond: {limit: 1Ki}}}");
    let address = host.attach("v", &host.sparse("origin", 4 * MIB as u64), "nbd", &[]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            block_on(async {
                let disk = larder_origin::open(&address.parse().unwrap(), None).await.unwrap();
                disk.read(0, MIB).await.unwrap();
                larder_io::timeout(std::time::Duration::from_secs(5), disk.read(0, MIB)).await;
            })
        });
        wait_until("a read is held back", || host.traffic("v").reads == 2);
        host.detach("v");
    });
}
