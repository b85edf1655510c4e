//! The engine on ublk, under filesystems. `hack/test --full ublk` runs these in the QEMU guest.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use larder_control::ExportKind;
use larder_io::testing::random_bytes;

use crate::host::*;
use crate::write_back::{EAGER, IN_BOTH, IN_RAM, LAZY, ON_DISK};

const RESTARTS: u64 = 12;

/// Each has its smallest size in MiB, the command that makes it and the one that checks it.
type Filesystem = (u64, &'static str, [&'static str; 2]);
const EXT4: Filesystem = (64, "mkfs.ext4", ["e2fsck", "-fn"]);
const XFS: Filesystem = (300, "mkfs.xfs", ["xfs_repair", "-n"]);

/// An engine with a new filesystem on the volume `v`. The fields are dropped in order.
struct Served {
    mounted: Option<Mounted>,
    host: Host,
    device: String,
    filesystem: Filesystem,
}

impl Served {
    fn new(policy: &str, modes: &[&str], filesystem: Filesystem) -> Self {
        let mut host = Host::prepare(policy);
        host.binary = "/bin/larder".into();
        host.start();
        let device = host.attach("v", &host.sparse("origin", filesystem.0 << 20), "ublk", modes);
        run(filesystem.1, &["-q", &device]);
        let mut served = Self { mounted: None, host, device, filesystem };
        served.mount();
        served
    }

    fn mount(&mut self) {
        self.mounted = Some(Mounted::new(&self.device, &self.host.path("mount")));
    }

    /// Writes a file that says which round wrote each block, or only checks that it does.
    fn fio(&self, round: u64, more: &[&str]) -> Command {
        let job = "--name=file --size=4m --rw=randwrite --bssplit=4k/70:64k/30 --ioengine=libaio --iodepth=16 \
                   --direct=1 --fsync=40 --verify=pattern --verify_state_save=0";
        let mut fio = Command::new("fio");
        fio.args(job.split_whitespace()).args(more).arg(format!("--directory={}", self.host.path("mount")));
        fio.arg(format!("--verify_pattern={:#06x}%o", round + 0x100));
        fio
    }

    fn save(&self, name: &str, bytes: &[u8]) -> std::io::Result<()> {
        let mut file = File::create(self.host.path(&format!("mount/{name}")))?;
        file.write_all(bytes).and_then(|()| file.sync_all())
    }

    fn load(&self, name: &str) -> Vec<u8> {
        fs::read(self.host.path(&format!("mount/{name}"))).unwrap()
    }

    /// Checks the origin by itself, and leaves it mounted in the volume's place.
    fn detach_and_check(&mut self) {
        self.mounted = None;
        self.host.detach("v");
        self.device = self.host.path("origin");
        let [checker, option] = self.filesystem.2;
        run(checker, &[option, &self.device]);
        self.mount();
    }
}

fn restart_under_fio(modes: &[&str], filesystem: Filesystem, ends: &[End]) {
    let mut served = Served::new(EAGER, modes, filesystem);
    assert!(refused(served.host.larder(&["detach", "v"])).contains(&served.device));
    let jobs: Vec<_> = (0..1000).map(|round| served.fio(round, &[])).collect();
    let (done, mut longest) = (AtomicBool::new(false), Duration::ZERO);
    let rounds = std::thread::scope(|scope| {
        let wanted = jobs.into_iter().take_while(|_| !done.load(Ordering::Relaxed));
        let load = scope.spawn(|| wanted.map(|mut fio| succeeded(fio.output().unwrap())).count());
        let writes = |host: &Host| host.client().stats(None).unwrap().volumes[0].traffic.writes;
        for (restart, end) in (0..RESTARTS).zip(ends.iter().cycle()) {
            let before = writes(&served.host);
            wait_until("fio is writing", || writes(&served.host) > before + 20 + restart * 7 || load.is_finished());
            served.host.end(*end);
            let started = Instant::now();
            served.host.start();
            wait_until("the volume is served", || served.host.client().stats(None).unwrap().volumes[0].fault.is_none());
            longest = longest.max(started.elapsed());
        }
        done.store(true, Ordering::Relaxed);
        load.join().unwrap()
    });
    served.detach_and_check();
    succeeded(served.fio(rounds as u64 - 1, &["--verify_only"]).output().unwrap());
    println!("{} {modes:?}: {RESTARTS} restarts in {rounds} rounds; the slowest took {longest:.1?}", filesystem.1);
}

