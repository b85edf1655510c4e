//! Taking snapshots.

use larder_crds::{CachedSnapshot, CachedSnapshotSpec, CachedVolume, Lifecycle, VolumeOrigin};
use prost_types::Timestamp;

use super::Controller;
use crate::class::refuse_others;
use crate::error::{Error, RequestError, Result};
use crate::id::Id;
use crate::proto::csi;
use crate::records::Record;

impl Controller {
    pub(super) async fn take_snapshot(&self, request: csi::CreateSnapshotRequest) -> Result<csi::Snapshot> {
        let id = Id::for_name(&request.name)?;
        let source = CachedVolume::id("source_volume_id", &request.source_volume_id)?;
        refuse_others(&request.parameters, &[], "a VolumeSnapshotClass takes none")?;
        let mut spec = match self.snapshots.get(&id).await? {
            Some(found) if found.spec.volume != source.as_str() => return Err(Error::Exists(id)),
            Some(found) => found.spec,
            None => self.order_snapshot(&id, &source).await?,
        };
        // A backing driver may take hours over a snapshot that it has cut. The sidecar asks again until it is ready.
        if spec.state != Lifecycle::Creating || spec.taken_at.is_none() {
            let failure = |node, problem| match spec.origin {
                VolumeOrigin::Directory(_) | VolumeOrigin::Rbd(_) => Error::NotCopied { node, problem },
                VolumeOrigin::StorageClass(_) => RequestError::Backing(problem).into(),
            };
            spec = self.made(&self.snapshots, &id, failure).await?.spec;
        }
        Ok(csi::Snapshot {
            size_bytes: spec.size_bytes,
            snapshot_id: id.to_string(),
            source_volume_id: spec.volume,
            creation_time: spec.taken_at.map(|time| Timestamp { seconds: time.0.as_second(), nanos: 0 }),
            ready_to_use: spec.state == Lifecycle::Ready,
        })
    }

    async fn order_snapshot(&self, id: &Id, source: &Id) -> Result<CachedSnapshotSpec> {
        let volume = self.volumes.ready(source).await?;
        let origin = match &volume.spec.origin {
            VolumeOrigin::Directory(_) | VolumeOrigin::Rbd(_) => volume.spec.origin.clone(),
            VolumeOrigin::StorageClass(of) => {
                VolumeOrigin::StorageClass(self.backed.snapshot_origin(source, &volume, of).await?.into())
            }
        };
        let spec = CachedSnapshotSpec {
            origin,
            volume: source.to_string(),
            size_bytes: volume.spec.capacity_bytes,
            state: Lifecycle::Creating,
            taken_at: None,
        };
        let snapshot = CachedSnapshot::new(id.as_str(), spec.clone());
        let node = self.only_node_for(&snapshot).await?;
        self.snapshots.create(id, snapshot, node.as_deref().unwrap_or(volume.node())).await.map(|()| spec)
    }
}
