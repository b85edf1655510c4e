//! Changes to which names lead to which layers, made under the store's lock.
//!
//! Files are durable before the record that points at them is written. So a crash leaves either the whole change, or
//! files that nothing names, which are collected.

use std::fs::File;
use std::time::SystemTime;

use super::format::{
    DataId, Folder, Header, Layer, LayerId, LayerMap, Layout, Record, SnapshotRecord, VolumeRecord, data,
};
use crate::Name;
use crate::error::{OriginError, Result};

pub struct Catalog {
    pub layout: Layout,
    _lock: File,
}

/// A volume's top layer, with its data files locked.
pub struct Claim {
    pub layer: Layer,
    pub files: Vec<File>,
}

impl Catalog {
    pub fn lock(layout: &Layout) -> Result<Self> {
        let catalog = Self { _lock: layout.lock("lock")?, layout: layout.clone() };
        layout.revalidate()?;
        // The last holder may have died between a rename and its sync. Nothing may be built on that, or reported as
        // done, while a power cut could undo it.
        [Folder::Volumes, Folder::Snapshots, Folder::Layers].into_iter().try_for_each(|folder| layout.sync(folder))?;
        Ok(catalog)
    }

    pub fn find<R: Record>(&self, name: &Name) -> Result<Option<R>> {
        R::read(&self.layout, name)
    }

    pub fn get<R: Record>(&self, name: &Name) -> Result<R> {
        self.find(name)?.ok_or_else(|| OriginError::NotFound { what: format!("{} {name}", R::NOUN) })
    }

    pub fn put(&self, name: &Name, record: &impl Record) -> Result<()> {
        record.write(&self.layout, name)
    }

    pub fn remove<R: Record>(&self, name: &Name) -> Result<()> {
        self.layout.remove(R::FOLDER, name)?;
        self.layout.sync(R::FOLDER)
    }

    /// Fails with [`OriginError::Busy`] if the volume is attached.
    pub fn claim(&self, name: &Name, volume: &VolumeRecord) -> Result<Claim> {
        let id = Layer::open(&self.layout, volume.top)?.header.data;
        let files = data::open(&self.layout, id)?;
        data::lock(&self.layout, id, &files).map_err(|error| match error {
            OriginError::Busy { .. } => OriginError::Busy { what: format!("volume {name}") },
            other => other,
        })?;
        // Until the lock was free, its owner could still commit or replace the layer's file.
        self.layout.revalidate()?;
        Ok(Claim { layer: Layer::open(&self.layout, volume.top)?, files })
    }

    pub fn new_top(&self, parent: Option<LayerId>, size: u64) -> Result<Claim> {
        let id = DataId::random()?;
        let files = data::extend(&self.layout, id, size)?;
        data::lock(&self.layout, id, &files)?;
        let draft = Layer::draft(&self.layout, Header::new(parent, id)?, &LayerMap::default())?;
        Ok(Claim { layer: draft.install(&self.layout)?, files })
    }

    /// Returns a frozen layer that shows what the volume does, and its new top if it needed one. The caller has
    /// claimed and committed `top`.
    ///
    /// An empty top stays, so the copies of an unchanged volume share one parent, and a repeat adds no layer.
    pub fn freeze(&self, name: &Name, volume: &VolumeRecord, top: &Layer) -> Result<(Option<LayerId>, Option<Claim>)> {
        if top.header.is_empty() {
            return Ok((top.header.parent, None));
        }
        let new = self.new_top(Some(volume.top), volume.size)?;
        top.clone().seal()?;
        self.put(name, &VolumeRecord { top: new.layer.header.id, ..volume.clone() })?;
        Ok((Some(volume.top), Some(new)))
    }

    /// The snapshot, if it has been taken already. It is an error if that was of another volume.
    pub fn taken(&self, snapshot: &Name, name: &Name) -> Result<Option<SnapshotRecord>> {
        let Some(taken) = self.find::<SnapshotRecord>(snapshot)? else { return Ok(None) };
        let volume = self.find::<VolumeRecord>(name)?;
        if taken.volume != name.as_str() || volume.is_some_and(|volume| volume.id != taken.volume_id) {
            return Err(OriginError::Exists { what: format!("snapshot {snapshot}") });
        }
        Ok(Some(taken))
    }

    pub fn name_snapshot(
        &self,
        snapshot: &Name,
        name: &Name,
        volume: &VolumeRecord,
        layer: Option<LayerId>,
    ) -> Result<SnapshotRecord> {
        let (size, created) = (volume.size, SystemTime::now());
        let record = SnapshotRecord { layer, size, created, volume: name.to_string(), volume_id: volume.id };
        self.put(snapshot, &record).map(|()| record)
    }
}
