//! Making, copying and deleting the volumes and snapshots of a directory.

use std::path::Path;
use std::time::{Duration, SystemTime};

use super::catalog::{Catalog, Claim};
use super::collect;
use super::format::{Layer, LayerId, Layout, Seed, SnapshotRecord, Token, VolumeId, VolumeRecord, data};
use crate::check_own_size;
use crate::error::{OriginError, Result};
use crate::lock::while_busy;
use crate::{Address, Name};

/// Long enough for a lock that is on its way out. A volume that is really attached stays so for longer than any wait.
const DETACH_WAIT: Duration = Duration::from_millis(250);

/// The volumes and snapshots under one directory.
///
/// Every call blocks, is safe beside other processes and nodes, and can be repeated after a crash at any step.
#[derive(Clone, Debug)]
pub struct Store {
    layout: Layout,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VolumeInfo {
    pub size: u64,
    /// No write has ever reached the volume or what it was copied from.
    pub blank: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub size: u64,
    pub created: SystemTime,
    /// The name of the volume that it was taken of, which may be gone.
    pub volume: String,
}

impl From<SnapshotRecord> for SnapshotInfo {
    fn from(record: SnapshotRecord) -> Self {
        Self { size: record.size, created: record.created, volume: record.volume }
    }
}

impl Store {
    /// Opens the store at `root`, and makes it if there is none.
    pub fn open(root: &Path) -> Result<Self> {
        if !root.is_absolute() || root.to_str().is_none() {
            let address = root.display().to_string();
            return Err(OriginError::BadAddress { address, fix: "give the directory as an absolute path in UTF-8" });
        }
        let layout = Layout::new(root);
        layout.create()?;
        Ok(Self { layout })
    }

    /// What [`open`](crate::open) takes to attach the volume.
    pub fn address(&self, volume: &str) -> Result<Address> {
        Ok(Address::Directory { root: self.layout.root().to_owned(), volume: volume.parse()? })
    }

    /// Makes a volume of zeroes. Like the other ways to make one, it succeeds if the volume exists with the same
    /// source and at least this size.
    pub fn create(&self, volume: &str, size: u64) -> Result<VolumeInfo> {
        self.create_over(volume, size, Seed::Blank, |_| Ok(None))
    }

    pub fn create_from_snapshot(&self, volume: &str, snapshot: &str, size: u64) -> Result<VolumeInfo> {
        let name = snapshot.parse()?;
        self.create_over(volume, size, Seed::Snapshot(snapshot.to_owned()), |catalog| {
            let snapshot: SnapshotRecord = catalog.get(&name)?;
            check_fits(size, snapshot.size).map(|()| snapshot.layer)
        })
    }

    /// Copies a volume that is not attached.
    pub fn clone_volume(&self, volume: &str, source: &str, size: u64) -> Result<VolumeInfo> {
        let name = source.parse()?;
        self.create_over(volume, size, Seed::Volume(source.to_owned()), |catalog| {
            let source: VolumeRecord = catalog.get(&name)?;
            check_fits(size, source.size)?;
            freeze_detached(catalog, &name, source)
        })
    }

    fn create_over(
        &self,
        volume: &str,
        size: u64,
        seed: Seed,
        parent: impl Fn(&Catalog) -> Result<Option<LayerId>>,
    ) -> Result<VolumeInfo> {
        let name = volume.parse()?;
        check_own_size(size)?;
        self.locked(|catalog| match catalog.find::<VolumeRecord>(&name)? {
            Some(found) if found.seed == seed && found.size >= size => self.describe(&found),
            Some(_) => Err(OriginError::Exists { what: format!("volume {name}") }),
            None => {
                let top = catalog.new_top(parent(catalog)?, size)?.layer.header.id;
                let (lease, stamp) = (Token::random()?, Token::random()?);
                let record = VolumeRecord { id: VolumeId::random()?, size, lease, stamp, top, seed: seed.clone() };
                catalog.put(&name, &record)?;
                self.describe(&record)
            }
        })
    }

