//! What making and deleting a volume or a snapshot means for its origin. Every step can be repeated.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use larder_crds::{CachedSnapshot, CachedVolume, Contents, Lifecycle, VolumeOrigin, VolumeSource};
use larder_origin::{OriginError, SnapshotInfo, Store, VolumeInfo};

use super::Plugin;
use crate::capacity::{signed, unsigned};
use crate::error::Result;
use crate::id::Id;
use crate::records::Record;

pub trait Errand: Record {
    /// What the record has to be told once the thing exists.
    type Made: Send + Sync;

    fn make(&self, plugin: &Plugin, id: &Id) -> impl Future<Output = Result<Self::Made>> + Send;
    fn complete(&mut self, made: &Self::Made);
    fn exists(&self, plugin: &Plugin, id: &Id) -> impl Future<Output = bool> + Send;
    fn erase(&self, plugin: &Plugin, id: &Id) -> impl Future<Output = Result<()>> + Send;
}

impl Errand for CachedVolume {
    type Made = VolumeInfo;

    async fn make(&self, plugin: &Plugin, id: &Id) -> Result<VolumeInfo> {
        let (origin, size) = (&self.spec.origin, unsigned(self.spec.capacity_bytes));
        let restore = |snapshot: String| {
            plugin.in_store(origin, id, move |store, name| store.create_from_snapshot(name, &snapshot, size))
        };
        match &self.spec.source {
            None => plugin.in_store(origin, id, move |store, name| store.create(name, size)).await,
            Some(VolumeSource::Snapshot(snapshot)) => restore(snapshot.clone()).await,
            Some(VolumeSource::GoldenImage(image)) => {
                let image = image.clone();
                plugin.in_store(origin, id, move |store, name| store.create_from_image(name, &image, size)).await
            }
            Some(VolumeSource::Volume(source)) => {
                let cloned = async {
                    if !self.exists(plugin, id).await {
                        plugin.cut(origin, source, id.clone_snapshot()).await?;
                        restore(id.clone_snapshot()).await?;
                    }
                    plugin.in_store(origin, id, Store::volume_info).await
                };
                let cloned = cloned.await;
                plugin.erase_snapshot(origin, id.clone_snapshot()).await?;
                cloned
            }
        }
    }

    fn complete(&mut self, made: &VolumeInfo) {
        self.spec.state = Lifecycle::Ready;
        // A copy of a volume that was never written needs a filesystem just as its source does.
        if made.blank {
            self.spec.contents = Contents::Blank;
        }
    }

    async fn exists(&self, plugin: &Plugin, id: &Id) -> bool {
        plugin.in_store(&self.spec.origin, id, Store::volume_info).await.is_ok()
    }

    async fn erase(&self, plugin: &Plugin, id: &Id) -> Result<()> {
        plugin.in_store(&self.spec.origin, id, Store::delete_volume).await?;
        plugin.erase_snapshot(&self.spec.origin, id.clone_snapshot()).await
    }
}

impl Errand for CachedSnapshot {
    type Made = SnapshotInfo;

    async fn make(&self, plugin: &Plugin, id: &Id) -> Result<SnapshotInfo> {
        plugin.cut(&self.spec.origin, &self.spec.volume, id.to_string()).await
    }

    fn complete(&mut self, made: &SnapshotInfo) {
        self.spec.state = Lifecycle::Ready;
        self.spec.size_bytes = signed(made.size);
        self.spec.taken_at = Timestamp::try_from(made.created).ok().map(Time);
    }

    async fn exists(&self, plugin: &Plugin, id: &Id) -> bool {
        plugin.in_store(&self.spec.origin, id, Store::snapshot_info).await.is_ok()
    }

    async fn erase(&self, plugin: &Plugin, id: &Id) -> Result<()> {
        plugin.erase_snapshot(&self.spec.origin, id.to_string()).await
    }
}

impl Plugin {
    async fn erase_snapshot(&self, origin: &VolumeOrigin, snapshot: String) -> Result<()> {
        self.in_store(origin, &snapshot, Store::delete_snapshot).await?;
        self.stores.collect_soon();
        Ok(())
    }

    pub(super) async fn in_store<T: Send + 'static>(
        &self,
        origin: &VolumeOrigin,
        name: &impl ToString,
        work: impl FnOnce(&Store, &str) -> Result<T, OriginError> + Send + 'static,
    ) -> Result<T> {
        let name = name.to_string();
        self.stores.with(origin, move |store| work(store, &name)).await
    }
}
