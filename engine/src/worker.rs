//! The threads that carry I/O.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use futures_channel::mpsc::{UnboundedSender, unbounded};
use futures_util::StreamExt;
use larder_cache::Pool;
use larder_control::{FileQuery, VolumeName};
use larder_crds::PoolSettings;
use larder_export::Keeper;
use larder_io::{Budget, Disk, Task, block_on, sleep, spawn, spawn_scoped, unblock};
use parking_lot::Mutex;
use tracing::{Instrument, Span};

use crate::error::{EngineError, VolumeError};
use crate::l2::L2Files;
use crate::state::StateDir;
use crate::volume::Served;

/// What all workers' requests in flight may hold together. Their buffer pools keep as much again.
const BUFFER_BYTES: usize = 14 << 20;
const MIN_BUFFER_BYTES_EACH: usize = 3 << 20;

/// How often the first worker tends the pool.
const TEND_EVERY: Duration = Duration::from_millis(250);

/// What every worker shares.
pub struct Node {
    pub state: StateDir,
    pub pool: Arc<Pool>,
    pub policy: Mutex<Arc<PoolSettings>>,
    pub l2: OnceLock<L2Files>,
    /// Held while the index disk is being written.
    pub saving: Mutex<()>,
    pub file_queries: Mutex<BTreeMap<VolumeName, FileQuery>>,
    pub keeper: Keeper,
    pub started: Instant,
}

/// One worker, as its own thread sees it.
pub struct Worker {
    pub node: Arc<Node>,
    l2: OnceCell<Rc<dyn Disk>>,
    pub tending: RefCell<Option<Task>>,
    pub volumes: RefCell<HashMap<VolumeName, Rc<Served>>>,
}

impl Node {
    pub fn policy(&self) -> Arc<PoolSettings> {
        self.policy.lock().clone()
    }
}

impl Worker {
    /// The pool's data disk, once it has one.
    pub fn l2(&self) -> Result<Option<Rc<dyn Disk>>, EngineError> {
        if let Some(files) = self.node.l2.get().filter(|_| self.l2.get().is_none()) {
            let _ = self.l2.set(Rc::new(files.data()?));
        }
        Ok(self.l2.get().cloned())
    }

    async fn keep_tending(self: Rc<Self>) {
        loop {
            self.node.pool.tend(self.l2().ok().flatten().as_deref()).await;
            sleep(TEND_EVERY).await;
        }
    }

    /// Does blocking work in the state directory.
    pub async fn with_state<T: Send + 'static>(&self, work: impl FnOnce(&StateDir) -> T + Send + 'static) -> T {
        let node = self.node.clone();
        unblock(move || work(&node.state)).await
    }

    pub fn served(&self, name: &VolumeName) -> Result<Rc<Served>, VolumeError> {
        self.volumes.borrow().get(name).cloned().ok_or_else(|| VolumeError::Unknown(name.clone()))
    }
}

type Job = Box<dyn FnOnce(Rc<Worker>) + Send>;

/// One worker, as other threads see it. The thread ends when this is dropped.
pub struct WorkerHandle(UnboundedSender<Job>);

impl WorkerHandle {
    /// Starts worker number `index` of `count`.
    pub fn start(node: Arc<Node>, index: usize, count: usize) -> Result<Self, EngineError> {
        let (jobs, mut inbox) = unbounded::<Job>();
        let (started, outcome) = mpsc::channel();
        let serve = move || {
            Budget::set_thread_share((BUFFER_BYTES / count).max(MIN_BUFFER_BYTES_EACH));
            let (l2, tending, volumes) = Default::default();
            let worker = Worker { node, l2, tending, volumes };
            if let Err(error) = worker.l2() {
                return drop(started.send(error));
            }
            drop(started);
            block_on(async {
                let worker = Rc::new(worker);
                worker.tending.replace((index == 0).then(|| spawn_scoped(worker.clone().keep_tending())));
                while let Some(job) = inbox.next().await {
                    job(worker.clone());
                }
            });
        };
        std::thread::Builder::new().name(format!("larder-io-{index}")).spawn(serve).map_err(EngineError::Thread)?;
        outcome.recv().map_or(Ok(Self(jobs)), Err)
    }

    /// Starts `job` on the worker. Its result comes through the channel.
    pub fn submit<T: Send + 'static>(&self, job: impl AsyncFnOnce(&Worker) -> T + Send + 'static) -> mpsc::Receiver<T> {
        let (done, result) = mpsc::channel();
        let span = Span::current();
        let start =
            move |worker: Rc<Worker>| spawn(async move { drop(done.send(job(&worker).await)) }.instrument(span));
        let _ = self.0.unbounded_send(Box::new(start));
        result
    }

    /// Runs `job` on the worker, and blocks until it ends.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&Worker) -> Result<T, VolumeError> + Send + 'static,
    ) -> Result<T, VolumeError> {
        self.submit(job).recv().unwrap_or(Err(VolumeError::Stopping))
    }
}
