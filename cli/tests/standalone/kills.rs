//! Kills at random times under fio, with ext4, XFS and raw block in write-through and both write-backs, all at once.

use std::fs;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use larder_io::block_on;

use crate::host::*;
use crate::nbdkit::with_slow_writes;

const MODES: [(&str, &[&str]); 3] =
    [("through", &[]), ("ram", &["--l1-mode", "WriteBack"]), ("disk", &["--l2-mode", "WriteBack"])];
const GIB: u64 = 1 << 30;

fn fio(target: &str, options: &[&str]) {
    let common =
        ["--name=job", "--direct=1", "--ioengine=libaio", "--iodepth=8", "--verify_state_save=0", "--filename"];
    run("fio", &[&common[..], &[target], options].concat());
}

/// Every block says which round wrote it and where, so one that is stale or misplaced fails.
fn pattern(round: u32) -> [String; 2] {
    ["--verify=pattern".to_owned(), format!("--verify_pattern=0x5a{round:06x}%o")]
}

struct Subject {
    name: String,
    origin: String,
    device: String,
    filesystem: Option<(&'static str, Mounted)>,
}

impl Subject {
    fn new(host: &Host, filesystem: Option<&'static str>, (mode, options): (&str, &[&str])) -> Self {
        let name = format!("{}-{mode}", filesystem.unwrap_or("raw"));
        let origin = host.sparse(&format!("{name}.raw"), if filesystem == Some("xfs") { 320 } else { 32 } * MIB as u64);
        let device = host.attach(&name, &origin, "fuse", options);
        let filesystem = filesystem.map(|kind| {
            run(&format!("mkfs.{kind}"), &["-q", &device]);
            (kind, Mounted::new(&device, &host.path(&name)))
        });
        Self { name, origin, device, filesystem }
    }

    /// Returns how many rounds it verified. A file is made anew for each, which keeps the journal busy.
    fn work_while(&self, killing: &Weak<()>) -> u32 {
        let file = self.filesystem.as_ref().map(|(_, mounted)| format!("{}/file", mounted.path()));
        let round = |round: u32| {
            let ([verify, pattern], seed) = (pattern(round), format!("--randseed={round}"));
            let work = ["--rw=randwrite", "--bsrange=4k-64k", "--size=16m", "--fsync=24", "--unlink=1"];
            let work = &work[..work.len() - usize::from(file.is_none())];
            fio(file.as_ref().unwrap_or(&self.device), &[work, &[&verify, &pattern, &seed]].concat());
        };
        (0..100_000).take_while(|&count| count == 0 || killing.strong_count() > 0).map(round).count() as u32
    }

