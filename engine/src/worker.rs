//! The threads that carry I/O.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use futures_channel::mpsc::{UnboundedSender, unbounded};
use futures_util::StreamExt;
use larder_cache::Pool;
use larder_control::VolumeName;
use larder_export::Keeper;
use larder_io::{Budget, Disk, block_on, spawn, unblock};

use crate::error::{EngineError, VolumeError};
use crate::l2::L2Files;
use crate::state::StateDir;
use crate::volume::Served;

/// What all workers' requests in flight may hold together. Their buffer pools keep as much again.
const BUFFER_BYTES: usize = 14 << 20;
const MIN_BUFFER_BYTES_EACH: usize = 3 << 20;

/// What every worker shares.
pub struct Node {
    pub state: StateDir,
    pub pool: Arc<Pool>,
    pub l2: Option<L2Files>,
    pub keeper: Keeper,
    pub started: Instant,
}

/// One worker, as its own thread sees it.
pub struct Worker {
    pub node: Arc<Node>,
    pub l2: Option<Rc<dyn Disk>>,
    pub volumes: RefCell<HashMap<VolumeName, Rc<Served>>>,
}

impl Worker {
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
            let l2 = match node.l2.as_ref().map(L2Files::data).transpose() {
                Ok(disk) => disk.map(|disk| Rc::new(disk) as Rc<dyn Disk>),
                Err(error) => return drop(started.send(error)),
            };
            drop(started);
            block_on(async {
                let worker = Rc::new(Worker { node, l2, volumes: RefCell::default() });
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
        let start = move |worker: Rc<Worker>| spawn(async move { drop(done.send(job(&worker).await)) });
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
