//! From an attached device to a mount on the staging path: formatting, checking and growing.

use std::path::{Path, PathBuf};

use larder_crds::{CachedVolume, Contents};

use super::engines::Engine;
use super::origins::Emptiness;
use super::stage::Staging;
use super::{Plugin, blocking};
use crate::access::{Form, MountRequest};
use crate::error::{Error, Result};
use crate::events::Warning;
use crate::host::{Filesystem, HostError, Signature, mount, unmounted_ext4};
use crate::id::Id;

/// A volume that this node owns and has attached, and that nothing uses yet.
pub struct Attached<'a> {
    pub plugin: &'a Plugin,
    pub id: &'a Id,
    pub volume: &'a CachedVolume,
    pub engine: &'a Engine,
    pub device: &'a Path,
    pub staging: &'a Staging,
}

impl Attached<'_> {
    pub async fn present(&self, form: &Form, emptiness: Emptiness) -> Result<()> {
        let contents = self.volume.spec.contents;
        let unwritten = match (emptiness, form) {
            // Another driver's new volume may be a disk that was filled elsewhere.
            (Emptiness::Unknown, Form::Mounted(_)) if contents == Contents::Blank => {
                self.on_host(|device, _| Signature::is_absent(device)).await?
            }
            _ => emptiness == Emptiness::Zeroes,
        };
        match form {
            Form::Mounted(request) if may_format(contents, unwritten) => {
                // A crash from here on finds `Formatting`, and formats again: nobody has had the volume yet.
                self.record(Contents::Formatting).await?;
                let filesystem = request.filesystem.unwrap_or_default();
                self.on_host(move |device, _| filesystem.format(device, emptiness == Emptiness::Zeroes)).await?;
            }
            _ if contents == Contents::Resizing => self.on_host(|device, _| unmounted_ext4::recover(device)).await?,
            _ => {}
        }
        if contents != Contents::Used {
            self.record(Contents::Used).await?;
        }
        match form {
            Form::Block => self.on_host(|device, staging| mount::bind(device, &staging.device_file(), false)).await,
            Form::Mounted(request) => self.mount_and_grow(request).await,
        }
    }

    async fn mount_and_grow(&self, request: &MountRequest) -> Result<()> {
        let filesystem = to_mount(self.on_host(|device, _| Signature::of(device)).await?, request.filesystem)?;
        if !request.is_read_only() {
            self.on_host(move |device, _| filesystem.check(device)).await?;
        }
        self.mount(filesystem, request).await?;
        let Err(mut error) = self.on_host(move |device, staging| filesystem.grow_mounted(device, &staging.0)).await
        else {
            return Ok(());
        };
        if filesystem == Filesystem::Ext4 {
            self.on_host(|_, staging| mount::unmount(&staging.0)).await?;
            let grown = self.grow_unmounted().await?;
            self.mount(filesystem, request).await?;
            let Err(cause) = grown else { return Ok(()) };
            error = cause;
        }
        self.plugin.events.warn(self.volume.spec.claim.as_ref(), &Warning::FilesystemNotGrown(error.to_string())).await;
        Ok(())
    }

    /// The inner error is one after which the filesystem is sound, though not grown.
    async fn grow_unmounted(&self) -> Result<Result<()>> {
        self.on_host(|device, _| unmounted_ext4::verify(device)).await?;
        self.record(Contents::Resizing).await?;
        let grown = self.on_host(|device, _| unmounted_ext4::grow(device)).await;
        if grown.is_err() {
            self.on_host(|device, _| unmounted_ext4::recover(device)).await?;
        }
        self.record(Contents::Used).await?;
        Ok(grown)
    }

    async fn mount(&self, filesystem: Filesystem, request: &MountRequest) -> Result<()> {
        let options = request.options.clone();
        self.on_host(move |device, staging| filesystem.mount(device, &staging.0, &options)).await
    }

    async fn record(&self, contents: Contents) -> Result<()> {
        if self.volume.spec.may_be_dirty() {
            // The record outlives this node's cache, so it must be true of the origin alone.
            self.engine.flush(self.id).await?;
        }
        self.plugin.edit_as_owner(self.id, self.volume, |volume| volume.spec.contents = contents).await
    }

    async fn on_host<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path, &Staging) -> Result<T, HostError> + Send + 'static,
    ) -> Result<T> {
        let (device, staging) = (PathBuf::from(self.device), self.staging.clone());
        blocking(move || work(&device, &staging)).await
    }
}

/// A probe alone is never enough. `Blank` needs the origin to agree, since a record restored from a backup can be
/// older than the data.
fn may_format(contents: Contents, unwritten: bool) -> bool {
    contents == Contents::Formatting || (contents == Contents::Blank && unwritten)
}

fn to_mount(found: Signature, wanted: Option<Filesystem>) -> Result<Filesystem> {
    let other = |found: &str| Error::OtherFilesystem { found: found.into(), wanted: wanted.unwrap_or_default().name() };
    match found {
        Signature::Known(found) if wanted.is_none_or(|wanted| wanted == found) => Ok(found),
        Signature::Known(found) => Err(other(found.name())),
        Signature::Other(found) => Err(other(&found)),
        Signature::Unrecognised => Err(Error::NoFilesystem),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_volume_that_nobody_has_had_is_formatted() {
        assert!(may_format(Contents::Blank, true));
        assert!(may_format(Contents::Formatting, false));
        assert!(!may_format(Contents::Blank, false));
        for unwritten in [false, true] {
            assert!(!may_format(Contents::Used, unwritten) && !may_format(Contents::Resizing, unwritten));
        }
    }

    #[test]
    fn only_the_filesystem_that_was_asked_for_is_mounted() {
        let xfs = || Signature::Known(Filesystem::Xfs);
        assert_eq!(to_mount(xfs(), None).unwrap(), Filesystem::Xfs);
        assert!(matches!(to_mount(xfs(), Some(Filesystem::Ext4)), Err(Error::OtherFilesystem { .. })));
        assert!(matches!(to_mount(Signature::Other("crypto_LUKS".into()), None), Err(Error::OtherFilesystem { .. })));
        assert!(matches!(to_mount(Signature::Unrecognised, None), Err(Error::NoFilesystem)));
    }
}
