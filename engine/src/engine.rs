//! Starting and stopping.

use std::num::NonZero;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use larder_cache::{History, Pool};
use larder_control::{ExportKind, SOCKET};
use larder_crds::PoolSettings;
use larder_export::{Keeper, Kind, POOL_MEMORY as MEMORY, Spec};
use larder_io::{block_on, ring_unavailable};

use parking_lot::Mutex;

use crate::error::EngineError;
use crate::l2::{self, L2Files};
use crate::policy::cache_config;
use crate::registry::{Entry, Fault, Registry};
use crate::reload::{PolicyWarnings, Reloader};
use crate::state::{StateDir, VolumeRecord, files};
use crate::volume::OUTLINE;
use crate::worker::{Node, WorkerHandle};
use crate::{control, thaw, upkeep};

const DEFAULT_THREADS: usize = 4;
/// How long the control socket waits for attached volumes to be served again.
const RESUME_PATIENCE: Duration = Duration::from_secs(5);
/// Less than the time that Kubernetes and systemd give a process to end.
const STOP_PATIENCE: Duration = Duration::from_secs(20);

#[non_exhaustive]
pub struct Settings {
    pub policy: PoolSettings,
    pub state_dir: PathBuf,
    pub keeper: Keeper,
    /// Where the host's root directory is, in a container. It is put before `l2.path`.
    pub host_root: Option<PathBuf>,
    /// How many threads carry I/O. By default one for each core, up to four.
    pub threads: Option<NonZero<usize>>,
}

impl Settings {
    pub fn new(policy: PoolSettings, state_dir: PathBuf, keeper: Keeper) -> Self {
        Self { policy, state_dir, keeper, host_root: None, threads: None }
    }
}

/// What control requests act on.
pub(crate) struct Core {
    pub node: Arc<Node>,
    pub host_root: Option<PathBuf>,
    pub workers: Vec<WorkerHandle>,
    pub registry: Registry,
    pub warnings: Vec<String>,
    /// What the last policy met with.
    pub policy_warnings: Mutex<PolicyWarnings>,
    pub reloading: Mutex<()>,
}

pub struct Engine {
    core: Arc<Core>,
    listener: Arc<UnixListener>,
    /// Dropping these ends the upkeep.
    stop_upkeep: [mpsc::Sender<()>; 3],
    saver: JoinHandle<()>,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, EngineError> {
    thread::Builder::new().name(name.to_owned()).spawn(work).map_err(EngineError::Thread)
}

/// Opens the pool, without L2 if that cannot be had.
fn open_node(settings: &Settings, state: StateDir, warnings: &mut Vec<String>) -> Result<Node, EngineError> {
    let Settings { policy, keeper, host_root, .. } = settings;
    let (previous, current) = state.runs()?;
    let memory = keeper.fetch(MEMORY);
    let history = || History { memory: memory.as_ref().and_then(|fd| OwnedFd::try_clone(fd).ok()), previous, current };
    let mut with_l2 = || {
        let Some((files, config)) = L2Files::prepare(policy, l2::folder(policy, host_root.as_deref()), warnings)?
        else {
            return Ok(None);
        };
        let index = files.index()?;
        if !index.is_direct() {
            warnings.push(
                "l2.path has no direct I/O, so the page cache holds L2 again; choose a disk's filesystem".to_owned(),
            );
        }
        Ok::<_, EngineError>(Some((block_on(Pool::open(config, Some(&index), history()))?, Some(files))))
    };
    let opened = with_l2().unwrap_or_else(|error| {
        warnings.push(l2::off(&error));
        None
    });
    let (pool, l2) = match opened {
        Some(opened) => opened,
        None => (block_on(Pool::open(cache_config(policy, 0), None, history()))?, None),
    };
    keeper.deposit(MEMORY, pool.memory());
    state.begin_run(current)?;
    let (policy, l2) = (Mutex::new(Arc::new(policy.clone())), l2.map(Into::into).unwrap_or_default());
    let (saving, file_queries) = Default::default();
    let node = Node { state, pool, policy, l2, saving, file_queries, keeper: keeper.clone(), started: Instant::now() };
    upkeep::mind_free_space(&node);
    Ok(node)
}

/// A device that the keeper holds and no record speaks of would stay paused for good, and its memory stay taken.
fn fail_stray_devices(node: &Node, records: &[VolumeRecord]) {
    let is_stray = |name: &String| name != MEMORY && records.iter().all(|record| !name.ends_with(&record.token));
    for name in node.keeper.names().into_iter().filter(is_stray) {
        if [Keeper::DIRTY, OUTLINE].iter().any(|prefix| name.starts_with(prefix)) {
            node.keeper.release(&name);
        }
        let Some((kind, token)) = Kind::of_kept(&name) else { continue };
        let (token, dir, keeper) = (token.to_owned(), node.state.exports(), node.keeper.clone());
        let spec = Spec { kind, token, dir, read_only: false, keeper, writes_need_keeper: true };
        if let Err(error) = block_on(larder_export::remove(&spec)) {
            tracing::warn!(%error, "cannot remove a device whose record is lost");
        }
    }
}

impl Engine {
    /// Returns once the control socket answers. Volumes that were attached are served again.
    pub fn start(settings: Settings) -> Result<Self, EngineError> {
        let state = StateDir::lock(&settings.state_dir)?;
        let (mut records, mut warnings) = (Vec::new(), Vec::new());
        for record in state.volumes()? {
            match record {
                Err(error @ EngineError::DamagedState { .. }) => {
                    warnings.push(format!("{error}; attach that volume again, or detach it with --forget"))
                }
                other => records.push(other?),
            }
        }
        if let Some(reason) = ring_unavailable() {
            warnings.push(format!("io_uring is not available ({reason}), so I/O is slower; allow it for this process"));
        }
        let mut of_policy = PolicyWarnings::default();
        let node = Arc::new(open_node(&settings, state, &mut of_policy.l2)?);
        fail_stray_devices(&node, &records);
        let is_stray =
            |path: &PathBuf| records.iter().filter_map(|record| record.disk_log.as_ref()).all(|log| log.path != *path);
        for (name, _) in node.l2.get().into_iter().flat_map(L2Files::logs_in_use).filter(|(_, path)| is_stray(path)) {
            warnings.push(format!("L2 has a log of {name} whose record is gone, so its last writes may be lost; `larder detach {name} --accept-loss` removes it"));
        }
        warnings.iter().chain(&of_policy.l2).for_each(|warning| tracing::warn!("{warning}"));

        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let count = settings.threads.map_or(cores.min(DEFAULT_THREADS), NonZero::get);
        let workers =
            (0..count).map(|index| WorkerHandle::start(node.clone(), index, count)).collect::<Result<_, _>>()?;
        let core = Arc::new(Core {
            node: node.clone(),
            host_root: settings.host_root.clone(),
            policy_warnings: Mutex::new(of_policy),
            reloading: Mutex::default(),
            workers,
            registry: Registry::default(),
            warnings,
        });
        for record in records {
            if let Ok(turn) = core.registry.turn(&record.name) {
                let fault =
                    Some(Fault { reason: "the engine is starting".to_owned(), is_final: false, is_loss: false });
                turn.set(Entry { worker: turn.choose_worker(count), record, fault, policy: core.node.policy() });
            }
        }
        upkeep::wait_for(&upkeep::catch_up(&core), Instant::now() + RESUME_PATIENCE);

        let listener = Arc::new(control::listen(node.state.root())?);
        let (serving, accepting) = (core.clone(), listener.clone());
        spawn("larder-control", move || control::serve(&serving, &accepting))?;
        let ((stop_retrying, retry), (stop_saving, save), retrying) = (mpsc::channel(), mpsc::channel(), core.clone());
        spawn("larder-retry", move || upkeep::keep_retrying(&retrying, &retry))?;
        let ((stop_thawing, thawing), state_dir) = (mpsc::channel(), node.state.root().to_owned());
        spawn("larder-thaw", move || thaw::keep_thawing(&state_dir, settings.host_root.as_deref(), &thawing))?;
        let saver = spawn("larder-save", move || upkeep::keep_saving(&node, &save))?;
        tracing::info!(policy = settings.policy.name, threads = count, "the engine is ready");
        Ok(Self { core, listener, stop_upkeep: [stop_retrying, stop_saving, stop_thawing], saver })
    }

