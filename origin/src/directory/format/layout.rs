//! Where a store's files are, and how they are replaced.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Context, OriginError, Result};
use crate::lock::{try_lock, while_busy};

const LOCK_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub enum Folder {
    Volumes,
    Snapshots,
    Data,
    Layers,
}

impl Folder {
    /// In the order in which they are made.
    pub const ALL: [Self; 4] = [Self::Volumes, Self::Snapshots, Self::Data, Self::Layers];
}

#[derive(Clone, Debug)]
pub struct Layout {
    root: Arc<Path>,
}

impl Layout {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Makes what is missing of a new store. In an old one, a lost folder of records is not made again: its layers
    /// would all look unused.
    pub fn create(&self) -> Result<()> {
        if self.exists() {
            return self.revalidate();
        }
        let new_ancestors = self.root.ancestors().take_while(|path| !path.exists()).count();
        for path in Folder::ALL.map(|folder| self.folder(folder)) {
            DirBuilder::new().recursive(true).mode(0o700).create(&path).cannot("create", &path)?;
            sync_folder(&self.root)?;
        }
        self.root.ancestors().skip(1).take(new_ancestors).try_for_each(sync_folder)
    }

    pub fn exists(&self) -> bool {
        self.folder(Folder::Layers).exists()
    }

    pub fn folder(&self, folder: Folder) -> PathBuf {
        self.root.join(match folder {
            Folder::Volumes => "volumes",
            Folder::Snapshots => "snapshots",
            Folder::Data => "data",
            Folder::Layers => "layers",
        })
    }

    pub fn path(&self, folder: Folder, name: impl ToString) -> PathBuf {
        self.folder(folder).join(name.to_string())
    }

    pub fn list(&self, folder: Folder) -> Result<Vec<String>> {
        let path = self.folder(folder);
        let names = fs::read_dir(&path).and_then(|entries| {
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect::<io::Result<_>>()
        });
        names.cannot("list", &path)
    }

    /// An NFS client forgets what it knew of a folder's names when the folder is opened and has changed.
    pub fn revalidate(&self) -> Result<()> {
        Folder::ALL
            .map(|folder| self.folder(folder))
            .iter()
            .try_for_each(|path| File::open(path).map(drop).cannot("open", path))
    }

    pub fn sync(&self, folder: Folder) -> Result<()> {
        sync_folder(&self.folder(folder))
    }

    /// Durably gives a synced file its real name.
    pub fn install(&self, folder: Folder, draft: &Path, path: &Path) -> Result<()> {
        fs::rename(draft, path).cannot("replace", path)?;
        self.sync(folder)
    }

    pub fn remove(&self, folder: Folder, name: impl ToString) -> Result<()> {
        let path = self.path(folder, name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.cannot("remove", &path),
        }
    }

    /// Waits for a lock of the whole store, which lasts as long as the file is open.
    pub fn lock(&self, name: &str) -> Result<File> {
        let path = self.root.join(name);
        let file = private().create(true).open(&path).cannot("open", &path)?;
        while_busy(LOCK_WAIT, || try_lock(&file, &path))?;
        Ok(file)
    }
}

/// For reading and writing a file that only its owner may see.
pub fn private() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options
}

pub fn damaged(path: &Path) -> OriginError {
    OriginError::Damaged { path: path.to_owned() }
}

fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).cannot("sync", path)
}
