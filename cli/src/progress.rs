//! Showing how destaging gets on, while a request waits for it.

use std::io::{IsTerminal, stderr};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use larder_control::{Backlog, Client, ClientError, FailureKind, VolumeName};

use crate::report::{seconds, size};

const BAR: usize = 30;
const REDRAW: Duration = Duration::from_millis(200);
/// In a log, a line now and then is enough.
const REPEAT: Duration = Duration::from_secs(2);

fn line(backlog: &Backlog, most: u64) -> String {
    let done = (u128::from(most - backlog.dirty_bytes) * BAR as u128 / u128::from(most.max(1))) as usize;
    let (bar, left) = (format!("{:-<BAR$}", "#".repeat(done)), size(backlog.dirty_bytes));
    format!("[{bar}] {left} of {} left, about {}", size(most), seconds(backlog.flush_seconds))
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
    let (in_terminal, mut most) = (stderr().is_terminal(), 0);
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
        while ended.recv_timeout(if in_terminal { REDRAW } else { REPEAT }) == Err(RecvTimeoutError::Timeout) {
            if let Some(backlog) = backlog(client, name).filter(|backlog| backlog.dirty_bytes > 0) {
                most = most.max(backlog.dirty_bytes);
                let line = line(&backlog, most);
                if in_terminal { eprint!("\r{line}\x1b[K") } else { eprintln!("{line}") }
            }
        }
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    if in_terminal && most > 0 {
        eprint!("\r\x1b[K");
    }
    Ok(outcome?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_shows_what_is_done_and_how_long_the_rest_will_take() {
        let backlog = Backlog { dirty_bytes: 100 << 20, flush_seconds: 94.2, ..Backlog::default() };
        assert_eq!(line(&backlog, 300 << 20), "[####################----------] 100Mi of 300Mi left, about 1m35s");
    }
}
