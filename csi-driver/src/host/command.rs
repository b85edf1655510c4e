//! Running the filesystem tools, within a bound on time and output.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Signal, set_parent_process_death_signal};

use super::{Doing, HostError};

/// For a tool that reads a few blocks.
pub const BRIEF: Duration = Duration::from_secs(120);

/// For a tool that may walk a whole filesystem on a slow origin.
pub const LENGTHY: Duration = Duration::from_secs(2 * 3600);

/// How much of the end of a tool's output is kept.
const MAX_OUTPUT: u64 = 64 << 10;
const MAX_QUOTED: usize = 600;
const SLOWEST_POLL: Duration = Duration::from_millis(50);

pub struct Tool {
    program: &'static str,
    command: Command,
}

pub struct Finished {
    program: &'static str,
    pub status: ExitStatus,
    pub stdout: String,
    stderr: String,
}

impl Tool {
    pub fn new(program: &'static str, args: &[&str]) -> Self {
        let mut command = Command::new(program);
        command.args(args).env("LC_ALL", "C").stdin(Stdio::null());
        // A tool that outlived the plugin would race with the one that the next plugin starts.
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        Self { program, command }
    }

    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    /// Runs the tool, and gives its output if it succeeds.
    pub fn run(self, limit: Duration) -> Result<String, HostError> {
        let finished = self.finish(limit)?;
        if finished.status.success() { Ok(finished.stdout) } else { Err(finished.into_error()) }
    }

    /// Runs the tool, whatever its exit status will be.
    pub fn finish(mut self, limit: Duration) -> Result<Finished, HostError> {
        let program = self.program;
        let mut attempt = || {
            let (stdout, stderr) = (scratch()?, scratch()?);
            let child = self.command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?).spawn()?;
            let Some(status) = wait(child, limit)? else { return io::Result::Ok(None) };
            Ok(Some(Finished { program, status, stdout: tail(&stdout)?, stderr: tail(&stderr)? }))
        };
        attempt().doing("run", Path::new(program))?.ok_or(HostError::TimedOut { program, seconds: limit.as_secs() })
    }
}

impl Finished {
    /// The arguments are left out, since mount options can hold secrets.
    pub fn into_error(self) -> HostError {
        let words: Vec<&str> = self.stdout.split_whitespace().chain(self.stderr.split_whitespace()).collect();
        let mut output = words.join(" ");
        output.drain(..output.ceil_char_boundary(output.len().saturating_sub(MAX_QUOTED)));
        HostError::Failed { program: self.program, status: self.status, output }
    }
}

/// Unlike a pipe, this can't fill up and stall the tool.
fn scratch() -> io::Result<File> {
    Ok(memfd_create("output", MemfdFlags::CLOEXEC)?.into())
}

fn tail(file: &File) -> io::Result<String> {
    let len = file.metadata()?.len();
    let start = len.saturating_sub(MAX_OUTPUT);
    let mut bytes = vec![0; (len - start) as usize];
    file.read_exact_at(&mut bytes, start)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// `None` if the child had to be killed. It is waited for even then: its writes must end before anything else starts.
fn wait(mut child: Child, limit: Duration) -> io::Result<Option<ExitStatus>> {
    let (deadline, mut pause) = (Instant::now() + limit, Duration::from_millis(1));
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(SLOWEST_POLL);
    }
    child.kill()?;
    child.wait().map(|_| None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tool_that_overstays_is_killed() {
        let result = Tool::new("sleep", &["1000"]).run(Duration::ZERO);
        assert!(matches!(result, Err(HostError::TimedOut { program: "sleep", .. })));
    }

    #[test]
    fn a_failure_quotes_the_end_of_the_output_and_no_argument() {
        let script = "seq 100000; echo the cause >&2; exit 3";
        let message = Tool::new("sh", &["-c", script, "secret"]).run(BRIEF).unwrap_err().to_string();
        assert!(message.ends_with("100000 the cause") && message.len() < 700, "{message}");
        assert!(!message.contains("secret"));
    }
}
