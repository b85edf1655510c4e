//! Engines and keepers that can be killed: this same program, started again in another role.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::{env, io, process};

use larder_export::{Kind, serve_keeper};
use larder_io::{FileDisk, block_on, unblock};

use super::{Site, wait_for};

const ROLE: &str = "LARDER_TEST_ROLE";
const ROOT: &str = "LARDER_TEST_ROOT";
const TOKEN: &str = "LARDER_TEST_TOKEN";
const PREVIOUS: &str = "LARDER_TEST_PREVIOUS";

/// Runs before `main`, which belongs to the test harness.
#[used]
#[unsafe(link_section = ".init_array")]
static PLAY_ROLE: extern "C" fn() = play_role;

extern "C" fn play_role() {
    let (Ok(role), Some(root)) = (env::var(ROLE), env::var_os(ROOT).map(PathBuf::from)) else { return };
    match role.as_str() {
        "engine" => block_on(engine(&root)),
        keeper => {
            fs::write(root.join("keeper.pid"), process::id().to_string()).unwrap();
            serve_keeper(&root.join("keeper.sock"), keeper == "transient keeper").unwrap();
        }
    }
    process::exit(0);
}

/// Serves the file `disk`, prints its address, and then obeys one command.
async fn engine(root: &Path) {
    let spec = super::spec(Kind::Fuse, root, env::var(TOKEN).unwrap());
    let disk = Rc::new(FileDisk::new(File::options().read(true).write(true).open(root.join("disk")).unwrap()).unwrap());
    let start = async || larder_export::start(&spec, disk.clone(), env::var(PREVIOUS).ok().as_deref()).await;
    let mut export = match start().await {
        Ok(export) => export,
        Err(error) => return println!("{error}"),
    };
    println!("{}", export.address());
    match unblock(|| io::stdin().lines().next()).await.transpose().unwrap().as_deref() {
        Some("stop") => export.stop().await.unwrap(),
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
        let mut command = command("engine", site.root.path());
        command.env(TOKEN, &site.spec.token).envs(previous.map(|address| (PREVIOUS, address)));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        (Self(child), line)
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
