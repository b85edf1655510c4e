//! How large and how full a mounted volume is, and growing it.

use std::path::{Path, PathBuf};

use super::stage::Staging;
use super::{Plugin, blocking};
use crate::capacity::{Capacity, signed, unsigned};
use crate::error::{Error, Result};
use crate::host::mount::{self, Mounted};
use crate::host::{Filesystem, device};
use crate::id::Id;
use crate::proto::csi::VolumeUsage;
use crate::proto::csi::volume_usage::Unit;

pub fn measure(path: &Path) -> Result<Vec<VolumeUsage>> {
    let entry = |unit: Unit, total: u64, free: u64, available: u64| VolumeUsage {
        total: signed(total),
        used: signed(total.saturating_sub(free)),
        available: signed(available),
        unit: unit.into(),
    };
    if let Mounted::Device(_) = mounted(path)? {
        let size = device::size(path)?;
        return Ok(vec![entry(Unit::Bytes, size, size, 0)]);
    }
    let usage = mount::usage(path)?;
    let bytes = |blocks: u64| blocks.saturating_mul(usage.f_frsize);
    Ok(vec![
        entry(Unit::Bytes, bytes(usage.f_blocks), bytes(usage.f_bfree), bytes(usage.f_bavail)),
        entry(Unit::Inodes, usage.f_files, usage.f_ffree, usage.f_ffree),
    ])
}

fn mounted(path: &Path) -> Result<Mounted> {
    mount::at(path)?.ok_or_else(|| Error::NotMounted(path.into()))
}

impl Plugin {
    /// Grows the origin, the device and the filesystem of a staged volume, and gives its size.
    pub(super) async fn expand(&self, id: &Id, path: PathBuf, capacity: Capacity) -> Result<i64> {
        let volume = self.volumes.enlarge(id, capacity).await?;
        let owner = self.holding(&volume).ok_or_else(|| Error::NotMounted(path.clone()))?;
        let staging = Staging(owner.staging_path.clone().into());
        let mounted = staging.mounted().await?.ok_or(Error::NotMounted(path))?;
        let grown = self.engines.of(&owner.pool)?.grow(id, unsigned(volume.spec.capacity_bytes)).await?;
        let device = PathBuf::from(grown.address);
        blocking(move || match mounted {
            Mounted::Device(_) => Ok(device::resize_views(&device)?),
            _ => Filesystem::mounted_at(&staging.0)?.grow_mounted(&device, &staging.0).map_err(Error::GrowsLater),
        })
        .await?;
        Ok(signed(grown.size))
    }
}
