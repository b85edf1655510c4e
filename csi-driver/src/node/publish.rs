//! Publishing: giving one pod its mount of a staged volume.

use std::path::{Path, PathBuf};

use super::links::PathSet;
use super::stage::Staging;
use super::{Plugin, blocking};
use crate::access::{Access, Form};
use crate::error::{Error, Result};
use crate::host::mount::{self, Mounted};
use crate::host::{HostError, device};
use crate::id::Id;

/// Where each volume may be published. A path is added before it is mounted, and counts only while it is.
pub struct Publications {
    dir: PathBuf,
}

impl Publications {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir }
    }

    /// Where a pod has the volume, if one does.
    pub async fn any(&self, id: &Id) -> Result<Option<PathBuf>> {
        let targets = self.of(id);
        blocking(move || -> Result<_, HostError> {
            for target in targets.paths()? {
                if mount::at(&target)?.is_some() {
                    return Ok(Some(target));
                }
            }
            Ok(None)
        })
        .await
    }

    /// Fails if a pod has the volume.
    pub async fn forget_unless_mounted(&self, id: &Id) -> Result<()> {
        if let Some(target) = self.any(id).await? {
            return Err(Error::Published(target));
        }
        let targets = self.of(id);
        blocking(move || targets.clear()).await
    }

    fn of(&self, id: &Id) -> PathSet {
        PathSet(self.dir.join(id.as_str()))
    }
}

impl Plugin {
    pub(super) async fn publish(&self, id: &Id, staging: Staging, target: PathBuf, access: Access) -> Result<()> {
        let (path, wanted) = (target.clone(), access.clone());
        if blocking(move || is_published(&path, &wanted)).await? {
            return Ok(());
        }
        if access.exclusive {
            self.publications.forget_unless_mounted(id).await?;
        }
        // When a pod is replaced quickly the kubelet does not stage again, so a failed volume has to come back here.
        let device = self.stage(id, &staging, &access.form).await?;
        let targets = self.publications.of(id);
        blocking(move || -> Result<(), HostError> {
            let source = match access.form {
                Form::Mounted(_) => staging.0,
                Form::Block if access.read_only => device::read_only_view(&device)?,
                Form::Block => device,
            };
            targets.insert(&target)?;
            mount::bind(&source, &target, access.read_only)
        })
        .await
    }

    pub(super) async fn unpublish(&self, id: &Id, target: PathBuf) -> Result<()> {
        let targets = self.publications.of(id);
        blocking(move || mount::unbind(&target).and_then(|()| targets.remove(&target))).await
    }
}

fn is_published(target: &Path, access: &Access) -> Result<bool> {
    match (mount::at(target)?, &access.form) {
        (None, _) => Ok(false),
        (Some(Mounted::Filesystem(_)), Form::Mounted(_)) | (Some(Mounted::Device(_)), Form::Block)
            if mount::is_read_only(target)? == access.read_only =>
        {
            Ok(true)
        }
        _ => Err(Error::MountedOtherwise(target.into())),
    }
}
