//! Requests that wait for dirty data to reach the origin.

use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared};
use larder_control::VolumeName;
use larder_io::{Disk, now, timeout};

use super::Served;
use crate::error::VolumeError;
use crate::worker::Worker;

/// How long a request that holds a volume's turn destages before it reports its progress.
pub const BRIEFLY: Duration = Duration::from_secs(5);
/// How long after its last attempt a request for a snapshot still counts as the same request.
const SAME_REQUEST: Duration = Duration::from_secs(30);

/// A snapshot that waits for the writes before it.
pub struct Cut {
    id: String,
    destaged: Shared<LocalBoxFuture<'static, larder_io::Result<()>>>,
    last_asked: Instant,
}

impl Served {
    /// Gives `destaging` so long. It goes on by itself after that.
    pub(super) async fn within(
        &self,
        patience: Duration,
        destaging: impl Future<Output = larder_io::Result<()>>,
    ) -> Result<(), VolumeError> {
        match timeout(patience, destaging).await {
            Some(Ok(())) => Ok(()),
            Some(Err(_)) | None => Err(VolumeError::Dirty(self.cached.backlog())),
        }
    }

    /// The origin is at all times a disk that a power cut could have left, so it may be cut while destaging goes on.
    ///
    /// A request that is repeated waits only for what was acknowledged before its first attempt. Otherwise a volume
    /// that is written without a pause could never be cut.
    pub async fn snapshot(&self, id: String) -> Result<(), VolumeError> {
        let is_same = |cut: &Cut| {
            cut.id == id && now() - cut.last_asked < SAME_REQUEST && !matches!(cut.destaged.peek(), Some(Err(_)))
        };
        let destaged = self.cutting.take().filter(is_same).map(|cut| cut.destaged).unwrap_or_else(|| {
            let cached = self.cached.clone();
            async move { cached.drain().await }.boxed_local().shared()
        });
        if let Err(error) = self.within(BRIEFLY, destaged.clone()).await {
            self.cutting.replace(Some(Cut { id, destaged, last_asked: now() }));
            return Err(error);
        }
        Ok(self.origin.snapshot(&id).await?)
    }
}

impl Worker {
    /// Makes every write that was acknowledged before the call durable on the origin.
    pub async fn flush(&self, name: &VolumeName, patience: Duration) -> Result<(), VolumeError> {
        let (served, deadline) = (self.served(name)?, now() + patience);
        // Even a request that will not wait gets time for an origin's answer.
        let mut flushed = pin!(async {
            served.cached.drain().await.map_err(|_| VolumeError::Dirty(served.cached.backlog()))?;
            Ok(served.cached.clean().flush().await?)
        });
        loop {
            if let Some(outcome) = timeout(Duration::from_millis(250), &mut flushed).await {
                return outcome;
            }
            // A detach must not be kept from letting go of the volume.
            if !Rc::ptr_eq(&served, &self.served(name)?) || now() >= deadline {
                return Err(VolumeError::Dirty(served.cached.backlog()));
            }
        }
    }
}
