//! The keeper and its client.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::thread;

use larder_export::{ExportError, Keeper, KeeperServer, Kind, serve_keeper};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};
use rustix::process::{Pid, Signal, getsid, kill_process, test_kill_process};

use crate::support::process::{Process, command};
use crate::support::{Site, wait_for};

fn something() -> File {
    File::open("/dev/null").unwrap()
}

fn spawning(root: &Path) -> Keeper {
    let root = root.to_owned();
    Keeper::spawning(root.join("keeper.sock"), move || command("transient keeper", &root))
}

fn keeper_pid(root: &Path) -> Pid {
    Pid::from_raw(fs::read_to_string(root.join("keeper.pid")).unwrap().parse().unwrap()).unwrap()
}

#[test]
fn a_descriptor_outlives_its_client_until_it_is_released() {
    let site = Site::new(Kind::Nbd);
    let (mut reader, writer) = io::pipe().unwrap();
    site.another_client().deposit("pipe", writer.as_fd());
    drop(writer);
    let next = site.another_client();
    File::from(next.fetch("pipe").unwrap()).write_all(b"alive").unwrap();
    assert!(next.fetch("other").is_none());
    next.release("pipe");
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert_eq!(text, "alive");
}

#[test]
fn namespaces_do_not_see_each_other() {
    let site = Site::new(Kind::Nbd);
    let client = |namespace| Keeper::external(site.keeper_socket(), namespace);
    for (namespace, name) in [("a", "2"), ("a", "1"), ("b", "1"), ("b", "3")] {
        client(namespace).deposit(name, something().as_fd());
    }
    client("b").release("1");
    assert_eq!((client("a").names(), client("b").names()), (vec!["1".into(), "2".into()], vec!["3".to_owned()]));
    assert!(client("a").fetch("3").is_none());
}

#[test]
fn a_keeper_that_starts_late_or_again_gets_all_that_the_client_has() {
    let site = Site::without_keeper(Kind::Nbd);
    let engine = site.another_client();
    for name in ["deposited", "released"] {
        engine.deposit(name, something().as_fd());
    }
    assert!(engine.fetch("deposited").is_some());
    let keeper = Process::keeper(&site);
    wait_for("the deposits", || site.another_client().names() == ["deposited", "released"]);
    site.another_client().deposit("fetched", something().as_fd());
    assert!(engine.fetch("fetched").is_some());
    keeper.kill();
    engine.release("released");
    let _keeper = Process::keeper(&site);
    wait_for("the deposits", || site.another_client().names() == ["deposited", "fetched"]);
}

#[test]
fn a_spawned_keeper_is_detached_and_replaced_and_leaves_when_it_is_empty() {
    let root = tempfile::tempdir().unwrap();
    let (root, inheritable) = (root.path(), rustix::io::dup(something()).unwrap());
    let engine = spawning(root);
    assert!(engine.fetch("device").is_none() && !root.join("keeper.pid").exists());
    engine.deposit("device", io::pipe().unwrap().0.as_fd());
    let first = keeper_pid(root);
    assert_eq!(getsid(Some(first)).unwrap(), first);
    let files = fs::read_dir(format!("/proc/{}/fd", first.as_raw_nonzero())).unwrap();
    let nulls = files.filter(|fd| fs::read_link(fd.as_ref().unwrap().path()).unwrap() == Path::new("/dev/null"));
    assert_eq!(nulls.count(), 3, "the standard streams, and not {inheritable:?}");
    assert_eq!(fs::metadata(root.join("keeper.sock")).unwrap().permissions().mode() & 0o777, 0o600);

    kill_process(first, Signal::KILL).unwrap();
    wait_for("the keeper to die", || test_kill_process(first).is_err());
    wait_for("another keeper", || spawning(root).names() == ["device"]);
    engine.release("device");
    drop(engine);
    wait_for("the keeper to leave", || test_kill_process(keeper_pid(root)).is_err());
    assert!(!root.join("keeper.sock").exists());
}

