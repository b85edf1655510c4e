//! An engine in a folder of its own, and a client for what it exports.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::rc::Rc;
use std::time::{Duration, Instant};

use larder_control::{Client, Stats, Traffic, VolumeStats};
use larder_io::testing::{random_bytes, read_all};
use larder_io::{Buf, Disk, FileDisk, block_on};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;
pub const SMALL: &str = "{l1: {size: 2Mi}, l2: {path: DIR/l2, size: 6Mi}}";
pub const ROOMY: &str = "{l1: {size: 16Mi}, l2: {path: DIR/l2, size: 256Mi}}";

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}

/// What a command that was refused said.
pub fn refused(output: Output) -> String {
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

pub fn run(program: &str, args: &[&str]) -> String {
    succeeded(Command::new(program).args(args).output().unwrap())
}

pub struct Mounted(String);

impl Mounted {
    pub fn new(device: &str, path: &str) -> Self {
        fs::create_dir_all(path).unwrap();
        run("mount", &[device, path]);
        Self(path.to_owned())
    }

    pub fn path(&self) -> &str {
        &self.0
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.0).status();
    }
}

pub struct Host {
    pub dir: TempDir,
    pub binary: PathBuf,
    engine: Option<Child>,
}

/// How an engine ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Terminated,
    Killed,
    /// The keeper goes too, and the cache's memory with it, as in a power cut.
    KilledWithKeeper,
}

impl Host {
    /// A folder with a policy, in whose `spec` `DIR` stands for the folder. No engine runs yet.
    pub fn prepare(spec: &str) -> Self {
        // Not under the target folder, whose path may be too long for a socket.
        let dir = tempfile::Builder::new().prefix("larder-").tempdir_in("/var/tmp").unwrap();
        let host = Self { dir, binary: env!("CARGO_BIN_EXE_larder").into(), engine: None };
        host.set_policy(spec);
        host
    }

    pub fn new(spec: &str) -> Self {
        let mut host = Self::prepare(spec);
        host.start();
        host
    }

    pub fn set_policy(&self, spec: &str) {
        let spec = spec.replace("DIR", self.dir.path().to_str().unwrap());
        let manifest =
            format!("apiVersion: larder.dev/v1alpha1\nkind: CachePolicy\nmetadata: {{name: test}}\nspec: {spec}\n");
        fs::write(self.path("policy.yaml"), manifest).unwrap();
    }

    pub fn path(&self, name: &str) -> String {
        self.dir.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(args).current_dir(self.dir.path()).env("LARDER_STATE_DIR", self.path("state"));
        command
    }

    pub fn larder(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    pub fn client(&self) -> Client {
        Client::new(self.path("state"))
    }

    pub fn start(&mut self) {
        self.start_with(|_| {});
    }

    fn engine_command(&self) -> Command {
        let mut command = self.command(&["engine", "--policy", "policy.yaml"]);
        command.stderr(File::options().create(true).append(true).open(self.path("log")).unwrap());
        command
    }

    /// Kills an engine that may not have finished starting.
    pub fn start_and_kill(&mut self, after: Duration) {
        self.engine = Some(self.engine_command().spawn().unwrap());
        std::thread::sleep(after);
        self.end(End::Killed);
    }

    pub fn start_with(&mut self, adjust: impl FnOnce(&mut Command)) {
        let mut command = self.engine_command();
        adjust(&mut command);
        let client = self.client();
        let engine = self.engine.insert(command.spawn().unwrap());
        wait_until("the engine answers", || {
            assert_eq!(engine.try_wait().unwrap(), None);
            client.stats(None).is_ok()
        });
    }

    pub fn pid(&self) -> u32 {
        self.engine.as_ref().unwrap().id()
    }

    /// The keeper that this host's engines started, known by the socket that it was given.
    pub fn keeper(&self) -> Option<u32> {
        let wanted = format!("larder\0keeper\0{}\0", self.path("state/keeper.sock"));
        let pids = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        pids.into_iter()
            .find(|pid: &u32| fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line == wanted.as_bytes()))
    }

