//! Engines and keepers that can be killed: this same program, started again in another role.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::{env, io, process};

use larder_export::{Kind, serve_keeper};
use larder_io::{Disk, FileDisk, block_on, sleep, testing, unblock};
use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_change};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::disk::Ram;
use super::{PATIENCE, Site, wait_for};

const ROLE: &str = "LARDER_TEST_ROLE";
const ROOT: &str = "LARDER_TEST_ROOT";
const TOKEN: &str = "LARDER_TEST_TOKEN";
const PREVIOUS: &str = "LARDER_TEST_PREVIOUS";
const UBLK: &str = "LARDER_TEST_UBLK";
const NEEDS_KEEPER: &str = "LARDER_TEST_NEEDS_KEEPER";

/// Runs before `main`, which belongs to the test harness.
#[used]
#[unsafe(link_section = ".init_array")]
static PLAY_ROLE: extern "C" fn() = play_role;

extern "C" fn play_role() {
    let (Ok(role), Some(root)) = (env::var(ROLE), env::var_os(ROOT).map(PathBuf::from)) else { return };
    match role.as_str() {
        "engine" => block_on(engine(&root)),
        "contained engine" => {
            hide_devices();
            block_on(engine(&root));
        }
        keeper => {
            fs::write(root.join("keeper.pid"), process::id().to_string()).unwrap();
            serve_keeper(&root.join("keeper.sock"), keeper == "transient keeper").unwrap();
        }
    }
    process::exit(0);
}

/// Gives this process a `/dev` that the kernel does not fill, with a node that some earlier device left.
fn hide_devices() {
    // SAFETY: the process has one thread, and goes on sharing nothing that it relies on.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.unwrap();
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
    mount("dev", "/dev", "tmpfs", MountFlags::empty(), None).unwrap();
    mknodat(CWD, "/dev/ublkb0p1", FileType::BlockDevice, Mode::RUSR, makedev(259, 999)).unwrap();
}

/// Serves the file `disk`, prints its address, and then obeys one command.
async fn engine(root: &Path) {
    let is_set = |name| env::var(name).unwrap() == "true";
    let mut spec = super::spec(if is_set(UBLK) { Kind::Ublk } else { Kind::Fuse }, root, env::var(TOKEN).unwrap());
    spec.writes_need_keeper = is_set(NEEDS_KEEPER);
    let disk = Rc::new(FileDisk::new(File::options().read(true).write(true).open(root.join("disk")).unwrap()).unwrap());
    let start = async || larder_export::start(&spec, disk.clone(), env::var(PREVIOUS).ok().as_deref()).await;
    let mut export = match start().await {
        Ok(export) => export,
        Err(error) => return println!("{error}"),
    };
    println!("{}", export.address());
    match unblock(|| io::stdin().lines().next()).await.transpose().unwrap().as_deref() {
        Some("stop") => export.stop().await.unwrap(),
        Some("hang") => {
            drop(export);
            let hung = Ram::new(vec![0; disk.size() as usize]);
            hung.gate(testing::Kind::Read);
            let _export = larder_export::start(&spec, hung, None).await.unwrap();
            fs::write(root.join("hung"), "").unwrap();
            sleep(PATIENCE).await;
        }
        Some("churn") => {
            for _ in 0..1000 {
                export.stop().await.unwrap();
                export = start().await.unwrap();
            }
        }
        Some("grow") => {
            for _ in 0..100_000 {
                disk.file().set_len(disk.refresh_size().unwrap() + 512).unwrap();
                disk.refresh_size().unwrap();
                export.resize().await.unwrap();
            }
        }
        _ => export.suspend().await,
    }
}

pub fn command(role: &str, root: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.env(ROLE, role).env(ROOT, root);
    command
}

/// Killed when dropped.
pub struct Process(Child);

impl Process {
    pub fn keeper(site: &Site) -> Self {
        let keeper = Self(command("keeper", site.root.path()).spawn().unwrap());
        let (socket, kind) = (site.keeper_socket(), rustix::net::SocketType::SEQPACKET);
        let address = rustix::net::SocketAddrUnix::new(socket).unwrap();
        let probe = rustix::net::socket(rustix::net::AddressFamily::UNIX, kind, None).unwrap();
        wait_for("the keeper", || rustix::net::connect(&probe, &address).is_ok());
        keeper
    }

    /// Returns the engine and its device, or its error.
    pub fn engine(site: &Site, previous: Option<&str>) -> (Self, String) {
        Self::engine_as("engine", site, previous)
    }

    /// An engine that is the first process of a pid namespace, and has a `/dev` of its own.
    pub fn contained_engine(site: &Site, previous: Option<&str>) -> (Self, String) {
        let start = || {
            // SAFETY: it changes only where this thread's children go.
            unsafe { unshare_unsafe(UnshareFlags::NEWPID) }.unwrap();
            Self::engine_as("contained engine", site, previous)
        };
        std::thread::scope(|scope| scope.spawn(start).join().unwrap())
    }

    fn engine_as(role: &str, site: &Site, previous: Option<&str>) -> (Self, String) {
        let mut engine = Self::starting(role, site, previous);
        let line = BufReader::new(engine.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        (engine, line)
    }

    /// An engine that may not have reached its device yet.
    pub fn starting(role: &str, site: &Site, previous: Option<&str>) -> Self {
        let mut command = command(role, site.root.path());
        command.env(UBLK, (site.spec.kind == Kind::Ublk).to_string());
        command.env(NEEDS_KEEPER, site.spec.writes_need_keeper.to_string());
        command.env(TOKEN, &site.spec.token).envs(previous.map(|address| (PREVIOUS, address)));
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    pub fn tell(&mut self, command: &str) {
        writeln!(self.0.stdin.as_ref().unwrap(), "{command}").unwrap();
    }

    /// Gives a last command, which must succeed.
    pub fn finish(mut self, command: &str) {
        self.tell(command);
        assert!(self.0.wait().unwrap().success());
    }

    pub fn kill(mut self) {
        assert!(self.0.try_wait().unwrap().is_none(), "the process ended by itself");
        self.0.kill().unwrap();
        wait_for("a killed process to die", || self.0.try_wait().unwrap().is_some());
    }

    pub fn descriptors(&self) -> Vec<PathBuf> {
        let links = fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap();
        links.filter_map(|link| fs::read_link(link.ok()?.path()).ok()).collect()
    }

    /// A path as the process sees it.
    pub fn its(&self, path: &str) -> String {
        format!("/proc/{}/root{path}", self.0.id())
    }

    pub fn mounts(&self) -> String {
        fs::read_to_string(format!("/proc/{}/mounts", self.0.id())).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