#[test]
fn a_spawned_keeper_leaves_with_its_state_directory_however_long_the_path() {
    let top = tempfile::tempdir().unwrap();
    let root = top.path().join("long".repeat(30));
    fs::create_dir(&root).unwrap();
    spawning(&root).deposit("device", something().as_fd());
    assert_eq!(spawning(&root).names(), ["device"]);
    let keeper = keeper_pid(&root);
    drop(top);
    wait_for("the keeper to leave", || test_kill_process(keeper).is_err());
}

#[test]
fn a_lasting_keeper_makes_its_socket_again_and_is_not_displaced() {
    let site = Site::without_keeper(Kind::Nbd);
    let _keeper = Process::keeper(&site);
    site.another_client().deposit("device", something().as_fd());
    assert!(matches!(serve_keeper(&site.keeper_socket(), false), Err(ExportError::SocketInUse(_))));
    fs::remove_file(site.keeper_socket()).unwrap();
    wait_for("the socket", || site.another_client().names() == ["device"]);
}

#[test]
fn an_engine_and_its_keeper_are_never_both_free_to_stop() {
    let site = Site::without_keeper(Kind::Nbd);
    let old = site.another_client();
    old.deposit("device", something().as_fd());
    assert!(!old.ask_to_leave(), "there is no keeper");

    let keeper = KeeperServer::default();
    let (serving, socket) = (keeper.clone(), site.keeper_socket());
    thread::spawn(move || serving.serve(&socket, true));
    wait_for("leave to go", || old.ask_to_leave());
    assert_eq!(keeper.ask_to_stop(), Err("test".into()));
    drop(old);

    let new = site.another_client();
    new.fetch_all();
    assert_eq!((new.ask_to_leave(), keeper.ask_to_stop()), (false, Ok(())));
}

fn exchange(socket: &Path, request: &str) -> String {
    let connection = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
    net::connect(&connection, &SocketAddrUnix::new(socket).unwrap()).unwrap();
    rustix::io::write(&connection, request.as_bytes()).unwrap();
    let mut reply = [0; 512];
    let len = rustix::io::read(&connection, &mut reply).unwrap();
    String::from_utf8_lossy(&reply[..len]).into()
}

#[test]
fn version_one_is_understood_and_anything_else_loses_nothing() {
    let site = Site::new(Kind::Nbd);
    site.spec.keeper.deposit("device", something().as_fd());
    let ask = |version: u32, action: &str| {
        exchange(&site.keeper_socket(), &format!(r#"{{"version":{version},"namespace":"test","action":{action}}}"#))
    };
    assert!(ask(2, r#"{"release":"device"}"#).contains("version 1 of the protocol, not 2"));
    assert!(ask(1, r#"{"deposit":"device"}"#).contains("refused"));
    assert!(ask(1, r#""unheard of""#).contains("refused"));
    assert_eq!(exchange(&site.keeper_socket(), "{"), "");
    assert_eq!(exchange(&site.keeper_socket(), &" ".repeat(100_000)), "");
    assert_eq!(ask(1, r#"{"next":null}"#), r#"{"name":"device"}"#);
    assert_eq!(ask(1, r#"{"release":"device"}"#), r#""done""#);
    assert_eq!(ask(1, r#"{"next":null}"#), r#""done""#);
}

#[test]
fn a_keeper_that_gives_no_answer_is_not_taken_for_an_empty_one() {
    let site = Site::without_keeper(Kind::Fuse);
    let listener: OwnedFd = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
    net::bind(&listener, &SocketAddrUnix::new(site.keeper_socket()).unwrap()).unwrap();
    net::listen(&listener, 1).unwrap();
    let mute = thread::spawn(move || drop(net::accept(&listener)));
    let disk = crate::support::disk::Ram::new(vec![0; 4096]);
    let error = larder_io::block_on(larder_export::start(&site.spec, disk, None)).err().unwrap();
    mute.join().unwrap();
    assert!(error.to_string().contains("get an answer from the keeper"), "{error}");
}
