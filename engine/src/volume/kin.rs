//! The map of written regions: starting it, going on with it, and handing it to another engine.

use std::rc::Rc;

use larder_cache::TrackedClone;
use larder_control::{VolumeName, Written};
use larder_io::{Disk, FileDisk};

use super::parent_name;
use crate::error::{Context, VolumeError};
use crate::state::{Acquaintance, Kinship, OriginRecord, files};
use crate::worker::Worker;

impl Worker {
    async fn map_disk(&self, identity: &str, kinship: &Kinship) -> Result<Rc<FileDisk>, VolumeError> {
        let (path, size) = (self.node.state.map_path(identity), TrackedClone::map_size(kinship.image_size));
        let opening = path.clone();
        let file = larder_io::unblock(move || {
            let file = files::open_locked(&opening)?;
            file.set_len(size).cannot("resize", &opening).map(|()| file)
        });
        Ok(Rc::new(FileDisk::new(file.await?).cannot("open", &path)?.recoverable()))
    }

    /// `start` begins a new map, in which these ranges are written.
    pub(super) async fn track(
        &self,
        origin: Rc<dyn Disk>,
        identity: &str,
        kinship: &Kinship,
        start: Option<&[[u64; 2]]>,
    ) -> Result<TrackedClone, VolumeError> {
        let (Kinship { map_id, image_size, .. }, parent) = (kinship, &parent_name(kinship));
        let map = self.map_disk(identity, kinship).await?;
        match start {
            Some(written) => {
                TrackedClone::inherit(origin, parent, map, map_id, *image_size, written).await.map_err(VolumeError::Map)
            }
            None => Ok(TrackedClone::open(origin, parent, map, map_id, *image_size).await),
        }
    }

    /// What a name that is not attached has written, if `origin` was its last and it had a map to the end.
    pub async fn written(&self, name: VolumeName, origin: String) -> Result<Option<Written>, VolumeError> {
        let last = self.with_state(move |state| state.detached(&name)).await?;
        let Some(last) = last.filter(|last| last.origin == origin) else { return Ok(None) };
        let Acquaintance::Known(OriginRecord { name, kinship: Some(kinship), .. }) =
            self.acquaintance(&last.identity).await?
        else {
            return Ok(None);
        };
        if name != last.name {
            return Ok(None);
        }
        let map = self.map_disk(&last.identity, &kinship).await?;
        let ranges = TrackedClone::summary(map, &kinship.map_id, kinship.image_size, Written::MAX_RANGES).await;
        Ok(Some(Written { image_size: kinship.image_size, ranges }))
    }
}
