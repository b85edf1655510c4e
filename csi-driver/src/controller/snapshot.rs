//! Taking snapshots.

use larder_crds::{CachedSnapshot, CachedSnapshotSpec, CachedVolume, Lifecycle};
use prost_types::Timestamp;

use super::Controller;
use crate::class::refuse_others;
use crate::error::{Error, Result};
use crate::id::Id;
use crate::proto::csi;
use crate::records::Record;

impl Controller {
    pub(super) async fn take_snapshot(&self, request: csi::CreateSnapshotRequest) -> Result<csi::Snapshot> {
        let id = Id::for_name(&request.name)?;
        let source = CachedVolume::id("source_volume_id", &request.source_volume_id)?;
        refuse_others(&request.parameters, &[], "a VolumeSnapshotClass takes none")?;
        match self.snapshots.get(&id).await? {
            Some(found) if found.spec.volume != source.as_str() => return Err(Error::Exists(id)),
            Some(_) => {}
            None => self.order_snapshot(&id, &source).await?,
        }
        let spec = self.made(&self.snapshots, &id, |node, problem| Error::NotCopied { node, problem }).await?.spec;
        Ok(csi::Snapshot {
            size_bytes: spec.size_bytes,
            snapshot_id: id.to_string(),
            source_volume_id: spec.volume,
            creation_time: spec.taken_at.map(|time| Timestamp { seconds: time.0.as_second(), nanos: 0 }),
            ready_to_use: true,
        })
    }

    async fn order_snapshot(&self, id: &Id, source: &Id) -> Result<()> {
        let volume = self.volumes.ready(source).await?;
        let spec = CachedSnapshotSpec {
            origin: volume.spec.origin.clone(),
            volume: source.to_string(),
            size_bytes: volume.spec.capacity_bytes,
            state: Lifecycle::Creating,
            taken_at: None,
        };
        let snapshot = CachedSnapshot::new(id.as_str(), spec);
        let node = self.only_node_for(&snapshot).await?;
        self.snapshots.create(id, snapshot, node.as_deref().unwrap_or(volume.node())).await
    }
}
