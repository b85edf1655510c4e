//! What volumes have read at their starts. Losing any of it costs one slow start.

use std::fs;
use std::path::PathBuf;

use larder_control::{Learned, VolumeName};

use super::{StateDir, digest, files};
use crate::error::EngineError;

pub(super) const FOLDER: &str = "learned";
/// Nothing says when a parent is gone, so the oldest go.
const MAX_FILES: usize = 512;

impl StateDir {
    /// The volume's own, and then its parent's.
    fn learned_paths(&self, name: &VolumeName, parents: &[String]) -> Vec<PathBuf> {
        let keys =
            [format!("volume {name}")].into_iter().chain(parents.iter().take(1).map(|id| format!("parent {id}")));
        keys.map(|key| self.root.join(format!("{FOLDER}/{}.json", digest(&key)))).collect()
    }

    pub fn learned(&self, name: &VolumeName, parents: &[String]) -> Option<Learned> {
        self.learned_paths(name, parents).iter().find_map(|path| files::read(path).ok().flatten())
    }

    /// A start that is still going on replaces only a shorter one of the same sort.
    pub fn save_learned(&self, name: &VolumeName, parents: &[String], new: &Learned) -> Result<(), EngineError> {
        // Clones of one parent would share the draft of its file.
        static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let _turn = TURN.lock();
        files::make_dir(&self.root.join(FOLDER))?;
        for path in self.learned_paths(name, parents) {
            let old: Option<Learned> = files::read(&path).ok().flatten();
            if new.is_final || old.is_none_or(|old| !old.is_final && old.reads.len() < new.reads.len()) {
                files::write(&path, new)?;
            }
        }
        let entries = fs::read_dir(self.root.join(FOLDER)).into_iter().flatten().flatten();
        let mut all: Vec<_> =
            entries.filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path()))).collect();
        all.sort();
        all.iter().rev().skip(MAX_FILES).try_for_each(|(_, path)| files::remove(path))
    }

    pub(super) fn forget_learned(&self, name: &VolumeName) -> Result<(), EngineError> {
        self.learned_paths(name, &[]).iter().try_for_each(|path| files::remove(path))
    }
}
