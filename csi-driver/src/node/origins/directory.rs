//! Volumes in a directory.

use larder_control::Attached;
use larder_crds::DirectoryOrigin;
use larder_origin::{SnapshotInfo, Store};

use super::depot::{Depot, Outcome, Snapshot};
use super::{Emptiness, attach_and_grow};
use crate::error::Result;
use crate::id::Id;
use crate::node::Plugin;
use crate::node::ownership::Taken;

pub async fn attach(
    plugin: &Plugin,
    id: &Id,
    taken: &Taken,
    origin: &DirectoryOrigin,
) -> Result<(Attached, Emptiness)> {
    let name = id.to_string();
    let (address, is_blank) =
        plugin.stores.with(origin, move |it| Ok((it.address(&name)?, it.is_blank(&name)?))).await?;
    let attached = attach_and_grow(id, taken, address.to_string()).await?;
    Ok((attached, if is_blank { Emptiness::Zeroes } else { Emptiness::Written }))
}

impl Depot for Store {
    fn create(&self, volume: &str, size: u64) -> Outcome {
        Store::create(self, volume, size).map(drop)
    }

    fn restore(&self, volume: &str, snapshot: &Snapshot, size: u64) -> Outcome {
        self.create_from_snapshot(volume, &snapshot.name, size).map(drop)
    }

    fn create_from_golden(&self, volume: &str, image: &str, size: u64) -> Outcome {
        self.create_from_image(volume, image, size).map(drop)
    }

    fn is_blank(&self, volume: &str) -> Outcome<bool> {
        Ok(self.volume_info(volume)?.blank)
    }

    fn delete_volume(&self, volume: &str) -> Outcome {
        Store::delete_volume(self, volume)
    }

    fn cut(&self, snapshot: &Snapshot) -> Outcome<SnapshotInfo> {
        self.snapshot(&snapshot.volume, &snapshot.name)
    }

    fn describe(&self, snapshot: &Snapshot) -> Outcome<SnapshotInfo> {
        self.snapshot_info(&snapshot.name)
    }

    fn delete_snapshot(&self, snapshot: &Snapshot) -> Outcome {
        Store::delete_snapshot(self, &snapshot.name)
    }
}
