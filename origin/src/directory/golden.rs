//! A raw image in the directory as the parent of new volumes.
//!
//! Somebody else's file may change under its clones. So each version of it is copied into the store once, and becomes a
//! snapshot like any other, with an identity of its own in every cache.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use larder_io::{BufMut, MAX_TRANSFER, SECTOR, block_on};
use rustix::fs::OFlags;
use twox_hash::XxHash3_128;

use super::format::{Folder, Layout};
use super::{Store, VolumeInfo};
use crate::Name;
use crate::error::{Context, OriginError, Result};
use crate::path::version_of;

/// The volume that an image is copied into. Only the holder of the lock uses it.
const SCRATCH: &str = "golden_import";
const LOCK: &str = "golden.lock";

fn digest(text: &str) -> String {
    format!("{:032x}", XxHash3_128::oneshot(text.as_bytes()))
}

impl Store {
    /// Makes a volume that begins as the file `image` in the store's directory is now, unless the volume exists.
    ///
    /// The first call for each version of the file copies it. Meanwhile others wait, and then fail as busy.
    pub fn create_from_image(&self, volume: &str, image: &str, size: u64) -> Result<VolumeInfo> {
        match self.volume_info(volume) {
            Err(OriginError::NotFound { .. }) => {}
            outcome => return outcome,
        }
        let (layout, image) = (self.layout(), image.parse::<Name>()?);
        let (_lock, family) = (layout.lock(LOCK)?, format!("golden_{}_", digest(image.as_str())));
        let path = layout.root().join(image.as_str());
        let file = open_image(&path);
        if matches!(file, Err(OriginError::NotFound { .. })) {
            self.drop_versions(layout, &family, "")?;
        }
        let file = file?;
        let version = version_of(&file).cannot("inspect", &path)?;
        let needed = file.metadata().cannot("inspect", &path)?.len().next_multiple_of(SECTOR);
        if size < needed {
            return Err(OriginError::SmallerThanSource { size, needed });
        }
        let snapshot = format!("{family}{}", digest(&version));
        if matches!(self.snapshot_info(&snapshot), Err(OriginError::NotFound { .. })) {
            let imported = self.import(&file, &path, needed).and_then(|()| {
                if version_of(&file).cannot("inspect", &path)? != version {
                    return Err(OriginError::Busy { what: format!("{}, which is being written,", path.display()) });
                }
                self.snapshot(SCRATCH, &snapshot)
            });
            self.delete_volume(SCRATCH)?;
            imported?;
        }
        self.drop_versions(layout, &family, &snapshot)?;
        self.create_from_snapshot(volume, &snapshot, size)
    }

    fn import(&self, file: &File, path: &Path, size: u64) -> Result<()> {
        self.delete_volume(SCRATCH)?;
        self.create(SCRATCH, size)?;
        let (address, len) = (self.address(SCRATCH)?, file.metadata().cannot("inspect", path)?.len().min(size));
        block_on(async {
            let copy = crate::open(&address, None).await?;
            let copied = async {
                for offset in (0..len).step_by(MAX_TRANSFER) {
                    let [have, room] = [len, size].map(|end| (end - offset).min(MAX_TRANSFER as u64) as usize);
                    let mut part = BufMut::new(room);
                    part[have..].fill(0);
                    file.read_exact_at(&mut part[..have], offset).cannot("read", path)?;
                    if part.iter().any(|&byte| byte != 0) {
                        copy.write(offset, part.freeze()).await?;
                    }
                }
                Ok(())
            };
            let copied: Result<()> = copied.await;
            copied.and(copy.close().await.map(drop))
        })
    }

    /// Their clones are not affected, and their space comes back with the last of those.
    fn drop_versions(&self, layout: &Layout, family: &str, but: &str) -> Result<()> {
        let names = layout.list(Folder::Snapshots)?;
        let mut old = names.iter().filter(|name| name.starts_with(family) && *name != but);
        old.try_for_each(|name| self.delete_snapshot(name))
    }
}

/// A link is not followed: in a container it would lead somewhere else than on its host.
fn open_image(path: &Path) -> Result<File> {
    let what = path.display().to_string();
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(OriginError::NotFound { what }),
        Ok(found) if !found.is_file() || found.len() == 0 => Err(OriginError::BadAddress {
            address: what,
            fix: "name a raw image: a regular file, neither empty nor a link",
        }),
        _ => File::options()
            .read(true)
            .custom_flags(OFlags::NOFOLLOW.bits().cast_signed())
            .open(path)
            .cannot("open", path),
    }
}
