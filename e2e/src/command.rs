//! Running programs and waiting for conditions, each within a deadline.

use std::ffi::OsStr;
use std::fmt::Debug;
use std::io::Write;
use std::process::{self, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Far more than anything takes on two busy cores. Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(150);
const POLL: Duration = Duration::from_millis(700);

#[must_use]
pub struct Command {
    inner: process::Command,
    input: String,
}

impl Command {
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let mut inner = process::Command::new("timeout");
        // In the foreground, so that Ctrl-C reaches it.
        inner.args(["--foreground", "--kill-after=5", &(PATIENCE * 3).as_secs().to_string()]).arg(program);
        Self { inner, input: String::new() }
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.inner.arg(argument);
        self
    }

    /// Adds each word as an argument.
    pub fn words(mut self, words: &str) -> Self {
        self.inner.args(words.split_whitespace());
        self
    }

    /// Gives it a terminal of 80 columns.
    pub fn in_terminal(self) -> Self {
        let quoted = |word: &OsStr| format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"));
        let words: Vec<_> = [self.inner.get_program()].into_iter().chain(self.inner.get_args()).map(quoted).collect();
        let script = format!("stty cols 80 rows 24 && {}", words.join(" "));
        Self::new("script").words("--quiet --return /dev/null --command").arg(script).input(self.input)
    }

    pub fn input(mut self, input: impl ToString) -> Self {
        self.input = input.to_string();
        self
    }

    /// Returns what the program printed, or what it complained of if it failed.
    pub fn attempt(mut self) -> Result<String, String> {
        let output = self.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", self.inner));
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(format!("{}\n{}", text(&output.stdout), text(&output.stderr)))
        }
    }

    #[track_caller]
    pub fn run(self) -> String {
        let description = format!("{:?} {}", self.inner, self.input);
        match self.attempt() {
            Ok(output) => output,
            Err(complaint) => panic!("{description} failed: {complaint}"),
        }
    }

    /// Returns the complaint of a program that must fail.
    #[track_caller]
    pub fn refused(self) -> String {
        let description = format!("{:?} {}", self.inner, self.input);
        self.attempt().expect_err(&format!("{description} should fail"))
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.run()).expect("the program prints JSON")
    }

    #[track_caller]
    pub fn number(self) -> u64 {
        self.run().parse().expect("the program prints a number")
    }

    fn output(&mut self) -> std::io::Result<Output> {
        let mut child = self.inner.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        if let Some(mut stdin) = child.stdin.take() {
            stdin.write_all(self.input.as_bytes())?;
        }
        child.wait_with_output()
    }
}

/// Observes until `holds` accepts what is seen, and returns that.
#[track_caller]
pub fn eventually<T: Debug>(what: &str, mut observe: impl FnMut() -> T, holds: impl Fn(&T) -> bool) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let seen = observe();
        if holds(&seen) {
            return seen;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}; last seen: {seen:?}");
        std::thread::sleep(POLL);
    }
}
