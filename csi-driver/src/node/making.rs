//! What making and deleting a volume or a snapshot means for its origin. Every step can be repeated.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use larder_crds::{CachedSnapshot, CachedVolume, Contents, Lifecycle, VolumeOrigin, VolumeSource};
use larder_origin::SnapshotInfo;

use super::Plugin;
use super::origins::depot::Snapshot;
use crate::capacity::{signed, unsigned};
use crate::error::{Error, Result};
use crate::id::Id;
use crate::records::{Record, Records};

pub trait Errand: Record {
    /// What the record has to be told once the thing exists.
    type Made: Send + Sync;

    fn make(&self, plugin: &Plugin, id: &Id) -> impl Future<Output = Result<Self::Made>> + Send;
    fn complete(&mut self, made: &Self::Made);
    fn exists(&self, plugin: &Plugin, id: &Id) -> impl Future<Output = bool> + Send;
    fn erase(&self, plugin: &Plugin, id: &Id) -> impl Future<Output = Result<()>> + Send;
}

pub struct NewVolume {
    is_blank: bool,
}

impl Errand for CachedVolume {
    type Made = NewVolume;

    async fn make(&self, plugin: &Plugin, id: &Id) -> Result<NewVolume> {
        let made = async {
            // A clone that exists must not be cut again.
            if self.cut_from().is_none() || !self.exists(plugin, id).await {
                plugin.start_volume(self, id).await?;
            }
            plugin.inspect(self, id).await
        };
        let made = made.await;
        plugin.erase_passing_snapshot(self, id).await?;
        made
    }

    fn complete(&mut self, made: &NewVolume) {
        self.spec.state = Lifecycle::Ready;
        // A copy of a volume that was never written needs a filesystem just as its source does.
        if made.is_blank {
            self.spec.contents = Contents::Blank;
        }
    }

    async fn exists(&self, plugin: &Plugin, id: &Id) -> bool {
        plugin.inspect(self, id).await.is_ok()
    }

    async fn erase(&self, plugin: &Plugin, id: &Id) -> Result<()> {
        let is_condemned = async {
            match plugin.volumes.get(id).await? {
                Some(now) if now.spec.state != Lifecycle::Deleting => Err(Error::Busy(id.clone())),
                _ => Ok(()),
            }
        };
        plugin.fence(id, &self.spec.origin, is_condemned).await?;
        let name = id.to_string();
        plugin.in_depot(&self.spec.origin, move |depot| depot.delete_volume(&name)).await?;
        plugin.stores.collect_soon();
        plugin.erase_passing_snapshot(self, id).await
    }
}

impl Errand for CachedSnapshot {
    type Made = SnapshotInfo;

    async fn make(&self, plugin: &Plugin, id: &Id) -> Result<SnapshotInfo> {
        plugin.cut(&self.spec.origin, snapshot_of(self, id)).await
    }

    fn complete(&mut self, made: &SnapshotInfo) {
        self.spec.state = Lifecycle::Ready;
        self.spec.size_bytes = signed(made.size);
        self.spec.taken_at = Timestamp::try_from(made.created).ok().map(Time);
    }

    async fn exists(&self, plugin: &Plugin, id: &Id) -> bool {
        let snapshot = snapshot_of(self, id);
        plugin.in_depot(&self.spec.origin, move |depot| depot.describe(&snapshot)).await.is_ok()
    }

    async fn erase(&self, plugin: &Plugin, id: &Id) -> Result<()> {
        plugin.erase_snapshot(&self.spec.origin, snapshot_of(self, id)).await
    }
}

fn snapshot_of(record: &CachedSnapshot, id: &Id) -> Snapshot {
    Snapshot { volume: record.spec.volume.clone(), name: id.to_string() }
}

/// The snapshot through which a volume is cloned from `source`.
fn passing_snapshot(source: &str, id: &Id) -> Snapshot {
    Snapshot { volume: source.into(), name: id.clone_snapshot() }
}

impl Plugin {
    async fn start_volume(&self, volume: &CachedVolume, id: &Id) -> Result<()> {
        let (origin, name, size) = (&volume.spec.origin, id.to_string(), unsigned(volume.spec.capacity_bytes));
        let snapshot = match volume.spec.source.clone() {
            None => return self.in_depot(origin, move |depot| depot.create(&name, size)).await,
            Some(VolumeSource::GoldenImage(image)) => {
                return self.in_depot(origin, move |depot| depot.create_from_golden(&name, &image, size)).await;
            }
            Some(VolumeSource::Snapshot(source)) => {
                let source = CachedSnapshot::id("the source", &source)?;
                let record = Records::<CachedSnapshot>::new(&self.client).get(&source).await?;
                match record {
                    Some(record) => snapshot_of(&record, &source),
                    None if volume.exists(self, id).await => return Ok(()),
                    None => return Err(CachedSnapshot::missing(source.as_str())),
                }
            }
            Some(VolumeSource::Volume(source)) => {
                self.cut(origin, passing_snapshot(&source, id)).await?;
                passing_snapshot(&source, id)
            }
        };
        self.in_depot(origin, move |depot| depot.restore(&name, &snapshot, size)).await
    }

    async fn inspect(&self, volume: &CachedVolume, id: &Id) -> Result<NewVolume> {
        let name = id.to_string();
        Ok(NewVolume { is_blank: self.in_depot(&volume.spec.origin, move |depot| depot.is_blank(&name)).await? })
    }

    async fn erase_passing_snapshot(&self, volume: &CachedVolume, id: &Id) -> Result<()> {
        let Some(source) = volume.cut_from() else { return Ok(()) };
        self.erase_snapshot(&volume.spec.origin, passing_snapshot(source, id)).await
    }

    async fn erase_snapshot(&self, origin: &VolumeOrigin, snapshot: Snapshot) -> Result<()> {
        self.in_depot(origin, move |depot| depot.delete_snapshot(&snapshot)).await?;
        self.stores.collect_soon();
        Ok(())
    }
}
