//! The engine's side.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, thread};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{Shutdown, shutdown};

use super::launch::launch;
use super::wire::{self, Action, Reply, Request};
use crate::error::{Context, ExportError, Result};
use crate::socket;

const ANSWER_TIME: Duration = Duration::from_secs(5);
/// While the keeper is away the engine is the only holder, so it comes back quickly.
const RETRY: Duration = Duration::from_millis(50);
/// Starting a process that keeps failing costs more than a connection that does.
const LAUNCH_RETRY: Duration = Duration::from_secs(2);

/// A client of the keeper. Its calls block for a few seconds at most.
///
/// It has its own copy of everything that it deposits or fetches, and deposits it again when the keeper restarts.
#[derive(Clone)]
pub struct Keeper(Arc<Client>);

type Launcher = Box<dyn Fn() -> Command + Send + Sync>;

struct Client {
    socket: PathBuf,
    namespace: String,
    launcher: Option<Launcher>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    connection: Option<Arc<OwnedFd>>,
    copies: BTreeMap<String, OwnedFd>,
    /// Releases that a keeper which was too slow to answer has yet to hear of.
    released: BTreeSet<String>,
    watched: bool,
}

impl Keeper {
    /// Starts the name of memory that holds the only copy of a write. A keeper never gives that up by itself.
    pub const DIRTY: &str = "dirty-";

    /// A keeper that something else runs, perhaps for several engines. It may be down at any time.
    pub fn external(socket: PathBuf, namespace: &str) -> Self {
        Self(Arc::new(Client { socket, namespace: namespace.into(), launcher: None, state: Mutex::default() }))
    }

    /// A keeper that is started, detached from this process, whenever there is something to keep and none is running.
    /// `command` must call [`serve_keeper`](crate::serve_keeper) on `socket`.
    pub fn spawning(socket: PathBuf, command: impl Fn() -> Command + Send + Sync + 'static) -> Self {
        let launcher = Some(Box::new(command) as Launcher);
        Self(Arc::new(Client { socket, namespace: String::new(), launcher, state: Mutex::default() }))
    }

    /// Keeps a copy of `fd`. If the keeper is down, it gets the copy when it is back.
    pub fn deposit(&self, name: &str, fd: BorrowedFd<'_>) {
        let mut state = self.0.state.lock();
        let copied = fd.try_clone_to_owned().context("copy a descriptor for", &self.0.socket);
        let sent = copied.and_then(|copy| {
            state.released.remove(name);
            state.copies.insert(name.into(), copy);
            self.call(&mut state, || Action::Deposit(name.into()), Some(fd))
        });
        match sent {
            Ok(Some(_)) => {}
            Ok(None) => tracing::warn!(name, "no keeper is running; until one is, restarting the engine loses this"),
            Err(error) => tracing::warn!(name, %error, "restarting the engine now would lose this"),
        }
    }

    /// Returns a copy. The keeper goes on holding its own.
    pub fn fetch(&self, name: &str) -> Option<OwnedFd> {
        self.try_fetch(name).inspect_err(|error| tracing::warn!(name, %error, "cannot fetch a descriptor")).ok()?
    }

    /// Tells a descriptor that is lost from one that a slow keeper may still have.
    pub fn try_fetch(&self, name: &str) -> std::result::Result<Option<OwnedFd>, ExportError> {
        let mut state = self.0.state.lock();
        if !state.copies.contains_key(name)
            && let Some((_, Some(fd))) = self.call(&mut state, || Action::Fetch(name.into()), None)?
        {
            state.copies.insert(name.into(), fd);
        }
        state.copies.get(name).map(OwnedFd::try_clone).transpose().context("copy a descriptor from", &self.0.socket)
    }

    /// Closes this client's copy and the keeper's.
    pub fn release(&self, name: &str) {
        let mut state = self.0.state.lock();
        state.copies.remove(name);
        if let Err(error) = self.call(&mut state, || Action::Release(name.into()), None) {
            tracing::warn!(name, %error, "a descriptor will be released when the keeper answers");
            state.released.insert(name.into());
        }
    }

    /// The names of all that is kept, in order.
    pub fn names(&self) -> Vec<String> {
        let mut state = self.0.state.lock();
        let mut names = BTreeSet::new();
        while let Ok(Some((Reply::Name(name), _))) = self.call(&mut state, || Action::Next(names.last().cloned()), None)
            && names.insert(name)
        {}
        names.extend(state.copies.keys().cloned());
        names.into_iter().collect()
    }

    /// Takes a copy of all that is kept, so that what is not in use yet outlives the keeper too.
    pub fn fetch_all(&self) {
        self.names().iter().for_each(|name| drop(self.fetch(name)));
    }

    /// Whether a keeper has all that this client has, and has agreed to stay until another client has fetched it.
    pub fn ask_to_leave(&self) -> bool {
        matches!(self.call(&mut self.0.state.lock(), || Action::Leave, None), Ok(Some(_)))
    }

