//! Taking a volume up again after a restart, and judging whether its device, lines and logs still hold.

use std::rc::Rc;
use std::time::Duration;

use larder_control::VolumeName;
use larder_origin::{Address, Origin, OriginError, same_contents};

use super::Served;
use super::start::found;
use super::trust::lines_prefix;
use crate::error::VolumeError;
use crate::state::{Acquaintance, OriginRecord, VolumeRecord, files};
use crate::worker::Worker;

/// How long after the engine's start a device waits for a log that can't be had, before its I/O fails.
const LOG_PATIENCE: Duration = Duration::from_secs(20);

impl Worker {
    /// Serves a volume that an earlier process attached.
    pub async fn resume(&self, name: VolumeName) -> Result<Rc<Served>, VolumeError> {
        let record = self.stored(&name).await?;
        let outcome = async {
            let origin = self.reopen(&record).await?;
            self.close_on_error(&origin, self.resume_origin(record.clone(), &origin).await).await
        };
        let outcome = match outcome.await {
            // The log's writes are older than the other user's, so they are never replayed.
            Err(error @ (VolumeError::Replaced | VolumeError::Origin(OriginError::TakenOver { .. })))
                if self.may_be_dirty(&record).await =>
            {
                Err(VolumeError::Lost { reason: error.to_string(), is_final: true })
            }
            outcome => outcome,
        };
        let is_overdue = |error: &VolumeError| {
            matches!(error, VolumeError::Lost { .. }) && self.node.started.elapsed() >= LOG_PATIENCE
        };
        if outcome.as_ref().is_err_and(|error| error.is_final() || is_overdue(error)) {
            // Whatever waits on the device is better told than left waiting.
            self.fail_device(&record).await?;
        }
        outcome
    }

    pub(super) async fn fail_device(&self, record: &VolumeRecord) -> Result<(), VolumeError> {
        Ok(larder_export::remove(&self.spec(record, false)).await?)
    }

    fn forget_lines(&self, name: &VolumeName) {
        let prefix = lines_prefix(name);
        self.node.pool.forget(|lines| lines.starts_with(&prefix));
    }

    async fn reopen(&self, record: &VolumeRecord) -> Result<Rc<dyn Origin>, VolumeError> {
        let address = record.origin.parse()?;
        match larder_origin::open(&address, record.lease.as_deref()).await {
            // The log still has the batch whose sync failed. Writes that went past the log may be gone.
            Err(OriginError::SyncFailed { consent, .. }) if self.disk_log_may_be_dirty(record).await => {
                self.fail_device(record).await?;
                self.forget_lines(&record.name);
                Ok(larder_origin::open(&address, Some(&consent)).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    async fn resume_origin(
        &self,
        mut record: VolumeRecord,
        origin: &Rc<dyn Origin>,
    ) -> Result<Rc<Served>, VolumeError> {
        let found = found(&**origin);
        if found.identity != record.identity {
            return Err(VolumeError::Replaced);
        }
        let (is_nbd, size_before) = (matches!(record.origin.parse(), Ok(Address::Nbd(_))), record.size);
        // An origin may have grown meanwhile. But an export's size is all that tells it from another at the same URI.
        let is_other_size = found.size < size_before || (found.size > size_before && is_nbd);
        let stamps = record.stamp_at_stop.take().map(|before| (before, found.stamp.clone().unwrap_or_default()));
        let changed = is_other_size || stamps.as_ref().is_some_and(|(before, now)| before != now);
        let was_written = is_other_size || stamps.as_ref().is_some_and(|(before, now)| !same_contents(before, now));
        if was_written && self.may_be_dirty(&record).await {
            let reason = "the origin changed while the engine was stopped".to_owned();
            return Err(VolumeError::Lost { reason, is_final: true });
        }
        // A filesystem must not go on over a disk that has changed under it.
        if was_written || record.address.is_none() {
            self.fail_device(&record).await?;
        }
        let known = match self.acquaintance(&found.identity).await? {
            Acquaintance::Known(known) if !changed => known,
            _ => {
                tracing::warn!(volume = %record.name, "the origin may have changed while the engine was stopped, so it starts cold");
                self.forget_lines(&record.name);
                let blank = OriginRecord::blank(&record.name, &found, &files::token()?);
                self.save_origin(&blank).await?;
                blank
            }
        };
        record.size = found.size;
        if stamps.is_some() || found.size != size_before {
            self.save_volume(&record).await?;
        }
        // A server that restarted too has lost what was not flushed, and the lines would hide that until evicted.
        if is_nbd && self.node.pool.ended_unflushed(&known.lines) {
            self.node.pool.forget(|lines| lines == known.lines);
        }
        let cached = self.clean_lines(&record, origin, &known, None).await?;
        self.serve(record, known, origin, cached).await
    }
}
