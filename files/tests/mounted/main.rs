//! Follows real filesystems, and checks each map by reading the device where it points.
#![cfg(test)]

mod disk;
mod engine;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, chown, symlink};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use disk::{BLOCK, Disk, run};
use engine::{Engine, wait_for};
use larder_control::{FileMapState, FileMatcher};
use larder_files::{LocateError, MountError, locate};
use serde_json::json;

fn follows_changes(disk: &Disk) {
    disk.append("wal/old", b'a', 2);
    disk.append("plain/deep/file", b'p', 1);
    let matchers = json!([{"paths": ["/wal/**"]}, {"extensions": ["mp4"], "minFileSize": 8192}, {"users": ["1234"]}]);
    let engine = Engine::start(disk, matchers);
    engine.expect(&["aa", "", ""]);
    engine.expect_complete(1);

    disk.append(OsStr::from_bytes(b"wal/new/\xff\n"), b'b', 1);
    disk.append("film.MP4", b'f', 1);
    engine.expect(&["aab", "", ""]);

    disk.append("film.MP4", b'g', 1);
    chown(disk.path("plain/deep/file"), Some(1234), None).unwrap();
    fs::remove_file(disk.path("wal/old")).unwrap();
    engine.expect(&["b", "fg", "p"]);

    disk.rename("wal", "was");
    disk.rename("plain", "wal");
    engine.expect(&["p", "fg", ""]);

    fs::hard_link(disk.path("film.MP4"), disk.path("wal/link")).unwrap();
    fs::hard_link(disk.path("film.MP4"), disk.path("unmatched")).unwrap();
    engine.expect(&["fgp", "", ""]);
    disk.append("unmatched", b'h', 1);
    engine.expect(&["fghp", "", ""]);

    fs::remove_dir_all(disk.path("wal")).unwrap();
    engine.expect(&["", "fgh", ""]);

    let delayed = disk.append_lazily("wal/delayed", b'd', 2);
    engine.expect_complete(2);
    delayed.sync_all().unwrap();
    engine.expect(&["dd", "fgh", ""]);
}

#[test]
#[ignore = "needs root and loop devices"]
fn the_map_follows_changes_on_ext4() {
    follows_changes(&Disk::mounted("ext4"));
}

#[test]
#[ignore = "needs root and loop devices"]
fn the_map_follows_changes_on_xfs() {
    follows_changes(&Disk::mounted("xfs"));
}

#[test]
#[ignore = "needs root and loop devices"]
fn shared_blocks_go_to_the_earliest_matcher_until_they_are_copied() {
    let disk = Disk::mounted("xfs");
    disk.append("second", b'a', 2);
    let engine = Engine::start(&disk, json!([{"fileNames": ["first"]}, {}]));
    engine.expect(&["", "aa"]);
    run(Command::new("cp").arg("--reflink=always").arg(disk.path("second")).arg(disk.path("first")));
    engine.expect(&["aa", ""]);
    let first = File::options().write(true).custom_flags(libc::O_SYNC).open(disk.path("first")).unwrap();
    first.write_all_at(&[b'b'; BLOCK], 0).unwrap();
    engine.expect(&["ab", "a"]);
}

/// It holds a file open until it is dropped.
struct Reader(Child);

