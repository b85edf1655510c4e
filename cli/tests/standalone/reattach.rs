//! What is believed when a name or an origin comes back.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::host::*;

const SIZE: usize = 2 * MIB;
const PARENT: &[&str] = &["--parent-id", "golden"];

/// Attaches, checks the contents, detaches, and returns how many bytes were fetched.
fn visit(host: &Host, name: &str, path: &str, options: &[&str]) -> usize {
    assert!(contents(&host.attach(name, path, "nbd", options)) == fs::read(path).unwrap());
    let fetched = host.traffic(name).origin_read_bytes;
    host.detach(name);
    fetched as usize
}

fn scribble(path: &str) {
    fs::File::options().write(true).open(path).unwrap().write_all_at(b"behind the cache", 5000).unwrap();
}

#[test]
fn private_lines_are_dropped_after_detach_unless_the_next_attach_keeps_them() {
    let mut host = Host::new(ROOMY);
    let (path, _) = host.image("origin", 1, SIZE);
    assert_eq!([visit(&host, "v", &path, &[]), visit(&host, "v", &path, &[])], [SIZE, SIZE]);
    assert_eq!(host.stats().pool.l2.used_bytes, SIZE as u64);
    host.restart(End::Terminated);
    assert_eq!(visit(&host, "v", &path, &["--keep-cache"]), 0);
    scribble(&path);
    assert_eq!(visit(&host, "v", &path, &["--keep-cache"]), SIZE);
    succeeded(host.larder(&["detach", "v", "--forget"]));
    assert_eq!(host.stats().pool.l2.used_bytes, 0);
    assert_eq!(fs::read_dir(host.path("state/origins")).unwrap().count(), 0);
}

#[test]
fn a_volume_made_again_under_the_same_name_and_path_shows_no_old_byte() {
    let host = Host::new(ROOMY);
    for seed in 0..4 {
        let (path, mut bytes) = host.image("origin", seed, SIZE);
        let address = host.attach("v", &path, "nbd", &["--keep-cache"]);
        assert!(contents(&address) == bytes);
        write(&address, &mut bytes, 0, MIB, 100 + seed);
        assert!(contents(&address) == bytes);
        host.detach("v");
        // Every other time the file is overwritten in place.
        if seed % 2 == 0 {
            fs::remove_file(path).unwrap();
        }
    }
}

#[test]
fn a_clone_remembers_its_writes_after_detach_under_any_name_and_path() {
    let host = Host::new(ROOMY);
    let (path, mut bytes) = host.image("clone", 1, SIZE);
    let address = host.attach("v", &path, "nbd", PARENT);
    contents(&address);
    write(&address, &mut bytes, 4096, 512, 2);
    host.detach("v");
    assert_eq!(visit(&host, "v", &path, PARENT), 64 << 10);
    std::os::unix::fs::symlink(&path, host.path("alias")).unwrap();
    assert_eq!(visit(&host, "other", &host.path("alias"), PARENT), 64 << 10);
    // Renaming changes the file's stamp, as a write would.
    fs::rename(&path, host.path("moved")).unwrap();
    assert_eq!(visit(&host, "third", &host.path("moved"), PARENT), SIZE);
    assert_eq!(visit(&host, "fresh", &host.image("fresh", 1, SIZE).0, PARENT), 0);
}

#[test]
fn a_clone_written_behind_the_engines_back_stops_sharing_and_says_so() {
    let host = Host::new(ROOMY);
    let (path, _) = host.image("clone", 1, SIZE);
    visit(&host, "v", &path, PARENT);
    scribble(&path);
    let output = host.larder(&["attach", "v", "--origin", &path, "--export", "nbd", "--parent-id", "golden"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("detach v --forget"));
    assert_eq!(visit(&host, "v", &path, PARENT), SIZE);

    host.image("clone", 1, SIZE);
    succeeded(host.larder(&["detach", "v", "--forget"]));
    assert_eq!(visit(&host, "v", &path, PARENT), 0);
}

#[test]
fn an_origin_that_changed_while_the_engine_was_stopped_starts_cold() {
    let mut host = Host::new(ROOMY);
    let (path, _) = host.image("clone", 1, SIZE);
    let (other, _) = host.image("plain", 2, SIZE);
    let addresses = [host.attach("clone", &path, "nbd", PARENT), host.attach("plain", &other, "nbd", &[])];
    addresses.iter().for_each(|address| drop(contents(address)));
    host.end(End::Terminated);
    [&path, &other].into_iter().for_each(|path| scribble(path));
    host.start();
    assert!(contents(&addresses[0]) == fs::read(path).unwrap() && contents(&addresses[1]) == fs::read(other).unwrap());
}

#[test]
fn damage_to_the_record_or_the_map_of_a_clone_costs_only_sharing() {
    for extension in ["json", "map"] {
        let mut host = Host::new(ROOMY);
        let (path, mut bytes) = host.image("clone", 1, SIZE);
        let address = host.attach("v", &path, "nbd", PARENT);
        contents(&address);
        write(&address, &mut bytes, 0, MIB, 2);
        host.end(End::KilledWithKeeper);
        let files = fs::read_dir(host.path("state/origins")).unwrap().map(|entry| entry.unwrap().path());
        assert_eq!(
            files
                .filter(|file| file.extension().unwrap() == extension)
                .map(|file| fs::write(file, "").unwrap())
                .count(),
            1
        );
        host.start();
        assert!(contents(&address) == bytes);
        visit(&host, "fresh", &host.image("fresh", 1, SIZE).0, PARENT);
    }
}

#[test]
fn forgetting_a_name_spares_the_origins_that_it_had_earlier() {
    let host = Host::new(ROOMY);
    let (written, mut bytes) = host.image("written", 1, SIZE);
    write(&host.attach("v", &written, "nbd", PARENT), &mut bytes, 0, MIB, 2);
    host.detach("v");
    visit(&host, "v", &host.image("other", 3, SIZE).0, &[]);
    succeeded(host.larder(&["detach", "v", "--forget"]));
    refused(host.larder(&["detach", "v", "--forget"]));
    visit(&host, "v", &written, PARENT);
    visit(&host, "fresh", &host.image("fresh", 1, SIZE).0, PARENT);
}

#[test]
fn origins_of_different_sizes_are_not_taken_for_copies_of_one_image() {
    let host = Host::new(ROOMY);
    visit(&host, "one", &host.image("one", 1, SIZE).0, PARENT);
    assert_eq!(visit(&host, "two", &host.image("two", 2, 2 * SIZE).0, PARENT), 2 * SIZE);
    assert!(host.stats().parents.iter().all(|parent| parent.id == "golden"));
}