    fn detach_and_check(self, host: &Host) {
        let kind = self.filesystem.map(|(kind, _unmounted)| kind);
        let seen = kind.is_none().then(|| contents(&self.device));
        host.detach(&self.name);
        match kind {
            Some("xfs") => drop(run("xfs_repair", &["-n", &self.origin])),
            Some(_) => drop(run("e2fsck", &["-fn", &self.origin])),
            None => assert!(fs::read(&self.origin).ok() == seen),
        }
    }
}

/// The time from the start of a new engine until every device has answered a read.
fn kill_and_time_the_pause(host: &mut Host, devices: &[&str], rng: &mut Rng) -> Duration {
    host.end(End::Killed);
    if rng.u8(..5) == 0 {
        host.start_and_kill(Duration::from_millis(rng.u64(..120)));
    }
    thread::scope(|scope| {
        let read = |device| {
            block_on(with_disk(device, async |disk| disk.read(0, 4096).await.map(|_| Instant::now()).unwrap()))
        };
        let readers: Vec<_> = devices.iter().map(|device| scope.spawn(move || read(device))).collect();
        let started = Instant::now();
        host.start();
        readers.into_iter().map(|reader| reader.join().unwrap() - started).max().unwrap()
    })
}

fn survive(host: &mut Host, kills: usize, bystanders: &[&str]) {
    let pairs = [Some("ext4"), Some("xfs"), None].into_iter().flat_map(|kind| MODES.map(|mode| (kind, mode)));
    let subjects: Vec<_> = pairs.map(|(kind, mode)| Subject::new(host, kind, mode)).collect();
    let devices: Vec<_> = subjects.iter().map(|subject| &*subject.device).chain(bystanders.iter().copied()).collect();
    let (killing, mut rng) = (Arc::new(()), Rng::with_seed(1));
    let watch = Arc::downgrade(&killing);
    let (mut pauses, rounds): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        let workers: Vec<_> = subjects.iter().map(|subject| scope.spawn(|| subject.work_while(&watch))).collect();
        let kill = |_| {
            let is_busy =
                |host: &Host| host.stats().volumes.iter().map(|volume| volume.traffic.writes).sum::<u64>() > 99;
            wait_until("I/O is running", || is_busy(host) || workers.iter().all(|worker| worker.is_finished()));
            thread::sleep(Duration::from_millis(rng.u64(..400)));
            kill_and_time_the_pause(host, &devices, &mut rng)
        };
        let pauses = (0..kills).map(kill).collect();
        drop(killing);
        (pauses, workers.into_iter().map(|worker| worker.join().unwrap()).collect())
    });
    pauses.sort();
    let (median, longest) = (pauses[kills / 2], pauses[kills - 1]);
    println!(
        "{kills} kills: the median pause was {median:.0?} and the longest {longest:.0?}; fio's rounds: {rounds:?}"
    );
    subjects.into_iter().for_each(|subject| subject.detach_and_check(host));
}

#[test]
#[ignore = "needs root, loop devices, fio, e2fsprogs and xfsprogs"]
fn a_few_kills_fail_no_io() {
    survive(
        &mut Host::new("{l1: {size: 64Mi}, l2: {path: DIR/l2, size: 256Mi}, writeBack: {idleDelay: 50ms}}"),
        5,
        &[],
    );
}

mod full {
    use super::*;

    #[test]
    #[ignore = "needs root, loop devices, fio, e2fsprogs, xfsprogs, nbdkit and 30 GiB"]
    fn a_hundred_kills_with_20_gib_in_l2_fail_no_io() {
        let mut host = Host::prepare("{l2: {path: DIR/l2, size: 26Gi}, writeBack: {idleDelay: 50ms, maxAge: 1h}}");
        host.binary = std::env::var_os("LARDER_BINARY").map_or(host.binary.clone(), Into::into);
        host.start();
        let clean = host.attach("clean", &host.sparse("clean.raw", 20 * GIB), "fuse", &[]);
        fio(&clean, &["--rw=read", "--bs=1m"]);

        let (socket, file) = (host.path("slow.sock"), host.sparse("dirty.raw", 3 * GIB));
        with_slow_writes(&socket, &file, |origin| kill_beside(&mut host, &clean, origin));
    }

    /// `origin` is so slow that most of its volume is dirty at every kill.
    fn kill_beside(host: &mut Host, clean: &str, origin: &str) {
        let dirty = host.attach("dirty", origin, "fuse", &["--l2-mode", "WriteBack"]);
        let [verify, pattern] = pattern(0);
        fio(&dirty, &["--rw=write", "--bs=1m", "--do_verify=0", &verify, &pattern]);
        let report = |host: &Host| {
            let stats = host.stats();
            let dirty_bytes: u64 = stats.volumes.iter().map(|volume| volume.backlog.dirty_bytes).sum();
            println!(
                "L2 has {} MiB of lines and {} MiB of dirty data",
                stats.pool.l2.used_bytes >> 20,
                dirty_bytes >> 20
            );
            assert!(stats.pool.l2.used_bytes >= 20 * GIB && dirty_bytes >= GIB);
        };
        report(host);
        survive(host, 100, &[clean, &dirty]);
        report(host);
        fio(&dirty, &["--rw=read", "--bs=1m", &verify, &pattern]);
    }
}