    /// Has the engine read its policy again.
    pub fn hang_up(&self) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), Signal::HUP).unwrap();
    }

    pub fn end(&mut self, end: End) {
        let signal = |pid: u32, signal| kill_process(Pid::from_raw(pid as i32).unwrap(), signal);
        let Some(mut engine) = self.engine.take() else { return };
        signal(engine.id(), if end == End::Terminated { Signal::TERM } else { Signal::KILL }).unwrap();
        assert_eq!(engine.wait().unwrap().success(), end == End::Terminated);
        if end == End::KilledWithKeeper {
            wait_until("the keeper is gone", || self.keeper().map(|pid| signal(pid, Signal::KILL)).is_none());
        }
    }

    pub fn restart(&mut self, end: End) {
        self.end(end);
        self.start();
    }

    /// Makes a file of random bytes, and returns its path and the bytes.
    pub fn image(&self, name: &str, seed: u64, size: usize) -> (String, Vec<u8>) {
        let bytes = random_bytes(seed, size);
        fs::write(self.path(name), &bytes).unwrap();
        (self.path(name), bytes)
    }

    pub fn sparse(&self, name: &str, size: u64) -> String {
        File::create(self.path(name)).unwrap().set_len(size).unwrap();
        self.path(name)
    }

    pub fn attach(&self, name: &str, origin: &str, export: &str, more: &[&str]) -> String {
        succeeded(self.larder(&[&["attach", name, "--origin", origin, "--export", export], more].concat()))
    }

    pub fn detach(&self, name: &str) {
        succeeded(self.larder(&["detach", name]));
    }

    pub fn stats(&self) -> Stats {
        serde_json::from_str(&succeeded(self.larder(&["stats", "--json"]))).unwrap()
    }

    pub fn volume(&self, name: &str) -> VolumeStats {
        self.stats().volumes.into_iter().find(|volume| volume.name.as_str() == name).unwrap()
    }

    pub fn traffic(&self, name: &str) -> Traffic {
        self.volume(name).traffic
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the engine's log:\n{}", fs::read_to_string(self.path("log")).unwrap_or_default());
        }
        let has_volumes = fs::read_dir(self.path("state/volumes"))
            .into_iter()
            .flatten()
            .flatten()
            .any(|record| record.path().extension().is_some_and(|end| end == "json"));
        if self.engine.is_none() && has_volumes {
            self.start();
        }
        for volume in self.client().stats(None).map_or(Vec::new(), |stats| stats.volumes) {
            let _ = self.client().detach_accepting_loss(volume.name, true);
        }
        self.end(End::KilledWithKeeper);
    }
}

/// Runs `work` on a block device, with direct I/O, or on an NBD URI.
pub async fn with_disk<T>(address: &str, work: impl AsyncFnOnce(Rc<dyn Disk>) -> T) -> T {
    if Path::new(address).is_absolute() {
        let disk = Rc::new(FileDisk::new(File::options().read(true).write(true).open(address).unwrap()).unwrap());
        assert!(disk.is_direct());
        return work(disk).await;
    }
    let client = larder_origin::open(&address.parse().unwrap(), None).await.unwrap();
    let outcome = work(client.clone()).await;
    client.close().await.unwrap();
    outcome
}

pub fn contents(address: &str) -> Vec<u8> {
    block_on(with_disk(address, async |disk| read_all(&*disk).await))
}

/// Writes through an export, and to the `model` of it.
pub fn write(address: &str, model: &mut [u8], offset: usize, len: usize, seed: u64) {
    model[offset..offset + len].copy_from_slice(&random_bytes(seed, len));
    let data = Buf::copy_from(&model[offset..offset + len]);
    block_on(with_disk(address, async |disk| disk.write(offset as u64, data).await.unwrap()));
}
