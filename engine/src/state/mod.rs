//! The state directory. Every call here blocks.
//!
//! | Path | Holds |
//! |---|---|
//! | `lock` | held by the running engine |
//! | `run.json` | the last run's identity |
//! | `volumes/NAME.json` | a [`VolumeRecord`] |
//! | `volumes/NAME.ledger` | whether its log on L2 may hold dirty data, so that losing L2 cannot go unnoticed |
//! | `volumes/NAME.detached` | the same, kept so that `detach --forget` knows which origin the name last had |
//! | `origins/HASH.json`, `origins/HASH.map` | an [`OriginRecord`], and its map of written regions |
//! | `learned/HASH.json` | what a volume, or the clones of a parent, read at the last start |
//! | `exports/` | the exports' sockets |
//! | `csi/`, `frozen/` | the node plugin's notes |

pub mod files;
mod learned;
mod records;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use larder_cache::RunId;
use larder_control::VolumeName;
pub use records::{DiskLog, Kinship, OriginRecord, VolumeRecord};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use crate::error::{Context, EngineError};

pub struct StateDir {
    root: PathBuf,
    _lock: File,
}

#[derive(Serialize, Deserialize)]
struct Run {
    id: u64,
}

/// What the state directory knows of an origin.
pub enum Acquaintance {
    Never,
    Known(OriginRecord),
    /// It has been attached, and the record is damaged.
    Unreadable,
}

pub fn digest(text: &str) -> String {
    format!("{:032x}", XxHash3_128::oneshot(text.as_bytes()))
}

impl StateDir {
    pub fn lock(root: &Path) -> Result<Self, EngineError> {
        let root = std::path::absolute(root).cannot("find", root)?;
        files::make_dir(&root)?;
        let root = root.canonicalize().cannot("find", &root)?;
        let lock = files::open_locked(&root.join("lock"))?;
        files::make_dir(&root.join("volumes"))?;
        files::make_dir(&root.join("origins"))?;
        Ok(Self { root, _lock: lock })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn exports(&self) -> PathBuf {
        self.root.join("exports")
    }

    /// The last run, if that is known, and a name for the next.
    pub fn runs(&self) -> Result<(Option<RunId>, RunId), EngineError> {
        let previous = match files::read::<Run>(&self.run_path()) {
            Err(EngineError::DamagedState { .. }) => None,
            other => other?,
        };
        let id = (files::random()? as u64).max(1);
        Ok((previous.map(|run| RunId(run.id)), RunId(id)))
    }

    pub fn begin_run(&self, RunId(id): RunId) -> Result<(), EngineError> {
        files::write(&self.run_path(), &Run { id })
    }

    fn run_path(&self) -> PathBuf {
        self.root.join("run.json")
    }

    pub fn volumes(&self) -> Result<Vec<Result<VolumeRecord, EngineError>>, EngineError> {
        let folder = self.root.join("volumes");
        let entries = fs::read_dir(&folder).and_then(Iterator::collect::<Result<Vec<_>, _>>).cannot("list", &folder)?;
        let paths =
            entries.iter().map(|entry| entry.path()).filter(|path| path.extension().is_some_and(|end| end == "json"));
        Ok(paths.filter_map(|path| files::read(&path).transpose()).collect())
    }

    fn volume_path(&self, name: &VolumeName) -> PathBuf {
        self.root.join(format!("volumes/{name}.json"))
    }

    pub fn volume(&self, name: &VolumeName) -> Result<Option<VolumeRecord>, EngineError> {
        files::read(&self.volume_path(name))
    }

    pub fn ledger_path(&self, name: &VolumeName) -> PathBuf {
        self.volume_path(name).with_extension("ledger")
    }

    /// For a name that is not attached: whether that is only because its record is damaged, and it had a log on L2.
    pub fn has_nameless_log(&self, name: &VolumeName) -> bool {
        self.volume_path(name).exists() && self.ledger_path(name).exists()
    }

    pub fn save_volume(&self, record: &VolumeRecord) -> Result<(), EngineError> {
        files::write(&self.volume_path(&record.name), record)
    }

    pub fn remove_volume(&self, name: &VolumeName) -> Result<(), EngineError> {
        files::remove(&self.volume_path(name))
    }

    pub fn mark_detached(&self, name: &VolumeName) -> Result<(), EngineError> {
        files::rename(&self.volume_path(name), &self.volume_path(name).with_extension("detached"))
    }

    /// The record that a name had when it was last detached.
    pub fn detached(&self, name: &VolumeName) -> Result<Option<VolumeRecord>, EngineError> {
        files::read(&self.volume_path(name).with_extension("detached"))
    }

    /// Removes what is kept of a name that is not attached and of its last origin. Returns whether there was anything.
    pub fn forget(&self, name: &VolumeName) -> Result<bool, EngineError> {
        // A record that is still here is a damaged one.
        let paths = [self.volume_path(name), self.volume_path(name).with_extension("detached")];
        if let Ok(Some(VolumeRecord { identity, .. })) = files::read(&paths[1])
            && !matches!(self.origin(&identity)?, Acquaintance::Known(origin) if origin.name != *name)
        {
            self.remove_origin(&identity)?;
        }
        self.forget_learned(name)?;
        let found = paths.iter().any(|path| path.exists());
        paths.iter().try_for_each(|path| files::remove(path))?;
        Ok(found)
    }

    fn origin_path(&self, identity: &str) -> PathBuf {
        self.root.join(format!("origins/{}.json", digest(identity)))
    }

    pub fn map_path(&self, identity: &str) -> PathBuf {
        self.origin_path(identity).with_extension("map")
    }

    pub fn origin(&self, identity: &str) -> Result<Acquaintance, EngineError> {
        match files::read(&self.origin_path(identity)) {
            Err(EngineError::DamagedState { .. }) => Ok(Acquaintance::Unreadable),
            other => Ok(other?.map_or(Acquaintance::Never, Acquaintance::Known)),
        }
    }

    pub fn save_origin(&self, record: &OriginRecord) -> Result<(), EngineError> {
        files::write(&self.origin_path(&record.identity), record)?;
        if record.kinship.is_none() { files::remove(&self.map_path(&record.identity)) } else { Ok(()) }
    }

    pub fn remove_origin(&self, identity: &str) -> Result<(), EngineError> {
        files::remove(&self.map_path(identity))?;
        files::remove(&self.origin_path(identity))
    }

    /// Removes what engines put here, and the directory too if nothing else is in it.
    pub fn destroy(self) -> Result<(), EngineError> {
        let folders = ["volumes", "origins", learned::FOLDER, larder_control::FROZEN_DIR, larder_control::PLUGIN_DIR];
        for folder in folders.map(|folder| self.root.join(folder)).into_iter().chain([self.exports()]) {
            files::absent_is_none(fs::remove_dir_all(&folder)).cannot("remove", &folder)?;
        }
        for file in ["run.json", "run.new", larder_control::SOCKET, "lock"] {
            files::remove(&self.root.join(file))?;
        }
        let _ = fs::remove_dir(&self.root);
        Ok(())
    }
}
