//! What a node does differently for each kind of origin. Each kind is one module, and is chosen only here.

mod backed;
mod directory;
pub mod lender;

use larder_control::Attached;
use larder_crds::{CachedVolume, VolumeOrigin};

use super::Plugin;
use super::engines::Engine;
use super::making::Errand;
use crate::error::Result;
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
        VolumeOrigin::Directory(_) => true,
        VolumeOrigin::StorageClass(_) => false,
    }
}

impl Plugin {
    /// Has the engine serve a volume that this node has just taken.
    pub(super) async fn attach(
        &self,
        id: &Id,
        volume: &CachedVolume,
        engine: &Engine,
    ) -> Result<(Attached, Emptiness)> {
        match &volume.spec.origin {
            VolumeOrigin::Directory(_) => directory::attach(self, id, volume, engine).await,
            VolumeOrigin::StorageClass(origin) => backed::attach(self, id, volume, origin, engine).await,
        }
    }

    /// Lets go of the origin of a volume that has been detached. The answer edits its record for the next owner.
    pub(super) async fn leave(&self, id: &Id, held: &CachedVolume) -> Result<impl Fn(&mut CachedVolume) + use<>> {
        let written = match &held.spec.origin {
            VolumeOrigin::Directory(_) => None,
            VolumeOrigin::StorageClass(origin) => backed::leave(self, id, held, origin).await?,
        };
        Ok(move |volume: &mut CachedVolume| {
            if written.is_some() {
                backed::set_written(volume, written.clone());
            }
        })
    }

    /// Does this node's part in making or deleting something.
    pub(super) async fn run_errand<R: Errand>(&self, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
        match record.origin() {
            VolumeOrigin::Directory(_) => super::errands::make_or_delete(self, records, id, record).await,
            VolumeOrigin::StorageClass(_) => backed::flush_source(self, records, id, record).await,
        }
    }
}
