//! Taking a snapshot of a volume in whatever state it is: in use, still destaging, or on no node.

use std::time::Duration;

use larder_crds::names::UNCACHED_POOL;
use larder_crds::{CachedVolume, Contents, VolumeOrigin};
use larder_origin::{ErrorKind, SnapshotInfo};

use super::detach::is_forgotten;
use super::engines::Engine;
use super::freezer::Frozen;
use super::locks::Held;
use super::origins::depot::Snapshot;
use super::stage::Staging;
use super::{Plugin, blocking};
use crate::error::{Error, Result};
use crate::id::Id;
use crate::loss::{Cause, Stranded};
use crate::records::Record;

/// A backlog that takes longer than this is destaged while the filesystem still runs.
const SHORT_BACKLOG: Duration = Duration::from_secs(1);

/// A writer that outruns the origin would never let the backlog get short.
const BULK_PASSES: usize = 3;

impl Plugin {
    /// Takes a snapshot that holds all that was written to the volume before the call, unless it exists already.
    pub(super) async fn cut(&self, origin: &VolumeOrigin, snapshot: Snapshot) -> Result<SnapshotInfo> {
        let sought = snapshot.clone();
        match self.in_depot(origin, move |depot| depot.describe(&sought)).await {
            Err(Error::Origin(error)) if error.kind() == ErrorKind::NotFound => {}
            result => return result,
        }
        let source = CachedVolume::id("the source", &snapshot.volume)?;
        let held = self.settle(&source, Some(&snapshot.name)).await?;
        if held.is_some() {
            let is_free = async { self.orphans.free(&source, self.volumes.ready(&source).await?).await.map(drop) };
            self.fence(&source, origin, async { is_free.await.map_err(|_| Error::Busy(source.clone())) }).await?;
        }
        // If the engine has taken the snapshot, this only describes it.
        self.in_depot(origin, move |depot| depot.cut(&snapshot)).await
    }

    /// Gets all that was written before the call to the origin. An engine that has the volume also takes `snapshot`.
    ///
    /// The answer keeps a volume that this node does not have from being staged here.
    pub(super) async fn settle(&self, source: &Id, snapshot: Option<&str>) -> Result<Option<Held>> {
        self.destage_bulk(source).await?;
        let held = self.locks.hold(source).await?;
        let volume = self.volumes.ready(source).await?;
        if matches!(volume.spec.contents, Contents::Formatting | Contents::Resizing) {
            // A copy would not know that it needs repair.
            return Err(Error::SourceDown("making or growing its filesystem was interrupted".into()));
        }
        let waiting = |error| match error {
            // Only that node can flush it. The controller will hand it the errand.
            Error::OwnedElsewhere(_) | Error::LeavingElsewhere(_) => Error::Busy(source.clone()),
            Error::Stranded(stranded) => Error::SourceStranded(stranded),
            error => error,
        };
        match self.holding(&volume) {
            Some(_) => self.cut_in_engine(source, &volume, snapshot, held).await.map(|()| None).map_err(waiting),
            None => self.orphans.free(source, volume).await.map(|_| Some(held)).map_err(waiting),
        }
    }

    /// This may take minutes, so the volume is not locked, and may be unstaged meanwhile.
    async fn destage_bulk(&self, id: &Id) -> Result<()> {
        let volume = self.volumes.ready(id).await?;
        let Some(owner) = self.holding(&volume).filter(|owner| owner.may_be_dirty) else { return Ok(()) };
        let engine = self.engines.of(&owner.pool)?;
        for pass in 0..BULK_PASSES {
            let Some(served) = engine.volume(id).await?.filter(|served| served.fault.is_none()) else { break };
            if let Some(error) = served.backlog.destage_error {
                return Err(Error::Destaging(error));
            }
            if pass == 0 {
                let (_held, staging) = (self.locks.hold(id).await?, Staging(owner.staging_path.clone().into()));
                blocking(move || staging.sync()).await?;
            } else if served.backlog.flush_seconds < SHORT_BACKLOG.as_secs_f64() {
                break;
            }
            engine.flush(id).await?;
        }
        Ok(())
    }

    /// Does nothing if the volume is not attached and the origin has all of it.
    async fn cut_in_engine(&self, id: &Id, volume: &CachedVolume, snapshot: Option<&str>, held: Held) -> Result<()> {
        let Some(owner) = self.holding(volume) else { return Ok(()) };
        let engine = self.engines.of(&owner.pool)?;
        let stranded = |cause| Err(Error::Stranded(Box::new(Stranded::new(volume, owner, cause))));
        match engine.volume(id).await?.map(|served| (served.fault, served.data_lost)) {
            None if is_forgotten(id, volume, &engine) => return stranded(Cause::Forgotten),
            None => return Ok(()),
            Some((Some(fault), true)) => return stranded(Cause::Unrecoverable(fault)),
            Some((Some(fault), false)) => return Err(Error::SourceDown(fault)),
            Some((None, _)) => {}
        }
        let staging = Staging(owner.staging_path.clone().into());
        let syncing = staging.clone();
        blocking(move || syncing.sync()).await?;
        let Some(snapshot) = snapshot else {
            drop(held);
            return engine.flush(id).await;
        };
        if owner.may_be_dirty && self.cut_frozen(id, &engine, staging, snapshot).await? {
            return Ok(());
        }
        // A long wait must not keep pods from coming and going.
        drop(held);
        engine.snapshot(id, snapshot.into()).await
    }

    /// Says whether it got the snapshot. The freeze only keeps the backlog from growing, so a cut can do without.
    async fn cut_frozen(&self, id: &Id, engine: &Engine, staging: Staging, snapshot: &str) -> Result<bool> {
        let frozen = match self.freeze(staging).await {
            Ok(Some(frozen)) => frozen,
            Ok(None) => return Ok(false),
            Err(error) => {
                tracing::warn!(%id, "taking the snapshot without a freeze: {error}");
                return Ok(false);
            }
        };
        let cut = engine.snapshot_once(id, snapshot.into()).await;
        blocking(move || frozen.thaw()).await?;
        Ok(cut.is_ok())
    }

    async fn freeze(&self, staging: Staging) -> Result<Option<Frozen>> {
        let watchdog = self.engines.of(UNCACHED_POOL)?;
        watchdog.stats().await?;
        blocking(move || watchdog.freezer().freeze(&staging.0)).await
    }

    pub(super) fn thaw_leftovers(&self) {
        for frozen in self.engines.of(UNCACHED_POOL).iter().flat_map(|watchdog| watchdog.freezer().leftovers()) {
            // Not awaited: a thaw waits for the volume's engine, which may be waiting for this process's keeper.
            tokio::task::spawn_blocking(|| frozen.thaw().inspect_err(|error| tracing::warn!("{error}")));
        }
    }
}