const KILLS: &[End] = &[End::Killed, End::Killed, End::Killed, End::Terminated];
const WITH_KEEPER: &[End] = &[End::Killed, End::KilledWithKeeper, End::Killed, End::Terminated];

#[test]
#[ignore = "needs the QEMU guest, for ublk"]
fn write_through_fails_no_io_when_the_engine_dies_even_with_the_keeper() {
    restart_under_fio(&[], EXT4, WITH_KEEPER);
    restart_under_fio(&[], XFS, WITH_KEEPER);
}

#[test]
#[ignore = "needs the QEMU guest, for ublk"]
fn write_back_fails_no_io_when_the_engine_dies() {
    restart_under_fio(ON_DISK, EXT4, KILLS);
    restart_under_fio(IN_RAM, EXT4, KILLS);
    restart_under_fio(IN_BOTH, XFS, KILLS);
}

#[test]
#[ignore = "needs the QEMU guest, for ublk"]
fn a_write_back_filesystem_fails_when_the_keeper_dies_too_and_is_served_again_once_unmounted() {
    for modes in [IN_RAM, ON_DISK] {
        let mut served = Served::new(LAZY, modes, EXT4);
        served.save("flushed", b"kept").unwrap();
        served.host.restart(End::KilledWithKeeper);
        let fault = |host: &Host| host.stats().volumes.remove(0).fault;
        wait_until("the fault is told", || fault(&served.host).is_some_and(|fault| fault.contains("still mounted")));
        assert!(served.save("later", b"refused").is_err());
        served.mounted = None;
        wait_until("the volume is served", || fault(&served.host).is_none());
        served.mount();
        assert_eq!(served.load("flushed"), b"kept");
        served.detach_and_check();
    }
}

#[test]
#[ignore = "needs the QEMU guest, for ublk"]
fn ext4_grows_while_it_is_mounted_and_written() {
    let mut served = Served::new(EAGER, ON_DISK, EXT4);
    let large = random_bytes(1, 70 * MIB);
    assert_eq!(served.save("large", &large).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    served.save("large", b"").unwrap();
    let mut fio = served.fio(0, &["--loops=4"]);
    let before = served.host.traffic("v").writes;
    let load = std::thread::spawn(move || succeeded(fio.output().unwrap()));
    wait_until("fio is writing", || served.host.traffic("v").writes > before + 20);
    for size in [(96 << 20) + 512, 128 << 20] {
        assert_eq!(served.host.client().grow("v".parse().unwrap(), size).unwrap().address, served.device);
        assert!(run("resize2fs", &[&served.device]).contains("on-line resizing"));
        served.host.restart(End::Killed);
    }
    load.join().unwrap();
    served.save("large", &large).unwrap();
    served.detach_and_check();
    assert!(served.load("large") == large);
}

#[test]
#[ignore = "needs the QEMU guest, for ublk"]
fn auto_takes_ublk_and_a_device_whose_record_is_lost_is_removed() {
    let mut served = Served::new(SMALL, &[], EXT4);
    let host = &mut served.host;
    let device = host.attach("w", &host.image("other", 1, MIB).0, "auto", &[]);
    assert!(host.stats().volumes.iter().all(|volume| volume.export == ExportKind::Ublk));
    host.end(End::Killed);
    fs::remove_file(host.path("state/volumes/w.json")).unwrap();
    host.start();
    assert!(!fs::exists(device).unwrap());
    served.save("file", b"the other volume goes on").unwrap();
}
