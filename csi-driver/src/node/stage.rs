//! Staging: a volume is attached and mounted once on a node, for all the pods there.
//!
//! The mount is the last step, so a volume is either staged or, whatever a crash left, torn down and staged anew.

use std::path::{Path, PathBuf};

use futures_util::future::join_all;
use larder_crds::names::UNCACHED_POOL;
use larder_crds::{CachedVolume, ClaimName};
use tracing::info_span;

use super::engines::Engine;
use super::freezer::Frozen;
use super::ownership::Taken;
use super::{Plugin, blocking};
use crate::access::Form;
use crate::error::{Error, Result};
use crate::host::mount::{self, Mounted};
use crate::host::{HostError, device};
use crate::id::Id;
use crate::trace::{following, traced};

/// The directory that the kubelet gives for a volume. A filesystem is mounted on it, and a raw device on a file in it.
#[derive(Clone, Debug)]
pub struct Staging(pub PathBuf);

impl Staging {
    pub fn device_file(&self) -> PathBuf {
        self.0.join("device")
    }

    pub async fn mounted(&self) -> Result<Option<Mounted>> {
        let staging = self.clone();
        blocking(move || staging.look()).await
    }

    /// The directory is looked at first: inside a mounted filesystem, `device` is a user's file.
    fn look(&self) -> Result<Option<Mounted>, HostError> {
        mount::at(&self.0)?.map_or_else(|| mount::at(&self.device_file()), |mounted| Ok(Some(mounted)))
    }

    /// Writes out all that the kernel holds for the volume.
    pub fn sync(&self) -> Result<(), HostError> {
        match self.look()? {
            Some(Mounted::Filesystem(_)) => mount::sync(&self.0),
            Some(Mounted::Device(_)) => device::sync(&self.device_file()),
            Some(Mounted::Broken) | None => Ok(()),
        }
    }

    fn clear(&self) -> Result<(), HostError> {
        mount::unmount(&self.0)?;
        if mount::at(&self.device_file())?.is_some() {
            device::remove_views(&self.device_file())?;
        }
        mount::unbind(&self.device_file())
    }
}

impl Plugin {
    /// Makes sure that the volume is staged and being served, and gives its device.
    pub(super) async fn stage(&self, id: &Id, staging: &Staging, form: &Form) -> Result<PathBuf> {
        let volume = self.volumes.ready(id).await?;
        if let Some(device) = self.staged(id, &volume, staging, form).await? {
            return Ok(device);
        }
        let ClaimName { namespace, name: claim } = volume.spec.claim.clone().unwrap_or_default();
        let span = info_span!("NodeStageVolume", volume = %id, namespace, claim, node = self.name);
        traced(following(&volume, volume.spec.generation == 0, span), self.stage_anew(id, staging, form)).await
    }

    async fn stage_anew(&self, id: &Id, staging: &Staging, form: &Form) -> Result<PathBuf> {
        self.unstage(id, Some(staging)).await?;
        let taken = traced(info_span!("take ownership"), self.acquire(id, &staging.0)).await?;
        let result = self.bring_up(id, &taken, staging, form).await;
        // The kubelet does not unstage what failed to stage. Should this fail too, the monitor tries again.
        if result.is_err()
            && let Err(error) = self.unstage(id, Some(staging)).await
        {
            tracing::warn!(%id, "a failed stage was not undone yet: {error}");
        }
        result
    }

    /// Undoes as much of a stage as there is, and gives the volume up once the origin has all its writes.
    pub(super) async fn unstage(&self, id: &Id, staging: Option<&Staging>) -> Result<()> {
        let volume = self.volumes.get(id).await?;
        self.tear_down(id, volume.as_ref(), staging).await?;
        match volume.filter(|volume| self.holding(volume).is_some()) {
            Some(held) => self.release(id, &held).await,
            None => Ok(()),
        }
    }

    /// The device, if nothing needs doing.
    async fn staged(&self, id: &Id, volume: &CachedVolume, staging: &Staging, form: &Form) -> Result<Option<PathBuf>> {
        let (Some(owner), Some(mounted)) = (self.holding(volume), staging.mounted().await?) else { return Ok(None) };
        let served = self.engines.of(&owner.pool)?.volume(id).await?.filter(|served| served.fault.is_none());
        let Some(device) = served.map(|served| PathBuf::from(served.address)) else { return Ok(None) };
        match (mounted, form) {
            (Mounted::Filesystem(found), Form::Mounted(_)) | (Mounted::Device(found), Form::Block) => {
                Ok((found == device::number(&device)?).then_some(device))
            }
            (Mounted::Broken, _) => Ok(None),
            _ => Err(Error::MountedOtherwise(staging.0.clone())),
        }
    }

    async fn bring_up(&self, id: &Id, taken: &Taken, staging: &Staging, form: &Form) -> Result<PathBuf> {
        let Taken { volume, engine, .. } = taken;
        let (attached, emptiness) = self.attach(id, taken).await?;
        if volume.spec.may_be_dirty() {
            // From the first write on, only the engine's own record can vouch for the volume.
            engine.receipts().remove(id).await?;
        }
        let device = PathBuf::from(attached.address);
        let attached = super::contents::Attached { plugin: self, id, volume, engine, device: &device, staging };
        traced(info_span!("format and mount"), attached.present(form, emptiness)).await?;
        Ok(device)
    }

    /// Leaves the volume neither mounted nor attached on this node.
    async fn tear_down(&self, id: &Id, volume: Option<&CachedVolume>, staging: Option<&Staging>) -> Result<()> {
        // A pod that kept the device's node could otherwise reach the next volume to be given that device.
        self.publications.forget_unless_mounted(id).await?;
        let owner = volume.and_then(|volume| self.holding(volume));
        let recorded = owner.map(|owner| Staging(Path::new(&owner.staging_path).into()));
        for staging in recorded.into_iter().chain(staging.cloned()) {
            let freezer = self.engines.of(UNCACHED_POOL)?.freezer();
            blocking(move || {
                // A filesystem that is unmounted while frozen holds its device, and has no path left to thaw it by.
                freezer.leftovers().into_iter().filter(|it| it.is_at(&staging.0)).try_for_each(Frozen::thaw)?;
                staging.clear()
            })
            .await?;
        }
        if let Some((volume, owner)) = volume.zip(owner) {
            if !owner.leaving {
                self.memorise(id, volume).await;
            }
            self.detach(id, Some(volume), &self.engines.of(&owner.pool)?).await?;
        }
        // A node that was given up for lost may have the volume in a pool that the record no longer names.
        let engines = self.engines.all();
        for (engine, stats) in engines.iter().zip(join_all(engines.iter().map(Engine::stats)).await) {
            let Ok(stats) = stats else { continue };
            if stats.volumes.iter().any(|volume| volume.name == id.in_engine()) {
                self.detach(id, volume, engine).await?;
            }
            if volume.is_some_and(|volume| volume.spec.has_abandoned(&self.name, &engine.pool)) {
                self.acknowledge_abandonment(id, engine).await?;
            }
        }
        Ok(self.keyrings.remove(id)?)
    }
}
