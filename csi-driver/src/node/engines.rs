//! This node's engines, one for each pool.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use larder_control::{
    Attach, Attached, Client, ClientError, ExportKind, FailureKind, Learned, Stats, Tuning, VolumeStats, Written,
};
use larder_crds::names::is_pool_name;
use tokio::time::{Instant, sleep};

use super::blocking;
use super::freezer::Freezer;
use super::receipts::Receipts;
use crate::error::{Error, Result};
use crate::id::Id;

/// How long to wait for an engine that is starting, or for a device that something has open for a moment.
const PATIENCE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_millis(200);

/// An engine that takes longer to give its statistics counts as silent.
const STATS_TIMEOUT: Duration = Duration::from_secs(5);

/// A flush that takes longer is given up, and asked for again with whatever needed it.
const FLUSH_PATIENCE: Duration = Duration::from_secs(3600);

/// What a pool keeps of a volume that it detaches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    Lines,
    Nothing,
}

pub struct Engines {
    pools_dir: PathBuf,
}

#[derive(Clone)]
pub struct Engine {
    pub pool: String,
    state_dir: PathBuf,
}

impl Engines {
    pub fn new(pools_dir: PathBuf) -> Self {
        Self { pools_dir }
    }

    pub fn of(&self, pool: &str) -> Result<Engine> {
        let engine = || Engine { pool: pool.into(), state_dir: self.pools_dir.join(pool) };
        is_pool_name(pool).then(engine).ok_or_else(|| Error::BadPool(pool.into()))
    }

    /// Every engine that has run here, whether or not it does now.
    pub fn all(&self) -> Vec<Engine> {
        let entries = fs::read_dir(&self.pools_dir).into_iter().flatten().flatten();
        entries.filter_map(|entry| self.of(entry.file_name().to_str()?).ok()).collect()
    }
}

impl Engine {
    /// An engine keeps what it has attached in its state directory, so without one it has nothing.
    pub fn has_no_state(&self) -> bool {
        matches!(self.state_dir.try_exists(), Ok(false))
    }

    /// It blocks.
    pub fn client(&self) -> Client {
        Client::new(&self.state_dir)
    }

    pub fn receipts(&self) -> Receipts {
        Receipts::new(&self.state_dir)
    }

    pub fn freezer(&self) -> Freezer {
        Freezer::new(&self.state_dir)
    }

    /// Asks once.
    pub async fn stats(&self) -> Result<Stats> {
        self.call(|client| client.with_timeout(STATS_TIMEOUT).stats(None)).await
    }

    /// Gives an engine that is starting a short while to answer.
    pub async fn stats_soon(&self) -> Result<Stats> {
        self.insist(|client| client.with_timeout(STATS_TIMEOUT).stats(None)).await
    }

    pub async fn volume(&self, id: &Id) -> Result<Option<VolumeStats>> {
        if self.has_no_state() {
            return Ok(None);
        }
        Ok(self.stats_soon().await?.volumes.into_iter().find(|volume| volume.name == id.in_engine()))
    }

    /// The engine keeps the volume's old lines only if the origin proves that nobody has opened it since. It also chooses
    /// the kind of device. After an error the volume may be attached.
    pub async fn attach(&self, attach: Attach) -> Result<Attached> {
        let attach = Attach { keep_cache: true, ..attach };
        let attached = self.insist(move |client| client.attach(attach.clone())).await?;
        if attached.export == ExportKind::Nbd {
            return Err(Error::NoBlockDevice(self.stats().await?.pool.export_reason));
        }
        Ok(attached)
    }

    /// Asks once. Where that ends write-back, it fails as dirty until the origin has all of the volume.
    pub async fn tune(&self, id: &Id, tuning: Tuning) -> Result<()> {
        let name = id.in_engine();
        self.call(move |client| client.tune(name, tuning)).await
    }

    pub async fn warm(&self, id: &Id, bytes_per_second: Option<u64>) -> Result<()> {
        let name = id.in_engine();
        self.insist(move |client| client.warm(name.clone(), bytes_per_second)).await
    }

