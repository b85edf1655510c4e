//! Rules for the files of a mounted volume.

use std::fs::{self, File};
use std::io::Write;

use larder_control::Explanation;
use larder_io::testing::random_bytes;

use crate::host::*;

const POLICY: &str = "{l2: {path: DIR/l2, size: 256Mi}, writeBack: {idleDelay: 1h, maxAge: 24h}, rules: [
    {match: {extensions: [mp4]}, l1: {mode: Exclude}, l2: {mode: Exclude}},
    {match: {paths: ['/wal/**']}, l2: {mode: WriteBack}},
    {match: {paths: ['/index/**']}, pin: true}]}";
const FILES: [&str; 4] = ["film.mp4", "wal/0001", "index/terms", "notes"];

fn explain(host: &Host, path: &str) -> Vec<(Option<usize>, u64)> {
    let found: Explanation = serde_json::from_str(&succeeded(host.larder(&["explain", "v", path, "--json"]))).unwrap();
    found.shares.iter().map(|share| (share.rule, share.cached_bytes)).collect()
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs and xfsprogs"]
fn files_obey_their_rules_as_they_are_made_and_renamed_and_after_a_kill() {
    for (mkfs, blocks) in [("mkfs.ext4", "4096"), ("mkfs.xfs", "size=4096")] {
        let mut host = Host::new(POLICY);
        let device = host.attach("v", &host.sparse("origin", 320 * MIB as u64), "fuse", &[]);
        run(mkfs, &["-q", "-b", blocks, &device]);
        let mounted = Mounted::new(&device, &host.path("mount"));
        let path = |file: &str| format!("{}/{file}", mounted.path());
        ["wal", "index"].into_iter().for_each(|folder| fs::create_dir(path(folder)).unwrap());
        for file in FILES.map(|name| File::create(path(name)).unwrap()) {
            (&file).write_all(&random_bytes(1, 4 * MIB)).and_then(|()| file.sync_all()).unwrap();
        }
        let all = 4 * MIB as u64;
        let await_rules = |host: &Host| {
            for (rule, file) in FILES[..3].iter().enumerate() {
                wait_until(file, || explain(host, file).iter().map(|share| share.0).eq([Some(rule)]));
            }
        };
        await_rules(&host);
        succeeded(host.larder(&["flush", "v"]));
        succeeded(host.larder(&["purge", "v"]));
        wait_until("the index is fetched unasked", || explain(&host, "/index") == [(Some(2), all)]);

        let is_fetched = |host: &Host, file: &str| {
            let before = host.traffic("v").origin_read_bytes;
            run("dd", &[&format!("if={}", path(file)), "of=/dev/null", "bs=1M", "iflag=direct"]);
            host.traffic("v").origin_read_bytes - before > all / 4 * 3
        };
        let files = ["index/terms", "notes", "notes", "film.mp4", "film.mp4"];
        assert_eq!(files.map(|file| is_fetched(&host, file)), [false, true, false, true, true], "{mkfs}");

        host.restart(End::Killed);
        await_rules(&host);
        run("sync", &["--file-system", mounted.path()]);
        for (file, dirty) in [("notes", 0), ("wal/0001", 4096)] {
            run(
                "dd",
                &["if=/dev/urandom", &format!("of={}", path(file)), "bs=4k", "count=1", "oflag=direct", "conv=notrunc"],
            );
            assert_eq!(host.volume("v").backlog.dirty_bytes, dirty, "{file}");
        }
        fs::rename(path("notes"), path("notes.MP4")).unwrap();
        wait_until("the new name counts", || explain(&host, &path("notes.MP4")) == [(Some(0), 0)]);
        assert!(succeeded(host.larder(&["explain", "v"])).contains("What rules[2] decides on is pinned."));

        std::os::unix::fs::symlink(host.path("policy.yaml"), path("link")).unwrap();
        refused(host.larder(&["explain", "v", "link"]));
        drop(mounted);
        host.detach("v");
    }
}