    /// Takes a snapshot of a volume that is not attached. For one that is, see [`Origin`](crate::Origin::snapshot).
    pub fn snapshot(&self, volume: &str, snapshot: &str) -> Result<SnapshotInfo> {
        let (name, snapshot) = (volume.parse()?, snapshot.parse()?);
        self.locked(|catalog| {
            if let Some(taken) = catalog.taken(&snapshot, &name)? {
                return Ok(taken.into());
            }
            let volume: VolumeRecord = catalog.get(&name)?;
            let layer = freeze_detached(catalog, &name, volume.clone())?;
            catalog.name_snapshot(&snapshot, &name, &volume, layer).map(SnapshotInfo::from)
        })
    }

    /// Makes a volume that is not attached at least `size` bytes long.
    pub fn grow(&self, volume: &str, size: u64) -> Result<VolumeInfo> {
        let name = volume.parse()?;
        check_own_size(size)?;
        self.locked(|catalog| {
            let mut volume: VolumeRecord = catalog.get(&name)?;
            if volume.size < size {
                let claim = catalog.claim(&name, &volume)?;
                data::extend(&self.layout, claim.layer.header.data, size)?;
                volume.size = size;
                catalog.put(&name, &volume)?;
            }
            self.describe(&volume)
        })
    }

    /// Deletes a volume that is not attached, if there is one. [`collect`](Self::collect) gives its space back.
    pub fn delete_volume(&self, volume: &str) -> Result<()> {
        let name = volume.parse()?;
        self.locked(|catalog| {
            let claim = catalog.find(&name).and_then(|found| found.map(|it| catalog.claim(&name, &it)).transpose());
            match claim {
                // Deleting a damaged volume is how to be rid of it.
                Err(error) if !matches!(error, OriginError::Damaged { .. }) && !error.is_missing_file() => Err(error),
                _ => catalog.remove::<VolumeRecord>(&name),
            }
        })
    }

    /// Deletes a snapshot, if there is one. Its clones are not affected.
    pub fn delete_snapshot(&self, snapshot: &str) -> Result<()> {
        let name = snapshot.parse()?;
        self.locked(|catalog| catalog.remove::<SnapshotRecord>(&name))
    }

    pub fn volume_info(&self, volume: &str) -> Result<VolumeInfo> {
        let name = volume.parse()?;
        self.locked(|catalog| self.describe(&catalog.get(&name)?))
    }

    pub fn snapshot_info(&self, snapshot: &str) -> Result<SnapshotInfo> {
        let name = snapshot.parse()?;
        self.locked(|catalog| catalog.get::<SnapshotRecord>(&name).map(SnapshotInfo::from))
    }

    /// Gives back the space of whatever no volume or snapshot can see, and merges layers that only one child needs.
    ///
    /// It may copy data and take long, but holds up no other call and no I/O. If any record or header in the store
    /// is unreadable, it changes nothing.
    pub fn collect(&self) -> Result<()> {
        collect::run(&self.layout)
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    fn locked<T>(&self, action: impl Fn(&Catalog) -> Result<T>) -> Result<T> {
        while_busy(DETACH_WAIT, || action(&Catalog::lock(&self.layout)?))
    }

    fn describe(&self, volume: &VolumeRecord) -> Result<VolumeInfo> {
        let top = Layer::open(&self.layout, volume.top)?;
        let blank = top.header.parent.is_none() && top.header.is_empty() && !top.has_uncommitted()?;
        Ok(VolumeInfo { size: volume.size, blank })
    }
}

fn check_fits(size: u64, needed: u64) -> Result<()> {
    if size < needed { Err(OriginError::SmallerThanSource { size, needed }) } else { Ok(()) }
}

fn freeze_detached(catalog: &Catalog, name: &Name, mut volume: VolumeRecord) -> Result<Option<LayerId>> {
    let Claim { mut layer, files } = catalog.claim(name, &volume)?;
    if layer.has_lost_changes()? {
        // An engine on another node may be restarting. It must not carry on without writes that it acknowledged.
        volume.end_lease()?;
        catalog.put(name, &volume)?;
    }
    layer.recover(&catalog.layout, &files, drop)?;
    Ok(catalog.freeze(name, &volume, &layer)?.0)
}
