//! This node's engines, one for each pool.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use larder_control::{Attach, Attached, Client, ClientError, ExportKind, FailureKind, Stats, VolumeStats};
use larder_crds::names::is_pool_name;
use tokio::time::{Instant, sleep};

use super::blocking;
use crate::error::{Error, Result};
use crate::id::Id;

/// How long to wait for an engine that is starting, or for a device that something has open for a moment.
const PATIENCE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_millis(200);

/// An engine that takes longer to give its statistics counts as silent.
const STATS_TIMEOUT: Duration = Duration::from_secs(5);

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

    pub async fn attach(&self, id: &Id, origin: String) -> Result<Attached> {
        let export = Some(ExportKind::Fuse);
        let attach = Attach { name: id.in_engine(), origin, parent_id: None, export, keep_cache: false };
        self.insist(move |client| client.attach(attach.clone())).await
    }

    /// Succeeds only if the volume is certain not to be attached here.
    pub async fn detach(&self, id: &Id) -> Result<()> {
        if self.has_no_state() {
            return Ok(());
        }
        let name = id.in_engine();
        self.insist(move |client| match client.detach(name.clone(), true) {
            Err(ClientError::Refused(failure)) if failure.kind == FailureKind::NotFound => Ok(()),
            result => result,
        })
        .await
    }

    pub async fn grow(&self, id: &Id, size: u64) -> Result<Attached> {
        let name = id.in_engine();
        self.insist(move |client| client.grow(name.clone(), size)).await
    }

    pub async fn snapshot(&self, id: &Id, snapshot: String) -> Result<()> {
        let name = id.in_engine();
        self.insist(move |client| client.snapshot(name.clone(), snapshot.clone())).await
    }

    async fn insist<T: Send + 'static>(
        &self,
        request: impl Fn(Client) -> Result<T, ClientError> + Clone + Send + 'static,
    ) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.call(request.clone()).await {
                Err(error) if error.is_passing() && Instant::now() < deadline => sleep(RETRY).await,
                result => return result,
            }
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        request: impl FnOnce(Client) -> Result<T, ClientError> + Send + 'static,
    ) -> Result<T> {
        let Self { pool, state_dir } = self.clone();
        blocking(move || {
            request(Client::new(state_dir)).map_err(|cause| match cause {
                ClientError::NoEngine { .. } => Error::NoEngine { pool },
                cause => Error::Engine { pool, cause },
            })
        })
        .await
    }
}
