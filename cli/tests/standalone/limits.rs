//! What an engine takes of its machine, and what it can do without.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use larder_io::block_on;
use larder_io::testing::exercise;

use crate::host::*;

/// A debug build has several times the code of a release, and no more of it than this is counted.
const CODE_KIB: u64 = 20 << 10;

fn peak_resident_mib(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = |field: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
    };
    (kib("VmHWM:") - kib("RssFile:").saturating_sub(CODE_KIB)).div_ceil(1024)
}

#[test]
#[ignore = "needs root, loop devices and fio"]
fn under_deep_queues_memory_stays_within_its_bound_and_the_page_cache_holds_nothing() {
    let host = Host::new("{l1: {size: 64Mi}, l2: {path: DIR/l2, size: 1Gi}}");
    let mut fio = Command::new("fio");
    fio.args(["--direct=1", "--ioengine=libaio", "--iodepth=128", "--rw=randrw", "--rwmixread=75", "--loops=2"]);
    for (name, sizes) in [("a", "1m"), ("b", "1m"), ("c", "4k/50:68k/30:516k/20"), ("d", "4k/90:1m/10")] {
        let device = host.attach(name, &host.sparse(name, 128 * MIB as u64), "fuse", &[]);
        fio.args([format!("--name={name}"), format!("--filename={device}"), format!("--bssplit={sizes}")]);
    }
    succeeded(fio.output().unwrap());
    assert_eq!(host.stats().pool.l1.used_bytes, 64 * MIB as u64);
    let (peak, bound) = (peak_resident_mib(host.pid()), 64 + 64 + 2);
    println!("the engine's resident memory peaked at {peak} MiB, of {bound} allowed");
    assert!(peak <= bound);
    let cached =
        run("fincore", &["--noheadings", "--raw", "--output=PAGES", &host.path("l2/test/data"), &host.path("a")]);
    assert_eq!(cached, "0\n0");
}

#[test]
#[ignore = "needs root, to become another user"]
fn without_root_auto_gives_an_nbd_uri_and_fuse_says_why_not() {
    const NOBODY: u32 = 65534;
    let mut host = Host::prepare(SMALL);
    let (path, bytes) = host.image("origin", 1, MIB);
    fs::copy(&host.binary, host.path("larder")).unwrap();
    host.binary = host.path("larder").into();
    run("chown", &["-R", &NOBODY.to_string(), &host.path("")]);
    // Another test's child may hold the copy open for writing for a moment, between its fork and its exec.
    wait_until("the copy runs", || host.command(&["--version"]).output().is_ok());
    host.start_with(|command| {
        command.uid(NOBODY).gid(NOBODY);
    });
    for export in ["ublk", "fuse"] {
        assert!(refused(host.larder(&["attach", "v", "--origin", &path, "--export", export])).contains("root"));
    }
    let pool = host.stats().pool;
    assert!(pool.export == "nbd" && pool.export_reason.contains("root"), "{pool:?}");
    let address = host.attach("v", &path, "auto", &[]);
    assert!(address.starts_with("nbd+unix://") && contents(&address) == bytes);
}

/// Makes `io_uring_setup` fail in the child, as the default profiles of container runtimes do.
fn block_io_uring(command: &mut Command) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let install = move || {
        rustix::thread::set_no_new_privs(true)?;
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: `program` points at `filter`, and both outlive the call.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    // SAFETY: the closure only makes system calls, which is allowed between fork and exec.
    unsafe { command.pre_exec(install) };
}

#[test]
fn without_io_uring_the_engine_works_and_says_so() {
    let mut host = Host::prepare(SMALL);
    host.start_with(block_io_uring);
    assert!(host.stats().pool.warnings[0].contains("io_uring is not available"));
    let (path, bytes) = host.image("origin", 1, 8 * MIB);
    block_on(with_disk(&host.attach("v", &path, "nbd", &[]), async |disk| exercise(disk, bytes, 1, 700).await));
}