    pub fn reloader(&self) -> Reloader {
        Reloader(self.core.clone())
    }

    /// Whether a rule for files applies to a block device, whose files another process then has to map.
    pub fn wants_files(&self) -> bool {
        !self.core.node.file_queries.lock().is_empty()
    }

    /// Whether a volume is attached as a block device, which waits for the next engine.
    pub fn has_devices(&self) -> bool {
        self.core.registry.entries().iter().any(|entry| entry.record.export != ExportKind::Nbd)
    }

    /// Pauses the volumes and saves the cache, for a process that is about to exit. The volumes stay attached.
    pub fn stop(self) {
        let Self { core, listener, stop_upkeep, saver } = self;
        let (node, deadline) = (core.node.clone(), Instant::now() + STOP_PATIENCE);
        let _ = files::remove(&node.state.root().join(SOCKET));
        let _ = rustix::net::shutdown(&*listener, rustix::net::Shutdown::Both);
        drop(stop_upkeep);

        let no_requests = core.registry.close(Instant::now() + STOP_PATIENCE / 4);
        core.workers[0].submit(async |worker| drop(worker.tending.take()));
        let quiet = core.suspend_all(deadline) && no_requests;
        // A hung cache disk must not keep the process from ending.
        let closing = spawn("larder-save", move || {
            let _ = saver.join();
            upkeep::save(&node, async |index, data| {
                if quiet { node.pool.close(index, data).await } else { node.pool.checkpoint(index, data).await }
            });
        });
        upkeep::wait_for(closing.ok().as_slice(), deadline + STOP_PATIENCE / 4);
        // With no device waiting for the next engine, nothing should be left running or holding memory.
        if core.registry.entries().iter().all(|entry| entry.record.export == ExportKind::Nbd) {
            core.node.keeper.release(MEMORY);
        }
    }
}

impl Core {
    /// Returns whether every volume was flushed and takes no more writes.
    fn suspend_all(&self, deadline: Instant) -> bool {
        let served = self.registry.entries().into_iter().filter(|entry| entry.fault.is_none());
        let suspend = |Entry { record, worker, .. }| {
            let name = record.name.clone();
            (record.name, self.workers[worker].submit(async move |worker| worker.suspend(&name).await))
        };
        let mut quiet = true;
        for (volume, outcome) in served.map(suspend).collect::<Vec<_>>() {
            let outcome = outcome.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            if !matches!(outcome, Ok(Ok(()))) {
                tracing::warn!(%volume, ?outcome, "cannot flush a volume before stopping");
                quiet = false;
            }
        }
        quiet
    }
}

/// Removes a pool's cache and state. It fails if its engine runs or a volume is attached.
pub fn remove_pool(policy: &PoolSettings, state_dir: &Path, host_root: Option<&Path>) -> Result<(), EngineError> {
    let state = StateDir::lock(state_dir)?;
    if let Some(record) = state.volumes()?.pop() {
        return Err(EngineError::StillAttached(record?.name));
    }
    l2::remove(&l2::folder(policy, host_root))?;
    state.destroy()
}
