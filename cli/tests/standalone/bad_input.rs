//! Mistakes get an error that names the fix, and harm nothing.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::host::*;

fn assert_says(message: String, wanted: &str) {
    assert!(message.contains(wanted), "{message:?} does not say {wanted:?}");
}

#[test]
fn a_bad_policy_is_refused_with_its_field() {
    let cases = [
        ("{l1: {size: 32MB}}", "spec.l1.size"),
        ("{l2: {size: -1Gi}}", "spec.l2.size"),
        ("{l2: {mode: Fast}}", "spec.l2.mode"),
        ("{l2: {path: ../cache}}", "spec.l2.path"),
        ("{lineSize: 48Ki}", "spec.lineSize"),
    ];
    for (spec, field) in cases {
        assert_says(refused(Host::prepare(spec).larder(&["engine", "--policy", "policy.yaml"])), field);
    }
    assert_says(refused(Host::prepare(SMALL).larder(&["engine", "--policy", "/dev/zero"])), "--policy /dev/zero");
}

#[test]
fn bad_requests_are_refused_and_leave_nothing_behind() {
    let host = Host::new(SMALL);
    let (path, bytes) = host.image("origin", 1, MIB);
    let address = host.attach("v", "origin", "nbd", &[]);
    host.image("ragged", 1, 1000);
    let long = "x".repeat(101);
    let cases: [(&[&str], &str); 12] = [
        (&["attach", "../escape", "--origin", &path], "a volume name has"),
        (&["attach", "w", "--origin", "missing"], "missing"),
        (&["attach", "w", "--origin", "ragged"], "multiple of 512"),
        (&["attach", "w", "--origin", "state"], "state"),
        (&["attach", "w", "--origin", "http://localhost/disk"], "not valid"),
        (&["attach", "w", "--origin", &path], "attached as v"),
        (&["attach", "w", "--origin", &path, "--parent-id", &long], "a parent ID has"),
        (&["attach", "v", "--origin", "ragged"], "detach it first"),
        (&["detach", "w"], "no volume named w"),
        (&["stats", "w"], "no volume named w"),
        (&["stats", "--state-dir", "nowhere"], "larder engine"),
        (&["engine", "--policy", "policy.yaml"], "another engine"),
    ];
    for (args, wanted) in cases {
        assert_says(refused(host.larder(args)), wanted);
    }
    assert_eq!(host.attach("v", &path, "auto", &[]), address);
    assert!(contents(&address) == bytes);
    assert_eq!(
        ["state/volumes", "state/origins"].map(|folder| fs::read_dir(host.path(folder)).unwrap().count()),
        [1, 1]
    );
}

#[test]
fn a_malformed_control_request_ends_its_own_connection_alone() {
    let host = Host::new(SMALL);
    let connect = || UnixStream::connect(host.path("state/control.sock")).unwrap();
    let _silent = connect();
    let cases = [
        (b"\xff\x00garbage\n".to_vec(), "malformed"),
        (b"{\"version\":1,\"request\":\"detach\",\"name\":\"../x\",\"forget\":true}\n".to_vec(), "a volume name has"),
        (b"{\"version\":2,\"request\":\"stats\"}\n".to_vec(), "version 2"),
        ([vec![b'['; 60_000], vec![b'\n']].concat(), "malformed"),
        (vec![b' '; larder_control::MAX_REQUEST + 1], "at most"),
    ];
    for (request, wanted) in cases {
        let (mut stream, mut answer) = (connect(), String::new());
        stream.write_all(&request).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
        assert_says(answer, wanted);
        assert_eq!(host.stats().pool.policy, "test");
    }
}

#[test]
fn an_l2_that_is_broken_or_too_large_gives_a_warning_and_a_working_volume() {
    for (spec, wanted) in [
        ("{l2: {path: DIR/policy.yaml/cache}}", "L2 is off"),
        ("{lineSize: 1Mi, l2: {path: DIR/l2, size: 64Ti}}", "has room for"),
    ] {
        let host = Host::new(spec);
        let (path, bytes) = host.image("origin", 1, MIB);
        let address = host.attach("v", &path, "nbd", &[]);
        assert!(contents(&address) == bytes && contents(&address) == bytes);
        assert_eq!(host.traffic("v").hit_ratio(), Some(0.5));
        assert_says(succeeded(host.larder(&["stats"])), wanted);
    }
}

#[test]
fn state_of_a_newer_format_is_refused_and_left_alone() {
    let host = Host::prepare(SMALL);
    fs::create_dir(host.path("state")).unwrap();
    fs::write(host.path("state/run.json"), r#"{"version": 2}"#).unwrap();
    assert_says(refused(host.larder(&["engine", "--policy", "policy.yaml"])), "needs a newer Larder");
    assert_eq!(fs::read_to_string(host.path("state/run.json")).unwrap(), r#"{"version": 2}"#);
}

#[test]
fn an_l2_of_a_newer_format_is_neither_resized_nor_removed() {
    let mut host = Host::new(ROOMY);
    host.end(End::Terminated);
    let mut index = fs::read(host.path("l2/test/index")).unwrap();
    index[8] = 99;
    let checksum = twox_hash::XxHash3_64::oneshot(&index[..4088]);
    index[4088..4096].copy_from_slice(&checksum.to_le_bytes());
    fs::write(host.path("l2/test/index"), &index).unwrap();
    for spec in [SMALL, "{l2: {path: DIR/l2, size: 0}}"] {
        host.set_policy(spec);
        host.start();
        assert_says(succeeded(host.larder(&["stats"])), "format 99");
        host.end(End::Terminated);
        assert_says(refused(host.larder(&["engine", "--policy", "policy.yaml", "--remove"])), "format 99");
        assert!(fs::read(host.path("l2/test/index")).unwrap() == index);
        assert_eq!(fs::metadata(host.path("l2/test/data")).unwrap().len(), 256 * MIB as u64);
    }
}
