//! Real processes, killed. Each test runs itself again as the victim.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use larder_io::{BLOCK, block_on};
use larder_origin::{OriginError, Store};

use super::Fixture;
use crate::support::*;

const SIZE: u64 = 256 * KIB;

fn victim(command: &mut Command, root: &Path, job: &str) {
    let test = thread::current().name().unwrap().to_owned();
    command
        .args(["--exact", &test, "--include-ignored", "--nocapture"])
        .env("VICTIM_ROOT", root)
        .env("VICTIM_JOB", job);
}

fn as_victim() -> Option<(Fixture, String)> {
    Some((Fixture::at(env::var_os("VICTIM_ROOT")?.as_ref()), env::var("VICTIM_JOB").ok()?))
}

/// Gives a collection everything to do: unused files, hidden blocks, and a merge in each direction.
fn prepare() -> Fixture {
    let it = Fixture::new();
    it.store.create("v", SIZE).unwrap();
    for (byte, (offset, len)) in (1..).zip([(0, 16 * KIB), (8 * KIB, 128 * KIB), (64 * KIB, 8 * KIB)]) {
        it.fill("v", offset, len, byte);
        it.store.delete_snapshot("kept").unwrap();
        it.store.snapshot("v", "kept").unwrap();
    }
    it.store.create("gone", SIZE).unwrap();
    it.store.delete_volume("gone").unwrap();
    it.store.create("doomed", SIZE).unwrap();
    block_on(async { fill(&it.open("v").await, 512, 512, 4).await });
    it
}

fn copy_of(template: &Fixture) -> Fixture {
    let it = Fixture::new();
    run(Command::new("cp").args(["-a", "--no-target-directory"]).args([&template.root, &it.root]));
    it
}

fn perform(store: &Store, job: &str) -> Result<(), OriginError> {
    match job {
        "create" => store.create("new", SIZE).map(drop),
        "restore" => store.create_from_snapshot("new", "kept", SIZE).map(drop),
        "clone" => store.clone_volume("new", "v", SIZE).map(drop),
        "snapshot" => store.snapshot("v", "new").map(drop),
        "grow" => store.grow("v", 2 * SIZE).map(drop),
        "delete" => store.delete_volume("doomed"),
        _ => store.collect(),
    }
}

/// All that a user could see, and the number of files left by a collection.
fn outcome(it: &Fixture) -> (Vec<Option<Vec<u8>>>, [usize; 2]) {
    it.store.collect().unwrap();
    let files = ["layers", "data"].map(|folder| it.files(folder).len());
    let _ = it.store.create_from_snapshot("of-kept", "kept", SIZE);
    let _ = it.store.create_from_snapshot("of-new", "new", SIZE);
    let read = |volume| it.store.volume_info(volume).ok().map(|_| it.contents(volume));
    (["v", "new", "doomed", "of-kept", "of-new"].into_iter().map(read).collect(), files)
}

/// Kills each job at every call of each of these in turn. Every other change to a file is followed by one of them.
fn kill_at_every_step(jobs: &[&str]) {
    if let Some((it, job)) = as_victim() {
        return perform(&it.store, &job).unwrap();
    }
    let template = prepare();
    for job in jobs {
        let undisturbed = copy_of(&template);
        perform(&undisturbed.store, job).unwrap();
        let (expected, mut kills) = (outcome(&undisturbed), 0);
        for call in ["fsync", "fdatasync", "/^rename", "/^unlink", "copy_file_range"] {
            for nth in 1..100 {
                let it = copy_of(&template);
                let mut strace = Command::new("strace");
                strace.args([
                    "-f",
                    "-e",
                    &format!("trace={call}"),
                    "-e",
                    &format!("inject={call}:signal=KILL:when={nth}"),
                ]);
                victim(strace.arg(env::current_exe().unwrap()), &it.root, job);
                let output = strace.output().unwrap();
                if output.status.success() {
                    break;
                }
                assert!(String::from_utf8_lossy(&output.stderr).contains("killed by SIGKILL"), "{output:?}");
                kills += 1;
                perform(&it.store, job).unwrap();
                assert!(outcome(&it) == expected, "{job}, killed at {call} {nth}");
            }
        }
        assert!(kills >= 5, "{job} was killed only {kills} times");
    }
}

#[test]
#[ignore = "needs strace"]
fn making_a_volume_can_be_repeated_after_a_kill_at_any_step() {
    kill_at_every_step(&["create", "restore", "clone"]);
}

#[test]
#[ignore = "needs strace"]
fn changing_a_volume_can_be_repeated_after_a_kill_at_any_step() {
    kill_at_every_step(&["snapshot", "grow", "delete"]);
}

#[test]
#[ignore = "needs strace"]
fn a_collection_can_be_repeated_after_a_kill_at_any_step() {
    kill_at_every_step(&["collect"]);
}

const SECTORS: u64 = 64 * BLOCK / 512;

