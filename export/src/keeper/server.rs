//! The keeper's side.

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;
use std::{fs, thread};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::vault::Vault;
use super::wire;
use crate::error::{ExportError, Result};
use crate::socket;

/// How often the keeper looks at its socket file and asks whether it is still needed.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

/// Runs a keeper on `socket`, and blocks. See [`KeeperServer::serve`].
pub fn serve_keeper(socket: &Path, transient: bool) -> std::result::Result<(), ExportError> {
    KeeperServer::default().serve(socket, transient)
}

/// A keeper that another thread can ask whether its process may end.
#[derive(Clone, Default)]
pub struct KeeperServer(Arc<Mutex<Vault>>);

impl KeeperServer {
    /// Blocks. A `transient` keeper returns when its socket file is gone, or when no engine is connected and it holds
    /// nothing, or has held only a cache's memory for 30 seconds. Any other makes its socket again, and returns only if it cannot.
    pub fn serve(&self, socket: &Path, transient: bool) -> std::result::Result<(), ExportError> {
        let files = getrlimit(Resource::Nofile).maximum;
        if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files }) {
            tracing::debug!(%error, "cannot raise the limit on open files");
        }
        loop {
            self.listen_until_gone(socket, transient)?;
            if transient {
                return Ok(());
            }
        }
    }

    /// Fails with the namespace of an engine that is away or leaving, and whose volumes need this process.
    /// From the first call on, no engine is [allowed to leave](crate::Keeper::ask_to_leave).
    pub fn ask_to_stop(&self) -> std::result::Result<(), String> {
        self.0.lock().stop().map_or(Ok(()), Err)
    }

    fn listen_until_gone(&self, path: &Path, transient: bool) -> Result<()> {
        let listener = socket::listen(path, wire::SOCKET_TYPE)?;
        let identity = socket::identity(path);
        let started = Instant::now();
        while identity.is_some() && socket::identity(path) == identity {
            match accept_with(&listener, SocketFlags::CLOEXEC) {
                Ok(connection) => self.admit(connection),
                Err(Errno::AGAIN) if transient && self.0.lock().is_needless(started, Instant::now()) => {
                    // An engine that connects just now sees its connection close, and starts another keeper.
                    _ = fs::remove_file(path);
                    break;
                }
                Err(Errno::AGAIN) => {
                    self.0.lock().drop_abandoned_memory(Instant::now());
                    _ = poll(&mut [PollFd::new(&listener, PollFlags::IN)], Some(&TICK));
                }
                Err(error) => {
                    // Giving up would close every descriptor.
                    tracing::warn!(%error, "the keeper cannot accept a connection");
                    _ = poll(&mut [], Some(&TICK));
                }
            }
        }
        Ok(())
    }

    fn admit(&self, connection: OwnedFd) {
        let (visitor, vault) = (self.0.lock().admit(), self.0.clone());
        let started = thread::Builder::new().name("keeper".into()).spawn(move || {
            while let Ok((request, fd)) = wire::receive(&connection) {
                let (reply, fd) = vault.lock().answer(visitor, request, fd);
                if wire::send(&connection, &reply, fd.as_ref().map(AsFd::as_fd)).is_err() {
                    break;
                }
            }
            vault.lock().part(visitor, Instant::now());
        });
        if let Err(error) = started {
            tracing::warn!(%error, "the keeper cannot serve a connection");
            self.0.lock().part(visitor, Instant::now());
        }
    }
}