    /// Returns `None` if no keeper is running.
    fn call(&self, state: &mut State, action: impl Fn() -> Action, fd: Option<BorrowedFd>) -> Result<Option<Answer>> {
        self.ensure_watched(state);
        if let Some(connection) = &state.connection {
            match self.0.exchange(connection, action(), fd) {
                // The keeper may have restarted since the last call.
                Err(ExportError::Os { .. }) => state.disconnect(),
                answer => return answer.map(Some),
            }
        }
        self.0.connect(state)?;
        let Some(connection) = &state.connection else { return Ok(None) };
        self.0.exchange(connection, action(), fd).map(Some).inspect_err(|_| state.disconnect())
    }

    fn ensure_watched(&self, state: &mut State) {
        if !state.watched {
            let client = Arc::downgrade(&self.0);
            state.watched = thread::Builder::new().name("keeper-watch".into()).spawn(move || watch(&client)).is_ok();
        }
    }
}

type Answer = (Reply, Option<OwnedFd>);

impl Client {
    /// Connects if a keeper is running or should be, and brings it up to date.
    fn connect(&self, state: &mut State) -> Result<()> {
        let connection = match (socket::connect(&self.socket, wire::SOCKET_TYPE), &self.launcher) {
            (Ok(connection), _) => connection,
            // A folder that is gone has been deleted on purpose.
            (Err(Errno::NOENT | Errno::CONNREFUSED), Some(command))
                if !state.copies.is_empty() && socket::folder(&self.socket).exists() =>
            {
                launch(command(), &self.socket).context("start a keeper on", &self.socket)?
            }
            (Err(Errno::NOENT | Errno::CONNREFUSED), _) => {
                state.released.clear();
                return Ok(());
            }
            (Err(error), _) => return Err(error).context("reach the keeper at", &self.socket),
        };
        rustix::io::ioctl_fionbio(&connection, false)
            .and_then(|()| set_socket_timeout(&connection, Timeout::Recv, Some(ANSWER_TIME)))
            .and_then(|()| set_socket_timeout(&connection, Timeout::Send, Some(ANSWER_TIME)))
            .context("reach the keeper at", &self.socket)?;
        for name in &state.released {
            self.exchange(&connection, Action::Release(name.clone()), None)?;
        }
        state.released.clear();
        for (name, fd) in &state.copies {
            self.exchange(&connection, Action::Deposit(name.clone()), Some(fd.as_fd()))?;
        }
        state.connection = Some(Arc::new(connection));
        Ok(())
    }

    fn exchange(&self, connection: &OwnedFd, action: Action, fd: Option<BorrowedFd<'_>>) -> Result<Answer> {
        let request = Request { version: wire::VERSION, namespace: self.namespace.clone(), action };
        let answer = wire::send(connection, &request, fd).and_then(|()| wire::receive(connection));
        match answer.context("get an answer from the keeper at", &self.socket)? {
            (Reply::Refused(reason), _) => Err(ExportError::KeeperRefused(reason)),
            answer => Ok(answer),
        }
    }

    /// Returns the connection, or else how long to wait before asking again.
    fn reconnect(&self, broken: Option<&Arc<OwnedFd>>) -> std::result::Result<Arc<OwnedFd>, Duration> {
        let mut state = self.state.lock();
        if state.connection.as_ref().zip(broken).is_some_and(|(current, broken)| Arc::ptr_eq(current, broken)) {
            state.disconnect();
        }
        let needed = !state.copies.is_empty() || !state.released.is_empty();
        if state.connection.is_none()
            && needed
            && let Err(error) = self.connect(&mut state)
        {
            tracing::warn!(%error, "restarting the engine now would fail its devices");
            return Err(LAUNCH_RETRY);
        }
        state.connection.clone().ok_or(RETRY)
    }
}

/// Reconnects whenever the keeper goes away, until the last client is dropped.
fn watch(client: &Weak<Client>) {
    let mut broken = None;
    while let Some(next) = client.upgrade().map(|client| client.reconnect(broken.take().as_ref())) {
        match next {
            Ok(connection) => {
                // With no events asked for, only a hang-up ends the wait.
                if poll(&mut [PollFd::new(&connection, PollFlags::empty())], None).is_ok() {
                    broken = Some(connection);
                }
            }
            Err(pause) => thread::sleep(pause),
        }
    }
}

impl State {
    /// Also wakes the watcher, which shares the socket.
    fn disconnect(&mut self) {
        if let Some(connection) = self.connection.take() {
            _ = shutdown(&connection, Shutdown::Both);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.disconnect();
    }
}

impl fmt::Debug for Keeper {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Keeper").field(&self.0.socket).field(&self.0.namespace).finish()
    }
}