impl Reader {
    fn of(path: &Path) -> Self {
        let reader = Self(Command::new("tail").arg("-f").arg(path).stdout(Stdio::null()).spawn().unwrap());
        let descriptors = || fs::read_dir(format!("/proc/{}/fd", reader.0.id())).unwrap().flatten();
        wait_for(true, || descriptors().any(|fd| fs::read_link(fd.path()).is_ok_and(|target| target == path)));
        reader
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_file_belongs_to_the_process_that_had_it_open_or_opens_it() {
    for filesystem in ["ext4", "xfs"] {
        let disk = Disk::mounted(filesystem);
        for (name, byte) in [("before", b'a'), ("after", b'b'), ("never", b'c')] {
            disk.append(name, byte, 1);
        }
        let before = Reader::of(&disk.path("before"));
        let engine = Engine::start(&disk, json!([{"processes": ["ta?l"]}, {}]));
        engine.expect(&["a", "bc"]);
        let _after = Reader::of(&disk.path("after"));
        engine.expect(&["ab", "c"]);
        // ext4 gives the new file the old one's inode.
        drop(before);
        fs::remove_file(disk.path("before")).unwrap();
        disk.append("before", b'd', 1);
        engine.expect(&["b", "cd"]);
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn links_pipes_and_other_mounts_lead_nowhere() {
    let (disk, other) = (Disk::mounted("ext4"), Disk::mounted("ext4"));
    other.append("secret", b's', 1);
    disk.append("own", b'a', 1);
    symlink(&other.root, disk.path("directory")).unwrap();
    fs::create_dir(disk.path("mount")).unwrap();
    rustix::mount::mount_bind(&other.root, disk.path("mount")).unwrap();
    let engine = Engine::start(&disk, json!([{}]));
    engine.expect_complete(1);
    symlink(other.path("secret"), disk.path("file")).unwrap();
    run(Command::new("mkfifo").arg(disk.path("pipe")));
    disk.append("last", b'b', 1);
    engine.expect(&["ab"]);
    engine.expect_complete(2);

    let find = |path: &str| locate(&disk.device, Path::new(path), &[], Path::new("/")).unwrap_err();
    for path in ["/file", "/directory/secret", "/../image"] {
        assert!(matches!(find(path), LocateError::Indirect(_)), "{path}");
    }
    assert!(matches!(find("/mount/secret"), LocateError::NotFound(_)));
    assert!(matches!(find("/pipe"), LocateError::Special(_)));
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_volume_unmounts_while_it_is_followed_and_is_followed_again() {
    let disk = Disk::mounted("ext4");
    let engine = Engine::start(&disk, json!([{"fileNames": ["kept"]}]));
    for blocks in ["a", "aa", "aaa"] {
        disk.append("kept", b'a', 1);
        engine.expect(&[blocks]);
        (0..500).for_each(|number| drop(disk.append_lazily(format!("{blocks}/{number}/kept"), 0, 0)));
        wait_for(true, || engine.record().state.files > 1);
        disk.unmount().unwrap();
        disk.mount();
    }
    disk.unmount().unwrap();
    wait_for(FileMapState::default(), || engine.record().state.clone());
    engine.expect(&[""]);
    // An exclusive open fails for as long as a filesystem has the device.
    wait_for(true, || File::options().read(true).custom_flags(libc::O_EXCL).open(&disk.device).is_ok());
    let error = locate(&disk.device, Path::new("/kept"), &[], Path::new("/")).unwrap_err();
    assert!(matches!(error, LocateError::Mount(MountError::NotMounted)));
}

#[test]
#[ignore = "needs root and loop devices"]
fn only_differences_are_sent_until_an_update_fails_or_the_edition_changes() {
    let disk = Disk::mounted("ext4");
    // Neighbours differ in size, so that they make more extents than one update holds.
    (0..5000).for_each(|number| {
        let file = disk.append_lazily(format!("many/{number}"), 0, 0);
        rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, 1 + number % 7).unwrap();
    });
    let engine = Engine::start(&disk, json!([{"paths": ["/many/*"], "wantsSize": true}, {}]));
    engine.expect_complete(5000);
    let extents = engine.record().map.len();
    assert!(extents > 4096, "{extents}");

    engine.record().extents_sent = 0;
    disk.append("one", b'a', 1);
    wait_for(extents + 1, || engine.record().map.len());
    assert_eq!(engine.record().extents_sent, 1);

    engine.record().refuses_next = true;
    fs::remove_file(disk.path("one")).unwrap();
    wait_for(extents + 1, || engine.record().extents_sent);
    assert_eq!(engine.record().map.len(), extents);

    disk.append("two", b'b', 1);
    let mut record = engine.record();
    record.queries[0].edition += 1;
    record.queries[0].matchers = vec![FileMatcher { file_names: vec!["two".into()], ..FileMatcher::default() }];
    drop(record);
    engine.expect_complete(1);
    engine.expect(&["b"]);

    engine.record().queries.clear();
    wait_for(true, || engine.follower.is_finished());
}

#[test]
#[ignore = "needs root and loop devices"]
fn events_that_the_kernel_dropped_are_made_up_for_by_a_walk() {
    let disk = Disk::mounted("ext4");
    let engine = Engine::start(&disk, json!([{"extensions": ["db"]}]));
    engine.expect_complete(0);
    // The follower reads no events while it waits for its update to be answered.
    let record = engine.record();
    disk.append("first.db", b'a', 1);
    std::thread::sleep(std::time::Duration::from_millis(600));
    (0..17_000).for_each(|number| drop(File::create(disk.path(number.to_string())).unwrap()));
    disk.append("lost.db", b'b', 1);
    drop(record);
    engine.expect(&["ab"]);
}

#[test]
#[ignore = "needs root and loop devices"]
fn another_filesystem_is_reported_with_the_fix() {
    let disk = Disk::mounted("ext2");
    let engine = Engine::start(&disk, json!([{}]));
    wait_for(true, || engine.record().state.problem.as_ref().is_some_and(|text| text.contains("XFS, not ext2")));
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_file_or_directory_is_located_by_either_of_its_paths() {
    let disk = Disk::mounted("xfs");
    disk.append("data/a.db", b'a', 2);
    disk.append("data/deep/b", b'b', 1);
    // More pieces than one FIEMAP call returns.
    let sparse = File::create(disk.path("sparse")).unwrap();
    sparse.set_len(200 << 20).unwrap();
    (0..150).for_each(|number| sparse.write_all_at(&[b's'; BLOCK], number << 20).unwrap());
    sparse.sync_all().unwrap();
    let matchers: Vec<FileMatcher> =
        serde_json::from_value(json!([{"paths": ["/x"]}, {"extensions": ["db"], "processes": ["none"]}])).unwrap();
    let find = |path: &Path| locate(&disk.device, path, &matchers, Path::new("/")).unwrap();
    let blocks = |ranges: &[[u64; 2]]| {
        let mut blocks: Vec<_> = ranges.iter().flat_map(|&range| disk.read(range)).collect();
        blocks.sort();
        blocks
    };

    let file = find(&disk.path("data/a.db"));
    assert_eq!(file, find(Path::new("data/./a.db")));
    assert_eq!((file.path.to_str(), file.size, file.matcher), (Some("/data/a.db"), 8192, Some(1)));
    assert_eq!(blocks(&file.ranges), b"aa");
    let directory = find(Path::new("/data"));
    assert_eq!((directory.is_directory, directory.size, directory.matcher), (true, 12288, None));
    assert_eq!(blocks(&directory.ranges), b"aab");
    assert_eq!(blocks(&find(Path::new("/sparse")).ranges), [b's'; 150]);
    assert_eq!(find(&disk.root).path, Path::new("/"));
}
