//! Freezing a filesystem for a moment, with a deadline that holds if this process is killed.
//!
//! Every process of this container dies with it, so the deadline is the uncached pool's engine's. That one runs on every
//! node, and serves no volume that is ever frozen.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use larder_control::{FROZEN_DIR, FreezeNote};

use crate::host::mount::{self, Mounted};
use crate::host::{Doing, HostError};

/// All of it blocks.
#[derive(Clone)]
pub struct Freezer {
    notes: PathBuf,
}

#[must_use]
pub struct Frozen {
    file: PathBuf,
    note: FreezeNote,
}

impl Freezer {
    pub fn new(state_dir: &Path) -> Self {
        Self { notes: state_dir.join(FROZEN_DIR) }
    }

    /// `None` if no filesystem is mounted there.
    pub fn freeze(&self, path: &Path) -> Result<Option<Frozen>, HostError> {
        let Some(Mounted::Filesystem(device)) = mount::at(path)? else { return Ok(None) };
        let note = FreezeNote { version: FreezeNote::VERSION, path: path.into(), device: device.0 };
        let file = self.notes.join(format!("{:032x}", fastrand::u128(..)));
        // No sync: a freeze does not outlast the kernel.
        let write = || fs::write(&file, serde_json::to_vec(&note)?);
        fs::create_dir_all(&self.notes).and_then(|()| write()).doing("write in", &self.notes)?;
        let frozen = Frozen { file, note };
        match mount::freeze(path) {
            Ok(()) => Ok(Some(frozen)),
            // It was refused, perhaps because somebody else has frozen it. Then it is theirs to thaw.
            Err(error @ HostError::Failed { .. }) => frozen.forget().and(Err(error)),
            Err(error) => frozen.thaw().and(Err(error)),
        }
    }

    /// What an earlier process left frozen, and the engine has not thawed yet.
    pub fn leftovers(&self) -> Vec<Frozen> {
        let files = fs::read_dir(&self.notes).into_iter().flatten().flatten().map(|entry| entry.path());
        files.filter_map(|file| Some(Frozen { note: FreezeNote::parse(&fs::read(&file).ok()?)?, file })).collect()
    }
}

impl Frozen {
    pub fn is_at(&self, path: &Path) -> bool {
        self.note.path == path
    }

    /// If this fails, the note stays and the engine goes on trying.
    pub fn thaw(self) -> Result<(), HostError> {
        if fs::metadata(&self.note.path).is_ok_and(|found| found.dev() == self.note.device) {
            mount::thaw(&self.note.path)?;
        }
        self.forget()
    }

    fn forget(self) -> Result<(), HostError> {
        match fs::remove_file(&self.file) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            removed => removed.doing("remove", &self.file),
        }
    }
}
