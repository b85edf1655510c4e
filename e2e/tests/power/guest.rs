//! One boot of the guest, from power-on to the cut.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use fastrand::Rng;
use larder_e2e::Command;
use larder_e2e::power::Report;

use crate::disk::{Disk, Model};
use crate::nbd;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../hack/guest");
/// For a whole boot, emulated on a busy machine. Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(600);
/// The processor outlives its disks by this much, so that what it was about to acknowledge is counted.
const AFTERGLOW: Duration = Duration::from_millis(50);
/// A disk that gets no flush in this time is cut without one.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

pub struct Guest {
    qemu: Child,
    disks: Vec<Arc<Disk>>,
    reports: Receiver<Report>,
    deadline: Instant,
}

impl Guest {
    /// Makes the root filesystem in `dir`.
    pub fn pack(dir: &Path) {
        let larder =
            env::var_os("LARDER_BINARY").expect("LARDER_BINARY is the larder to test; hack/test --full sets it");
        fs::copy(larder, dir.join("larder")).unwrap();
        let pack = Command::new(SCRIPT).arg("pack").arg(dir.join("root")).arg("crc32c_generic loop ext4 xfs");
        pack.arg(dir.join("larder")).arg(env!("CARGO_BIN_EXE_power-guest")).run();
    }

    /// The first image is the cache disk. The kernel's and the engine's messages are added to `guest.log` in `dir`.
    pub fn boot(dir: &Path, images: &[(PathBuf, Model)], command: &str) -> Self {
        let mut qemu = process::Command::new(SCRIPT);
        qemu.arg("boot").arg(dir.join("root")).arg(command);
        let mut disks = Vec::new();
        for (image, model) in images {
            let (disk, socket) = (Arc::new(Disk::new(image, *model)), image.with_extension("sock"));
            plug_in(disk.clone(), &socket);
            qemu.arg("-drive").arg(format!("if=virtio,format=raw,cache=writeback,file=nbd:unix:{}", socket.display()));
            disks.push(disk);
        }
        let log = File::options().create(true).append(true).open(dir.join("guest.log")).unwrap();
        let mut qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let reports = read_reports(qemu.stdout.take().unwrap());
        Self { qemu, disks, reports, deadline: Instant::now() + PATIENCE }
    }

    pub fn next_report(&self) -> Report {
        let patience = self.deadline.checked_duration_since(Instant::now()).expect("the guest finishes in time");
        self.reports.recv_timeout(patience).expect("the guest neither hangs nor stops")
    }

    /// Returns the reports that were still on their way, and the bytes that each disk lost.
    pub fn cut_power(&mut self, share_kept: f64, dice: &mut Rng) -> (Vec<Report>, Vec<u64>) {
        // Most cuts are aimed at a flush, since a fast disk seldom holds anything unflushed at a random time.
        match dice.u8(..4) {
            0 => {}
            1 => self.disks[dice.usize(1..self.disks.len())].die_in_flush(FLUSH_PATIENCE),
            _ => self.disks[0].die_in_flush(FLUSH_PATIENCE),
        }
        self.disks.iter().for_each(|disk| disk.switch_off());
        thread::sleep(AFTERGLOW);
        self.kill();
        (self.reports.iter().collect(), self.disks.iter().map(|disk| disk.lose_cache(share_kept, dice)).collect())
    }

    fn kill(&mut self) {
        self.qemu.kill().and_then(|()| self.qemu.wait()).expect("QEMU is a child");
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.kill();
    }
}

fn plug_in(disk: Arc<Disk>, socket: &Path) {
    let (listener, socket) = (UnixListener::bind(socket).unwrap(), socket.to_owned());
    thread::spawn(move || {
        let (client, _) = listener.accept()?;
        fs::remove_file(socket)?;
        nbd::serve(&disk, &client)
    });
}

fn read_reports(console: process::ChildStdout) -> Receiver<Report> {
    let (sender, reports) = mpsc::channel();
    thread::spawn(move || {
        let (mut console, mut line) = (BufReader::new(console), String::new());
        // A cut can leave half a line.
        while console.read_line(&mut line).is_ok() && line.ends_with('\n') {
            let report = serde_json::from_str(&line).unwrap_or_else(|_| Report::Failed(format!("it printed {line}")));
            if sender.send(report).is_err() {
                break;
            }
            line.clear();
        }
    });
    reports
}