/// Where the nth write goes, and what it is made of.
fn nth_write(number: u64) -> (u64, u8) {
    (number * 37 % SECTORS * 512, (number % 251) as u8)
}

async fn write_until_killed(it: &Fixture, lease: &str, first: u64) {
    let origin = larder_origin::open(&it.address("v"), Some(lease)).await.unwrap();
    for number in first..first + 100_000 {
        let (offset, byte) = nth_write(number);
        fill(&origin, offset, 512, byte).await;
        println!("\nacknowledged {number}");
        if number % 16 == 0 {
            it.store.delete_snapshot("s").unwrap();
            origin.snapshot("s").await.unwrap();
        }
    }
}

#[test]
fn acknowledged_writes_survive_a_kill_without_a_flush() {
    if let Some((it, job)) = as_victim() {
        let (first, lease) = job.split_once(' ').unwrap();
        return block_on(write_until_killed(&it, lease, first.parse().unwrap()));
    }
    let it = Fixture::new();
    let mut expected = vec![0; SECTORS as usize * 512];
    it.store.create("v", SECTORS * 512).unwrap();
    let mut next = 0;
    for round in 1..25 {
        let lease = block_on(async { it.open("v").await.lease().unwrap() });
        let mut command = Command::new(env::current_exe().unwrap());
        victim(&mut command, &it.root, &format!("{next} {lease}"));
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let kill_at = next + round;
        for line in BufReader::new(child.stdout.take().unwrap()).lines() {
            if line.unwrap().starts_with("acknowledged") {
                let (offset, byte) = nth_write(next);
                expected[offset as usize..][..512].fill(byte);
                next += 1;
                if next == kill_at {
                    child.kill().unwrap();
                }
            }
        }
        assert!(!child.wait().unwrap().success() && next >= kill_at);
        it.store.collect().unwrap();
        let (found, in_flight) = (it.contents("v"), nth_write(next).0 as usize);
        expected[in_flight..][..512].copy_from_slice(&found[in_flight..][..512]);
        assert!(found == expected, "round {round}");
    }
}

/// Runs a job while every sync of the file at `failing` fails, and returns whether there was one.
fn with_failing_syncs(it: &Fixture, failing: &Path, job: &str) -> bool {
    let mut strace = Command::new("strace");
    strace.args(["-f", "-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:error=EIO", "-P"]).arg(failing);
    victim(strace.arg(env::current_exe().unwrap()), &it.root, job);
    let output = strace.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stderr).contains("INJECTED")
}

#[test]
#[ignore = "needs strace"]
fn a_killed_owners_overwrites_are_synced_before_their_layer_is_frozen() {
    if let Some((it, job)) = as_victim() {
        return drop(perform(&it.store, &job));
    }
    let it = Fixture::new();
    it.store.create("v", SIZE).unwrap();
    it.fill("v", 0, 4 * KIB, 1);
    block_on(async { fill(&it.open("v").await, 0, 4 * KIB, 2).await });
    assert!(with_failing_syncs(&it, &it.files("data")[0], "snapshot"), "the data was never synced");
    assert!(it.store.snapshot_info("new").is_err());
}

/// The kernel reports a lost write once, so the next owner's syncs succeed.
#[test]
#[ignore = "needs strace"]
fn what_a_failed_sync_may_have_lost_is_never_committed() {
    if let Some((it, lease)) = as_victim() {
        return block_on(async {
            let Ok(origin) = larder_origin::open(&it.address("v"), Some(&lease)).await else { return };
            fill(&origin, 0, 512, 2).await;
            fs::rename(it.top_layer("v"), it.root.join("failing")).unwrap();
            assert!(origin.flush().await.is_err());
            fs::rename(it.root.join("failing"), it.top_layer("v")).unwrap();
        });
    }
    for while_attaching in [false, true] {
        let it = Fixture::new();
        it.store.create("v", SIZE).unwrap();
        it.fill("v", 0, SIZE, 1);
        let frozen = it.files("data");
        it.store.snapshot("v", "s").unwrap();
        let data = it.files("data").into_iter().find(|path| !frozen.contains(path)).unwrap();
        let lease = block_on(async {
            let origin = it.open("v").await;
            if while_attaching {
                fill(&origin, 0, 512, 2).await;
            }
            origin.lease().unwrap()
        });
        let failing = if while_attaching { data.clone() } else { it.root.join("failing") };
        assert!(with_failing_syncs(&it, &failing, &lease));
        fs::write(data, vec![0; SIZE as usize]).unwrap();
        let resumed = block_on(async { larder_origin::open(&it.address("v"), Some(&lease)).await.map(drop) });
        let Err(OriginError::SyncFailed { consent, .. }) = resumed else { panic!("{resumed:?}") };
        let kept = block_on(async { larder_origin::open(&it.address("v"), Some(&consent)).await.unwrap().lease() });
        assert_eq!(kept, Some(lease));
        assert!(it.contents("v") == vec![1; SIZE as usize], "flushed sectors beside the write were lost");
    }
}
