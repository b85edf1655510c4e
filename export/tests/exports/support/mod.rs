//! What the tests share.

pub mod allocations;
pub mod client;
pub mod disk;
pub mod process;

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;
use std::thread;
use std::time::{Duration, Instant};

use larder_export::{Export, Keeper, Kind, Spec, serve_keeper};
use larder_io::{Disk, FileDisk, block_on, sleep, unblock};
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(2);

/// Makes each function of a [`Kind`] a test on `fuse`, and another on `ublk`.
macro_rules! on_every_device {
    ($needs:literal: $($behaviour:ident),* $(,)?) => {
        mod fuse {
            $(#[test]
            #[ignore = $needs]
            fn $behaviour() {
                super::$behaviour(larder_export::Kind::Fuse);
            })*
        }
        mod in_guest {
            $(#[test]
            #[ignore = "needs the QEMU guest, for ublk"]
            fn $behaviour() {
                super::$behaviour(larder_export::Kind::Ublk);
            })*
        }
    };
}
pub(crate) use on_every_device;

/// A state directory with a keeper and one token, all removed when it is dropped.
pub struct Site {
    pub spec: Spec,
    pub root: TempDir,
}

impl Site {
    pub fn new(kind: Kind) -> Self {
        let site = Self::without_keeper(kind);
        let socket = site.keeper_socket();
        thread::spawn(move || serve_keeper(&socket, true));
        wait_for("the keeper", || site.keeper_socket().exists());
        // A transient keeper stays while this client is connected.
        wait_for("the keeper", || {
            site.spec.keeper.deposit("probe", std::io::stdin().as_fd());
            site.another_client().names() == ["probe"]
        });
        site.spec.keeper.release("probe");
        site
    }

    pub fn without_keeper(kind: Kind) -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { spec: spec(kind, root.path(), format!("{:032x}", fastrand::u128(..))), root }
    }

    pub fn keeper_socket(&self) -> PathBuf {
        self.root.path().join("keeper.sock")
    }

    pub fn another_client(&self) -> Keeper {
        Keeper::external(self.keeper_socket(), "test")
    }

    pub async fn start(&self, disk: Rc<dyn Disk>) -> Box<dyn Export> {
        larder_export::start(&self.spec, disk, None).await.unwrap()
    }

    /// The devices, kept descriptors and files that exist for the token.
    pub fn traces(&self) -> Vec<String> {
        let files = fs::read_dir(&self.spec.dir).into_iter().flatten();
        let files = files.map(|file| file.unwrap().path().display().to_string());
        self.devices().into_iter().chain(self.another_client().names()).chain(files).collect()
    }

    pub fn devices(&self) -> Vec<String> {
        if self.spec.kind == Kind::Ublk {
            // The guest runs one test at a time, and has no devices of its own.
            let names = fs::read_dir("/sys/class/ublk-char").unwrap().map(|entry| entry.unwrap().file_name());
            return names.map(|name| format!("/dev/{}p1", name.to_str().unwrap().replace("ublkc", "ublkb"))).collect();
        }
        let names = fs::read_dir("/sys/block").into_iter().flatten();
        let devices = names.map(|entry| format!("/dev/{}", entry.unwrap().file_name().display()));
        let file = |device: &String| fs::read_to_string(attribute(device, "loop/backing_file")).unwrap_or_default();
        devices.filter(|device| file(device).contains(&self.spec.token)).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        _ = block_on(larder_export::remove(&self.spec));
    }
}

pub fn spec(kind: Kind, root: &Path, token: String) -> Spec {
    let keeper = Keeper::external(root.join("keeper.sock"), "test");
    Spec { kind, token, dir: root.join("exports"), read_only: false, keeper, writes_need_keeper: true }
}

pub fn attribute(device: &str, name: &str) -> PathBuf {
    Path::new("/sys/class/block").join(device.trim_start_matches("/dev/")).join(name)
}

pub fn setting(device: &str, name: &str) -> String {
    fs::read_to_string(attribute(device, name)).unwrap().trim().to_owned()
}

/// The export as its users see it: a block device with direct I/O, or an NBD server.
pub async fn connect(address: &str) -> Rc<dyn Disk> {
    let address = address.to_owned();
    if address.starts_with("/dev/") {
        let file = unblock(move || File::options().read(true).write(true).open(address)).await.unwrap();
        let device = FileDisk::new(file).unwrap();
        assert!(device.is_direct());
        Rc::new(device)
    } else {
        Rc::new(client::Remote::connect(address).await)
    }
}

/// Runs a program that must succeed, and returns its output.
pub async fn run(program: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(program);
    command.args(arguments);
    let output = unblock(move || command.output()).await.unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{program} {arguments:?}: {text}");
    text
}

pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(POLL);
    }
}

pub async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(POLL).await;
    }
}

/// Deletes a free loop device that a test added, and its node.
pub fn delete_device(device: &str) {
    const LOOP_CTL_REMOVE: libc::Ioctl = 0x4C81;
    let number: libc::c_ulong = device.trim_start_matches("/dev/loop").parse().unwrap();
    let control = File::open("/dev/loop-control").unwrap();
    // SAFETY: the request takes a number.
    wait_for("a free device", || unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_REMOVE, number) } >= 0);
    _ = fs::remove_file(device);
}
