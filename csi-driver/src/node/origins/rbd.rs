//! Volumes in Ceph.

use larder_control::Attached;
use larder_crds::RbdOrigin;
use larder_origin::{ImageName, OriginError, RbdStore, SnapshotInfo};

use super::credentials::Credentials;
use super::depot::{Depot, Outcome, Snapshot};
use super::{Emptiness, attach_and_grow};
use crate::class::rbd_snapshot;
use crate::error::Result;
use crate::id::Id;
use crate::node::ownership::Taken;
use crate::node::{Plugin, blocking};

/// The images of one pool.
pub struct Images {
    store: RbdStore,
    pool: String,
}

fn image_in(pool: &str, volume: &str) -> Outcome<ImageName> {
    format!("{pool}/{volume}").parse()
}

/// Connects anew each time, so it has the Secret as it is now, and is no client that another node has fenced.
pub async fn with_images<T: Send + 'static>(
    plugin: &Plugin,
    origin: &RbdOrigin,
    work: impl FnOnce(&Images) -> Outcome<T> + Send + 'static,
) -> Result<T> {
    let (credentials, pool) = (Credentials::read(&plugin.client, &origin.secret).await?, origin.pool.clone());
    blocking(move || -> Result<T> { Ok(work(&Images { store: credentials.connect()?, pool })?) }).await
}

pub async fn attach(plugin: &Plugin, id: &Id, taken: &Taken, origin: &RbdOrigin) -> Result<(Attached, Emptiness)> {
    let is_still_ours = || plugin.edit_as_owner(id, &taken.volume, |_| ());
    fence(plugin, id, origin, is_still_ours()).await?;
    let name = id.to_string();
    let is_blank = with_images(plugin, origin, move |images| images.is_blank(&name)).await?;
    let address = leave_credentials(plugin, id, origin).await?;
    let attached = attach_and_grow(id, taken, address).await?;
    // A node that stood still before it took the lock has not been fenced by whoever had the volume meanwhile.
    is_still_ours().await?;
    Ok((attached, if is_blank { Emptiness::Zeroes } else { Emptiness::Written }))
}

/// Gives engines what the Secret says now. The answer is the volume's address.
pub async fn leave_credentials(plugin: &Plugin, id: &Id, origin: &RbdOrigin) -> Result<String> {
    let credentials = Credentials::read(&plugin.client, &origin.secret).await?;
    let (folder, image) = (plugin.keyrings.of(id), image_in(&origin.pool, id.as_str())?);
    Ok(blocking(move || credentials.leave_in(&folder, image)).await?.to_string())
}

/// The engine is looked for before `permission` is awaited, so however late this acts, it hits no later owner.
pub async fn fence(
    plugin: &Plugin,
    id: &Id,
    origin: &RbdOrigin,
    permission: impl Future<Output = Result<()>>,
) -> Result<()> {
    let image = image_in(&origin.pool, id.as_str())?;
    let Some(claimant) = with_images(plugin, origin, move |it| it.store.claimant(&image)).await? else { return Ok(()) };
    let permission = permission.await;
    // Even to drop a connection blocks.
    blocking(move || -> Result<()> { permission.and_then(|()| Ok(claimant.fence()?)) }).await
}

impl Images {
    fn image(&self, volume: &str) -> Outcome<ImageName> {
        image_in(&self.pool, volume)
    }
}

impl Depot for Images {
    fn create(&self, volume: &str, size: u64) -> Outcome {
        self.store.create(&self.image(volume)?, size).map(drop)
    }

    fn restore(&self, volume: &str, snapshot: &Snapshot, size: u64) -> Outcome {
        let source = self.image(&snapshot.volume)?;
        self.store.create_from_snapshot(&self.image(volume)?, &source, &snapshot.name, size).map(drop)
    }

    fn create_from_golden(&self, volume: &str, image: &str, size: u64) -> Outcome {
        let (source, snapshot) = rbd_snapshot(image).ok_or_else(|| OriginError::NotFound { what: image.into() })?;
        self.store.create_from_snapshot(&self.image(volume)?, &source, snapshot, size).map(drop)
    }

    fn is_blank(&self, volume: &str) -> Outcome<bool> {
        self.store.is_blank(&self.image(volume)?)
    }

    fn delete_volume(&self, volume: &str) -> Outcome {
        self.store.retire(&self.image(volume)?)
    }

    fn cut(&self, snapshot: &Snapshot) -> Outcome<SnapshotInfo> {
        self.store.snapshot(&self.image(&snapshot.volume)?, &snapshot.name)
    }

    fn describe(&self, snapshot: &Snapshot) -> Outcome<SnapshotInfo> {
        self.store.snapshot_info(&self.image(&snapshot.volume)?, &snapshot.name)
    }

    fn delete_snapshot(&self, snapshot: &Snapshot) -> Outcome {
        let image = self.image(&snapshot.volume)?;
        match self.describe(snapshot) {
            // An image whose owner is down must not hold up the deletion of a snapshot that is gone.
            Err(OriginError::NotFound { .. }) => {}
            _ => self.store.delete_snapshot(&image, &snapshot.name)?,
        }
        self.store.sweep(&image)
    }
}
