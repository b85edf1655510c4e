//! Detaching a volume, and leaving it for the next process.

use std::time::Duration;

use larder_control::VolumeName;
use larder_io::{Disk, Error, timeout};

use super::Served;
use super::trust::lines_prefix;
use crate::error::VolumeError;
use crate::state::{OriginRecord, VolumeRecord};
use crate::worker::Worker;

/// How long fills that are on their way to L2 get. They are only worth so much.
const SETTLING: Duration = Duration::from_secs(5);
/// Less than a client waits, so that it hears of a flush that hangs.
const FLUSHING: Duration = Duration::from_secs(60);

impl Served {
    /// An origin that is away does not hold up a volume that has nothing for it.
    async fn flush(&self) -> larder_io::Result<()> {
        if self.cached.has_unflushed() { self.cached.flush().await } else { Ok(()) }
    }

    /// A volume whose flush fails stays attached, once. Some failures last, and the volume must not be stuck for good.
    async fn flush_or_tell(&self) -> Result<(), VolumeError> {
        if self.told_of_failed_flush.get() {
            return Ok(());
        }
        let flushed = timeout(FLUSHING, self.flush()).await.unwrap_or(Err(Error::TimedOut));
        self.told_of_failed_flush.set(flushed.is_err());
        flushed.map_err(VolumeError::CannotFlush)
    }

    /// Lets go of the origin, once the export has stopped. Returns its stamp.
    async fn close(&self) -> Result<Option<String>, larder_origin::OriginError> {
        timeout(SETTLING, self.cached.settle()).await;
        let flushed = self.flush().await;
        let stamp = self.origin.close().await?;
        Ok(flushed.map(|()| stamp)?)
    }
}

impl Worker {
    /// Removes the export. If that fails, the volume is as it was.
    pub async fn unexport(&self, record: &VolumeRecord) -> Result<(), VolumeError> {
        match self.served(&record.name) {
            Ok(served) => {
                served.flush_or_tell().await?;
                served.export.stop().await?;
            }
            Err(_) => larder_export::remove(&self.spec(record, false)).await?,
        }
        Ok(())
    }

    /// The rest of a detach. A crash before its end leaves the volume attached, and the request is made again.
    pub async fn release(&self, name: VolumeName) -> Result<(), VolumeError> {
        let served = self.volumes.borrow_mut().remove(&name);
        let mut closed = Ok(());
        if let Some(served) = served {
            match served.close().await {
                Ok(stamp) => self.save_origin(&OriginRecord { stamp, ..served.known.clone() }).await?,
                Err(error) => {
                    self.node.pool.forget(|lines| lines == served.known.lines);
                    closed = Err(VolumeError::Unflushed(error));
                }
            }
        }
        tracing::info!(volume = %name, "detached");
        self.with_state(move |state| state.mark_detached(&name)).await?;
        closed
    }

    /// Drops all that is kept under a name that is not attached. Returns whether there was anything.
    pub async fn forget(&self, name: VolumeName) -> Result<bool, VolumeError> {
        let prefix = lines_prefix(&name);
        self.node.pool.forget(|lines| lines.starts_with(&prefix));
        Ok(self.with_state(move |state| state.forget(&name)).await?)
    }

    /// Stops serving a volume that stays attached. Once this returns, it takes no more writes.
    pub async fn suspend(&self, name: &VolumeName) -> Result<(), VolumeError> {
        let served = self.served(name)?;
        served.export.suspend().await;
        let stamp_at_stop = served.close().await?;
        self.save_volume(&VolumeRecord { stamp_at_stop, size: served.origin.size(), ..served.record.clone() }).await
    }
}
