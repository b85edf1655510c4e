//! Showing how a long request gets on.

use std::io::{IsTerminal, stderr};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use larder_control::{Backlog, Client, ClientError, FailureKind, VolumeName};

use crate::text::{seconds, size};

const BAR: usize = 30;
pub const REDRAW: Duration = Duration::from_millis(200);
/// In a log, a line now and then is enough.
const REPEAT: Duration = Duration::from_secs(2);

/// A bar on standard error, which a terminal shows in one place until this is dropped.
pub struct Meter {
    in_terminal: bool,
    last: Instant,
    is_shown: bool,
}

impl Default for Meter {
    fn default() -> Self {
        Self { in_terminal: stderr().is_terminal(), last: Instant::now(), is_shown: false }
    }
}

impl Meter {
    pub fn show(&mut self, done: u64, all: u64, words: &str) {
        let done = (u128::from(done.min(all)) * BAR as u128 / u128::from(all.max(1))) as usize;
        let line = format!("[{:-<BAR$}] {words}", "#".repeat(done));
        if self.in_terminal {
            eprint!("\r{line}\x1b[K");
            self.is_shown = true;
        } else if self.last.elapsed() >= REPEAT {
            eprintln!("{line}");
            self.last = Instant::now();
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if self.is_shown {
            eprint!("\r\x1b[K");
        }
    }
}

fn backlog(client: &Client, name: &VolumeName) -> Option<Backlog> {
    let volume = client.stats(Some(name.clone())).ok()?.volumes.pop()?;
    volume.fault.is_none().then_some(volume.backlog)
}

/// Makes `request` until it no longer fails for dirty data. It gives up if destaging is stuck.
pub fn while_destaging(
    client: &Client,
    name: &VolumeName,
    request: impl Fn() -> Result<(), ClientError> + Send,
) -> anyhow::Result<()> {
    let is_moving = || backlog(client, name).is_some_and(|backlog| backlog.destage_error.is_none());
    let (mut meter, mut most) = (Meter::default(), 0);
    let outcome = std::thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let worker = scope.spawn(move || {
            let _running = running;
            loop {
                match request() {
                    Err(ClientError::Refused(failure)) if failure.kind == FailureKind::Dirty && is_moving() => {}
                    outcome => return outcome,
                }
            }
        });
        while ended.recv_timeout(REDRAW) == Err(RecvTimeoutError::Timeout) {
            if let Some(Backlog { dirty_bytes: left @ 1.., flush_seconds, .. }) = backlog(client, name) {
                most = most.max(left);
                meter.show(
                    most - left,
                    most,
                    &format!("{} of {} left, about {}", size(left), size(most), seconds(flush_seconds)),
                );
            }
        }
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    Ok(outcome?)
}
