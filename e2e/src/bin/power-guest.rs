//! The guest's side of the power-cut tests: starts the engine, checks what the last boot wrote, and writes on.
//!
//! usage: power-guest write|detach CACHE_FILESYSTEM L1_MODE L2_MODE IDLE_DELAY MAX_AGE MAX_DIRTY

use std::path::{Path, PathBuf};
use std::process::{self, Child};
use std::time::Duration;
use std::{env, fs, panic, thread};

use larder_control::{Attach, Client, ClientError, Failure, FailureKind, VolumeName};
use larder_e2e::power::{Filesystem, Report, Writer};
use serde_json::json;

const STATE_DIR: &str = "/mnt/cache/state";
const POLL: Duration = Duration::from_millis(100);

// The host cuts the power when its patience ends, which bounds every loop here.
fn main() {
    panic::set_hook(Box::new(|panic| {
        report(Report::Failed(panic.to_string()));
        process::exit(1);
    }));
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [task, cache_filesystem, policy @ ..] = &arguments[..] else { panic!("too few arguments") };

    mount(cache_filesystem, "/dev/vda", Path::new("/mnt/cache"));
    let mut engine = start_engine(policy);
    let client = Client::new(STATE_DIR);
    while client.stats(None).is_err() {
        assert_runs(&mut engine);
        thread::sleep(POLL);
    }
    let devices = Filesystem::ALL.map(|volume| attach(&client, volume));
    report(Report::Serving);

    let mut found = Vec::new();
    for (volume, device) in Filesystem::ALL.into_iter().zip(devices) {
        mount(volume.name(), &device, &root(volume));
        found.extend(volume.writers().map(|writer| (writer, check(writer))));
    }
    if task == "detach" {
        Filesystem::ALL.into_iter().for_each(|volume| detach(&client, volume));
        report(Report::Detached);
    } else {
        for (writer, last) in found {
            thread::spawn(move || write(writer, last));
        }
    }
    watch(&client, engine)
}

fn report(report: Report) {
    println!("{}", json!(report));
}

fn root(volume: Filesystem) -> PathBuf {
    Path::new("/mnt").join(volume.name())
}

fn name(volume: Filesystem) -> VolumeName {
    volume.name().parse().expect("a filesystem's name suits a volume")
}

fn mount(filesystem: &str, device: &str, target: &Path) {
    fs::create_dir(target).expect("the root filesystem has room");
    let mounted = rustix::mount::mount(device, target, filesystem, rustix::mount::MountFlags::NOATIME, None);
    mounted.unwrap_or_else(|error| panic!("cannot mount {}: {error}", target.display()));
}

fn start_engine(policy: &[String]) -> Child {
    let [l1_mode, l2_mode, idle_delay, max_age, max_dirty] = policy else { panic!("a policy takes five arguments") };
    // The tiers are smaller than what a test writes, so that their space is used again.
    let policy = json!({
        "apiVersion": "larder.dev/v1alpha1",
        "kind": "CachePolicy",
        "metadata": {"name": "power"},
        "spec": {
            "l1": {"size": "8Mi", "mode": l1_mode},
            "l2": {"size": "32Mi", "mode": l2_mode, "path": "/mnt/cache/l2"},
            "writeBack": {"idleDelay": idle_delay, "maxAge": max_age, "maxDirty": max_dirty},
        },
    });
    fs::write("/tmp/policy", policy.to_string()).expect("the root filesystem has room");
    let arguments = ["engine", "--policy", "/tmp/policy", "--state-dir", STATE_DIR];
    process::Command::new("larder").args(arguments).stdout(std::io::stderr()).spawn().expect("larder starts")
}

fn assert_runs(engine: &mut Child) {
    assert_eq!(engine.try_wait().expect("the engine is a child"), None, "the engine has ended");
}

/// After a cut the engine has the volume already, and this only asks for its device.
fn attach(client: &Client, volume: Filesystem) -> String {
    let origin = format!("/dev/vd{}", char::from(b'b' + volume as u8));
    let attached =
        client.attach(Attach::new(name(volume), origin)).unwrap_or_else(|error| panic!("{volume:?}: {error}"));
    assert_eq!(attached.warning, None);
    attached.address
}

fn detach(client: &Client, volume: Filesystem) {
    rustix::mount::unmount(root(volume), rustix::mount::UnmountFlags::empty()).expect("the volume unmounts");
    loop {
        match client.detach(name(volume), false) {
            Err(ClientError::Refused(Failure { kind: FailureKind::Dirty, .. })) => {}
            outcome => return outcome.expect("the volume detaches"),
        }
    }
}

fn check(writer: Writer) -> u64 {
    let last = writer.last_step(&root(writer.volume)).unwrap_or_else(|damage| panic!("{writer:?}: {damage}"));
    report(Report::Found(writer, last));
    last
}

fn write(writer: Writer, last: u64) {
    for step in last + 1.. {
        writer.take(&root(writer.volume), step).unwrap_or_else(|error| panic!("{writer:?}, step {step}: {error}"));
        report(Report::Acknowledged(writer, step));
    }
}

/// An engine that had given up its L2 would keep every flush too, and prove nothing.
fn watch(client: &Client, mut engine: Child) -> ! {
    loop {
        assert_runs(&mut engine);
        let stats = client.stats(None).expect("the engine answers");
        assert!(
            stats.pool.warnings.is_empty() && stats.volumes.iter().all(|volume| volume.fault.is_none()),
            "{stats:?}"
        );
        report(Report::Dirty(stats.volumes.iter().map(|volume| volume.backlog.dirty_bytes).sum()));
        thread::sleep(3 * POLL);
    }
}