    /// Asks once. `None` also for a volume that is not attached.
    pub async fn learned(&self, id: &Id) -> Result<Option<Learned>> {
        let name = id.in_engine();
        match self.call(move |client| client.with_timeout(STATS_TIMEOUT).learned(name)).await {
            Err(error) if error.is_refusal(FailureKind::NotFound) => Ok(None),
            result => result,
        }
    }

    /// Succeeds only if the volume is certain not to be attached here.
    pub async fn detach(&self, id: &Id, keep: Keep) -> Result<()> {
        let name = id.in_engine();
        self.if_attached(move |client| client.detach(name.clone(), keep == Keep::Nothing)).await
    }

    pub async fn detach_accepting_loss(&self, id: &Id) -> Result<()> {
        let name = id.in_engine();
        self.if_attached(move |client| client.detach_accepting_loss(name.clone(), true)).await
    }

    /// Returns once the origin has every write that was acknowledged before the call.
    pub async fn flush(&self, id: &Id) -> Result<()> {
        let name = id.in_engine();
        self.if_attached(move |client| client.flush(name.clone(), FLUSH_PATIENCE)).await
    }

    async fn if_attached(
        &self,
        request: impl Fn(Client) -> Result<(), ClientError> + Clone + Send + 'static,
    ) -> Result<()> {
        if self.has_no_state() {
            return Ok(());
        }
        match self.insist(request).await {
            Err(error) if error.is_refusal(FailureKind::NotFound) => Ok(()),
            result => result,
        }
    }

    /// Where a volume that was detached from `origin` differs from its parent, if the engine knows.
    pub async fn written(&self, id: &Id, origin: String) -> Result<Option<Written>> {
        if self.has_no_state() {
            return Ok(None);
        }
        let name = id.in_engine();
        self.insist(move |client| client.written(name.clone(), origin.clone())).await
    }

    pub async fn grow(&self, id: &Id, size: u64) -> Result<Attached> {
        let name = id.in_engine();
        self.insist(move |client| client.grow(name.clone(), size)).await
    }

    /// Waits for dirty data too. The engine counts the repeats as one request, so a steady writer can't hold it off.
    pub async fn snapshot(&self, id: &Id, snapshot: String) -> Result<()> {
        let (name, deadline) = (id.in_engine(), Instant::now() + FLUSH_PATIENCE);
        let request = move |client: Client| client.snapshot(name.clone(), snapshot.clone());
        loop {
            match self.insist(request.clone()).await {
                Err(error) if error.is_refusal(FailureKind::Dirty) && Instant::now() < deadline => {
                    if self.volume(id).await?.is_none_or(|served| is_stuck(&served)) {
                        return Err(error);
                    }
                    sleep(RETRY).await;
                }
                Err(error) if error.is_refusal(FailureKind::NotFound) => return Err(Error::Busy(id.clone())),
                result => return result,
            }
        }
    }

    pub async fn snapshot_once(&self, id: &Id, snapshot: String) -> Result<()> {
        let name = id.in_engine();
        self.call(move |client| client.snapshot(name, snapshot)).await
    }

    /// Dirty data is not waited for here: the caller has progress to report, and a lock to let go of.
    async fn insist<T: Send + 'static>(
        &self,
        request: impl Fn(Client) -> Result<T, ClientError> + Clone + Send + 'static,
    ) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.call(request.clone()).await {
                Err(error) if error.is_refusal(FailureKind::Dirty) => return Err(error),
                Err(error) if error.is_passing() && Instant::now() < deadline => sleep(RETRY).await,
                result => return result,
            }
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        request: impl FnOnce(Client) -> Result<T, ClientError> + Send + 'static,
    ) -> Result<T> {
        let (pool, client) = (self.pool.clone(), self.client().with_traceparent(larder_telemetry::traceparent()));
        blocking(move || {
            request(client).map_err(|cause| match cause {
                ClientError::NoEngine { .. } => Error::NoEngine { pool },
                cause => Error::Engine { pool, cause },
            })
        })
        .await
    }
}

pub fn is_stuck(served: &VolumeStats) -> bool {
    served.fault.is_some() || served.backlog.destage_error.is_some()
}
