//! What a node does differently for each kind of origin. Each kind is one module, and is chosen only here.

mod backed;
pub mod credentials;
pub mod depot;
mod directory;
pub mod lender;
mod rbd;

use larder_control::Attached;
use larder_crds::{CachedVolume, VolumeOrigin};

use self::depot::{Depot, Outcome};
use super::Plugin;
use super::making::Errand;
use super::ownership::Taken;
use crate::capacity::unsigned;
use crate::error::{RequestError, Result};
use crate::id::Id;
use crate::records::Records;

/// An origin's word on whether anything has been written to a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emptiness {
    Zeroes,
    Written,
    Unknown,
}

/// Whether the origin itself refuses an old owner's writes once another has had the volume.
pub fn fences(origin: &VolumeOrigin) -> bool {
    match origin {
        VolumeOrigin::Directory(_) | VolumeOrigin::Rbd(_) => true,
        VolumeOrigin::StorageClass(_) => false,
    }
}

impl Plugin {
    /// Has the engine serve a volume that this node has just taken.
    pub(super) async fn attach(&self, id: &Id, taken: &Taken) -> Result<(Attached, Emptiness)> {
        match &taken.volume.spec.origin {
            VolumeOrigin::Directory(origin) => directory::attach(self, id, taken, origin).await,
            VolumeOrigin::Rbd(origin) => rbd::attach(self, id, taken, origin).await,
            VolumeOrigin::StorageClass(origin) => backed::attach(self, id, taken, origin).await,
        }
    }

    /// Lets go of the origin of a volume that has been detached. The answer edits its record for the next owner.
    pub(super) async fn leave(&self, id: &Id, held: &CachedVolume) -> Result<impl Fn(&mut CachedVolume) + use<>> {
        let written = match &held.spec.origin {
            VolumeOrigin::Directory(_) | VolumeOrigin::Rbd(_) => None,
            VolumeOrigin::StorageClass(origin) => backed::leave(self, id, held, origin).await?,
        };
        Ok(move |volume: &mut CachedVolume| {
            if written.is_some() {
                backed::set_written(volume, written.clone());
            }
        })
    }

    /// Renews what an engine needs to open a volume, for one that it fails to open.
    pub(super) async fn renew_access(&self, id: &Id, origin: &VolumeOrigin) -> Result<()> {
        match origin {
            VolumeOrigin::Rbd(origin) => rbd::leave_credentials(self, id, origin).await.map(drop),
            VolumeOrigin::Directory(_) | VolumeOrigin::StorageClass(_) => Ok(()),
        }
    }

    /// Takes a volume from an engine whose lock has outlived its right to it, if `permission` then succeeds.
    pub(super) async fn fence(
        &self,
        id: &Id,
        origin: &VolumeOrigin,
        permission: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        match origin {
            VolumeOrigin::Rbd(origin) => rbd::fence(self, id, origin, permission).await,
            VolumeOrigin::Directory(_) | VolumeOrigin::StorageClass(_) => Ok(()),
        }
    }

    pub(super) async fn in_depot<T: Send + 'static>(
        &self,
        origin: &VolumeOrigin,
        work: impl FnOnce(&dyn Depot) -> Outcome<T> + Send + 'static,
    ) -> Result<T> {
        match origin {
            VolumeOrigin::Directory(origin) => self.stores.with(origin, |store| work(store)).await,
            VolumeOrigin::Rbd(origin) => rbd::with_images(self, origin, |images| work(images)).await,
            VolumeOrigin::StorageClass(_) => Err(RequestError::ForeignSource.into()),
        }
    }

    /// Does this node's part in making or deleting something.
    pub(super) async fn run_errand<R: Errand>(&self, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
        match record.origin() {
            VolumeOrigin::Directory(_) | VolumeOrigin::Rbd(_) => {
                super::errands::make_or_delete(self, records, id, record).await
            }
            VolumeOrigin::StorageClass(_) => backed::flush_source(self, records, id, record).await,
        }
    }
}

/// For an origin that the engine grows. Its size may have been raised while no node had it.
async fn attach_and_grow(id: &Id, taken: &Taken, address: String) -> Result<Attached> {
    let Taken { volume, engine, .. } = taken;
    let (attached, capacity) = (engine.attach(taken.request(id, address)).await?, unsigned(volume.spec.capacity_bytes));
    if attached.size < capacity { engine.grow(id, capacity).await } else { Ok(attached) }
}
