//! Detaching a volume, and leaving it for the next process.

use std::time::Duration;

use larder_control::{ExportKind, VolumeName};
use larder_io::{Disk, Error, timeout};

use super::Served;
use super::destage::BRIEFLY;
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
        let clean = self.cached.clean();
        if clean.has_unflushed() { clean.flush().await } else { Ok(()) }
    }

    /// A volume whose flush fails stays attached, once. Some failures last, and the volume must not be stuck for good.
    /// In write-back it stays until the loss is accepted.
    async fn flush_or_tell(&self) -> Result<(), VolumeError> {
        if self.told_of_failed_flush.get() {
            return Ok(());
        }
        let flushed = timeout(FLUSHING, self.flush()).await.unwrap_or(Err(Error::TimedOut));
        if self.record.borrow().has_log() {
            return flushed.map_err(|error| VolumeError::Stranded(format!("cannot flush the origin ({error})")));
        }
        self.told_of_failed_flush.set(flushed.is_err());
        flushed.map_err(VolumeError::CannotFlush)
    }

    /// Lets go of the origin, once the export has stopped. Returns its stamp.
    async fn close(&self, stays_attached: bool) -> Result<Option<String>, larder_origin::OriginError> {
        self.cached.stop().await;
        timeout(SETTLING, self.cached.clean().settle()).await;
        self.cached.clean().disown_fetches();
        let flushed = self.flush().await;
        let stamp = if stays_attached { self.origin.suspend() } else { self.origin.close() }.await?;
        Ok(flushed.map(|()| stamp)?)
    }
}

impl Worker {
    /// Destages and removes the export. If that fails, the volume is as it was.
    pub async fn unexport(&self, name: &VolumeName, accept_loss: bool) -> Result<(), VolumeError> {
        let Ok(served) = self.served(name) else {
            return self.fail_device(&self.stored(name).await?).await;
        };
        if accept_loss {
            served.cached.give_up_waiting();
        } else {
            served.within(BRIEFLY, served.cached.drain()).await?;
            served.flush_or_tell().await?;
        }
        served.cached.lift_limits();
        Ok(served.export.stop().await.inspect_err(|_| served.cached.follow_limits())?)
    }

    /// The rest of a detach. A crash before its end leaves the volume attached, and the request is made again.
    ///
    /// If writes came between destaging and the export's end and cannot be destaged, it fails as `Dirty`, and the
    /// volume is left to be resumed.
    pub async fn release(&self, name: VolumeName, accept_loss: bool) -> Result<(), VolumeError> {
        let served = self.volumes.borrow_mut().remove(&name);
        let mut closed = Ok(());
        self.node.file_queries.lock().remove(&name);
        if let Some(served) = served {
            self.end_learning(&served).await;
            let emptied = if accept_loss { Ok(()) } else { served.within(FLUSHING, served.cached.close_logs()).await };
            let patience = if accept_loss { BRIEFLY } else { Duration::MAX };
            let stamp = timeout(patience, served.close(false)).await.unwrap_or(Err(Error::TimedOut.into()));
            emptied?;
            match stamp {
                Ok(stamp) => self.save_origin(&OriginRecord { stamp, ..served.known.clone() }).await?,
                Err(error) => {
                    self.node.pool.forget(|lines| lines == served.known.lines);
                    closed = if accept_loss { Ok(()) } else { Err(VolumeError::Unflushed(error)) };
                }
            }
        }
        let record = self.stored(&name).await?;
        self.with_state(move |state| state.mark_detached(&name)).await?;
        tracing::info!(volume = %record.name, accept_loss, "detached");
        self.remove_logs(&record).await.unwrap_or_else(|error| tracing::warn!(%error, "cannot remove a log"));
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
        served.cached.lift_limits();
        served.export.suspend().await;
        // What is in RAM goes down. What is on L2 waits there for the next process.
        if served.record.borrow().has_log() {
            served.cached.disk().flush().await?;
        }
        let stamp_at_stop = served.close(true).await?;
        let record = served.record();
        if record.export == ExportKind::Nbd {
            self.release_memory(&record).await;
        }
        self.save_volume(&VolumeRecord { stamp_at_stop, size: served.origin.size(), ..record }).await
    }
}
