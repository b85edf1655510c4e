//! The keeper's side.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Keeper;
use super::wire::{self, Action, Reply, Request};
use crate::error::{ExportError, Result};
use crate::socket;

/// How often the keeper looks at its socket file and asks whether it is still needed.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };
/// How long a transient keeper waits for the engine that started it.
const FIRST_VISIT: Duration = Duration::from_secs(10);
/// How long a transient keeper holds a cache's memory for an engine that may never come back.
const MEMORY_GRACE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Vault {
    /// By namespace and name.
    held: BTreeMap<(String, String), Arc<OwnedFd>>,
    visitors: usize,
    last_left: Option<Instant>,
}

/// Runs a keeper on `socket`, and blocks.
///
/// A `transient` one returns when its socket file is gone, or when no engine is connected and it holds nothing, or has
/// held only a cache's memory for 30 seconds. Any other makes its socket again, and returns only if it cannot.
pub fn serve_keeper(socket: &Path, transient: bool) -> std::result::Result<(), ExportError> {
    let files = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    let vault = Arc::default();
    loop {
        listen_until_gone(socket, transient, &vault)?;
        if transient {
            return Ok(());
        }
    }
}

fn listen_until_gone(path: &Path, transient: bool, vault: &Arc<Mutex<Vault>>) -> Result<()> {
    let listener = socket::listen(path, wire::SOCKET_TYPE)?;
    let identity = socket::identity(path);
    let started = Instant::now();
    while identity.is_some() && socket::identity(path) == identity {
        match accept_with(&listener, SocketFlags::CLOEXEC) {
            Ok(visitor) => admit(visitor, vault),
            Err(Errno::AGAIN) if transient && vault.lock().is_needless(started, Instant::now()) => {
                // An engine that connects just now sees its connection close, and starts another keeper.
                _ = fs::remove_file(path);
                break;
            }
            Err(Errno::AGAIN) => _ = poll(&mut [PollFd::new(&listener, PollFlags::IN)], Some(&TICK)),
            Err(error) => {
                // Giving up would close every descriptor.
                tracing::warn!(%error, "the keeper cannot accept a connection");
                _ = poll(&mut [], Some(&TICK));
            }
        }
    }
    Ok(())
}

fn admit(visitor: OwnedFd, vault: &Arc<Mutex<Vault>>) {
    vault.lock().visitors += 1;
    let shared = vault.clone();
    let started = thread::Builder::new().name("keeper".into()).spawn(move || {
        while let Ok((request, fd)) = wire::receive(&visitor) {
            let (reply, fd) = shared.lock().answer(request, fd);
            if wire::send(&visitor, &reply, fd.as_ref().map(AsFd::as_fd)).is_err() {
                break;
            }
        }
        shared.lock().leave();
    });
    if let Err(error) = started {
        tracing::warn!(%error, "the keeper cannot serve a connection");
        vault.lock().leave();
    }
}

impl Vault {
    /// The action is parsed last, so that a newer engine is told about the version whatever it asks for.
    fn answer(&mut self, request: Request<serde_json::Value>, fd: Option<OwnedFd>) -> (Reply, Option<Arc<OwnedFd>>) {
        let Request { version, namespace, action } = request;
        if version != wire::VERSION {
            let reason = format!("it speaks version {} of the protocol, not {version}; upgrade it", wire::VERSION);
            return (Reply::Refused(reason), None);
        }
        match (serde_json::from_value(action), fd) {
            (Ok(Action::Deposit(name)), Some(fd)) => _ = self.held.insert((namespace, name), Arc::new(fd)),
            (Ok(Action::Fetch(name)), _) => return (Reply::Done, self.held.get(&(namespace, name)).cloned()),
            (Ok(Action::Release(name)), _) => _ = self.held.remove(&(namespace, name)),
            (Ok(Action::Next(after)), _) => {
                return (self.next(namespace, after).map_or(Reply::Done, Reply::Name), None);
            }
            (Ok(Action::Deposit(_)), None) => return (Reply::Refused("a deposit had no descriptor".into()), None),
            (Err(_), _) => return (Reply::Refused("the action is unknown".into()), None),
        }
        (Reply::Done, None)
    }

    fn next(&self, namespace: String, after: Option<String>) -> Option<String> {
        let from = match after {
            Some(name) => Bound::Excluded((namespace.clone(), name)),
            None => Bound::Included((namespace.clone(), String::new())),
        };
        let ((owner, name), _) = self.held.range((from, Bound::Unbounded)).next()?;
        (*owner == namespace).then(|| name.clone())
    }

    fn leave(&mut self) {
        self.visitors -= 1;
        self.last_left = Some(Instant::now());
    }

    fn is_needless(&self, started: Instant, now: Instant) -> bool {
        // Only a file in memory has seals to ask about.
        let is_cache = |name: &str, fd| !name.starts_with(Keeper::DIRTY) && rustix::fs::fcntl_get_seals(fd).is_ok();
        let only_cache = || self.held.iter().all(|((_, name), fd)| is_cache(name, fd));
        match self.last_left {
            _ if self.visitors > 0 => false,
            None => now - started >= FIRST_VISIT,
            Some(left) => self.held.is_empty() || (now - left >= MEMORY_GRACE && only_cache()),
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;

    #[test]
    fn a_cache_is_held_for_a_while_and_a_device_or_dirty_data_forever() {
        let start = Instant::now();
        let mut vault = Vault { last_left: Some(start), ..Vault::default() };
        assert!(vault.is_needless(start, start));

        let memory = memfd_create("cache", MemfdFlags::CLOEXEC).unwrap();
        vault.held.insert((String::new(), "memory".into()), Arc::new(memory));
        assert!(!vault.is_needless(start, start + MEMORY_GRACE / 2));
        assert!(vault.is_needless(start, start + MEMORY_GRACE));

        let (device, dirty) = (fs::File::open("/dev/null").unwrap(), memfd_create("log", MemfdFlags::CLOEXEC).unwrap());
        for (name, fd) in [("device", device.into()), ("dirty-log", dirty)] {
            vault.held.insert((String::new(), name.into()), Arc::new(fd));
            assert!(!vault.is_needless(start, start + MEMORY_GRACE * 1000));
            vault.held.remove(&(String::new(), name.into()));
        }
    }

    #[test]
    fn a_new_keeper_waits_for_its_engine_but_not_forever() {
        let start = Instant::now();
        assert!(!Vault::default().is_needless(start, start));
        assert!(Vault::default().is_needless(start, start + FIRST_VISIT));
        assert!(!Vault { visitors: 1, ..Vault::default() }.is_needless(start, start + FIRST_VISIT));
    }
}
