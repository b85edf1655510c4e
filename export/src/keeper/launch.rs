//! Starts a keeper process that outlives its engine.

use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::wire;
use crate::socket;

const START_TIME: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(2);

/// Runs `command` and connects to the socket that it makes at `path`.
pub fn launch(mut command: Command, path: &Path) -> io::Result<OwnedFd> {
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // SAFETY: `detach` makes only system calls, which are safe between fork and exec.
    unsafe { command.pre_exec(detach) };
    let mut child = command.spawn()?;
    let reaper = thread::Builder::new().name("keeper-reaper".into()).spawn(move || child.wait())?;
    let deadline = Instant::now() + START_TIME;
    loop {
        let exited = reaper.is_finished();
        match socket::connect(path, wire::SOCKET_TYPE) {
            Ok(connection) => return Ok(connection),
            Err(_) if exited => return Err(io::Error::other("its process ended at once")),
            Err(error) if Instant::now() > deadline => return Err(error.into()),
            Err(_) => thread::sleep(RETRY),
        }
    }
}

/// Leaves the engine's session, whose signals would end both, and drops the descriptors that the engine inherited.
fn detach() -> io::Result<()> {
    rustix::process::setsid()?;
    // SAFETY: this only marks descriptors. It fails before Linux 5.11, where the engine's own are marked already.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
    Ok(())
}
