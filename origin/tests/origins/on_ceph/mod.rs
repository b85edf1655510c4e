//! RBD images, on the cluster that `hack/ceph up` starts. Some tests stop its OSD, so they run one at a time.

mod disks;
mod lineage;
mod owners;
mod refusals;
mod store;

use std::fs;
use std::process::Command;

use larder_origin::{Address, CephAccess, ImageName, RbdStore};

use crate::support::run;

fn ceph_file(name: &str) -> String {
    format!("{}/{name}", std::env::var("LARDER_CEPH").as_deref().unwrap_or("/var/tmp/larder-ceph"))
}

fn hack(step: &str) {
    run(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../hack/ceph")).arg(step));
}

/// The OSD is away for as long as this is kept.
struct Outage;

impl Outage {
    fn begin() -> Self {
        hack("stop-osd");
        Self
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        hack("start-osd");
    }
}

/// One of Ceph's own programs, as the administrator. `line` is split at spaces.
fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).env("CEPH_CONF", ceph_file("ceph.conf"));
    command
}

fn admin(line: &str) -> String {
    run(&mut command(line))
}

fn store(user: &str) -> RbdStore {
    let access = CephAccess { conf: Some(ceph_file("ceph.conf")), user: Some(user.to_owned()), keyring: None };
    RbdStore::connect(&access).unwrap()
}

fn new_name(pool: &str) -> ImageName {
    format!("{pool}/{:x}", fastrand::u64(..)).parse().unwrap()
}

fn address_with(image: &ImageName, options: &str) -> Address {
    format!("rbd:{image}?conf={}&{options}", ceph_file("ceph.conf")).parse().unwrap()
}

fn address(image: &ImageName) -> Address {
    address_with(image, "user=larder")
}

/// Makes an image with `rbd`, in objects of 1 MiB. One that would be all zeroes is left out.
fn import(pool: &str, bytes: &[u8], options: &str) -> ImageName {
    let (file, image) = (tempfile::NamedTempFile::new().unwrap(), new_name(pool));
    fs::write(&file, bytes).unwrap();
    admin(format!("rbd import {} {image} --object-size 1M {options}", file.path().display()).trim_end());
    image
}

/// What `rbd` reads from an image or a snapshot.
fn export(image: impl std::fmt::Display) -> Vec<u8> {
    let output = command(&format!("rbd export {image} -")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Takes the snapshot `s` if there is none, and clones it with `rbd`.
fn clone_of(image: &ImageName, options: &str) -> ImageName {
    let clone = new_name("volumes");
    store("admin").snapshot(image, "s").unwrap();
    admin(format!("rbd clone {image}@s {clone} --rbd-default-clone-format 2 {options}").trim_end());
    clone
}

/// Has `rbd` write 4 KiB of `byte` at the start of an image. Returns whether that worked.
fn scribble(image: &ImageName, byte: u8) -> bool {
    let patch = [b"rbd diff v1\nw", &0u64.to_le_bytes()[..], &4096u64.to_le_bytes(), &[byte; 4096], b"e"].concat();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, patch).unwrap();
    command(&format!("rbd import-diff {} {image}", file.path().display())).output().unwrap();
    export(image)[..4096] == [byte; 4096]
}

/// Who holds an image's lock, or null.
fn locker(image: &ImageName) -> serde_json::Value {
    let lockers: Vec<_> = serde_json::from_str(&admin(&format!("rbd lock ls {image} --format json"))).unwrap();
    lockers.into_iter().next().unwrap_or_default()
}

/// Has Ceph forget the client that holds an image's lock, as it does half a minute after that client's death.
fn forget_locker(image: &ImageName) {
    admin(&format!("ceph osd blocklist add {}", locker(image)["address"].as_str().unwrap()));
}
