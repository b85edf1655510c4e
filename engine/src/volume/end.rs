//! Detaching a volume, and leaving it for the next process.

use std::time::Duration;

use larder_control::VolumeName;
use larder_io::timeout;

use super::Served;
use super::trust::lines_prefix;
use crate::error::VolumeError;
use crate::state::{OriginRecord, VolumeRecord};
use crate::worker::Worker;

/// How long fills that are on their way to L2 get. They are only worth so much.
const SETTLING: Duration = Duration::from_secs(5);

impl Served {
    /// Lets go of the origin, once the export has stopped. Returns its stamp.
    async fn close(&self) -> Result<Option<String>, larder_origin::OriginError> {
        timeout(SETTLING, self.cached.settle()).await;
        self.origin.close().await
    }
}

impl Worker {
    /// Removes the export. If that fails, the volume is as it was.
    pub async fn unexport(&self, record: &VolumeRecord) -> Result<(), VolumeError> {
        match self.served(&record.name) {
            Ok(served) => served.export.stop().await?,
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
        self.with_state(move |state| state.remove_volume(&name)).await?;
        closed
    }

    /// Drops all that is kept under a name that is not attached. Returns whether there was anything.
    pub async fn forget(&self, name: VolumeName) -> Result<bool, VolumeError> {
        let prefix = lines_prefix(&name);
        self.node.pool.forget(|lines| lines.starts_with(&prefix));
        self.with_state(move |state| {
            let origins = state.origins_named(&name)?;
            origins.iter().try_for_each(|origin| state.remove_origin(&origin.identity))?;
            Ok(!origins.is_empty())
        })
        .await
    }

    /// Stops serving a volume that stays attached. Once this returns, it takes no more writes.
    pub async fn suspend(&self, name: &VolumeName) -> Result<(), VolumeError> {
        let served = self.served(name)?;
        served.export.suspend().await;
        let stamp_at_stop = served.close().await?;
        self.save_volume(&VolumeRecord { stamp_at_stop, ..served.record.clone() }).await
    }
}
