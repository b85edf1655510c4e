//! Proof that an engine which does not know a volume has not merely forgotten it.
//!
//! A receipt says: in this generation the pool has no dirty data of the volume, unless its engine lists the volume. It is
//! written before the volume is taken and before it is detached, and removed before the first write. So it covers a crash
//! between the API server's record and the engine's, on either side. It lies in the engine's state directory, and so is
//! missing from a node that was wiped or replaced.
//!
//! A receipt also outlasts the volume's stay, as the sign that the pool has lines and records to forget.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::blocking;
use crate::error::Result;
use crate::host::Doing;
use crate::host::files::{replace, sync};
use crate::id::Id;

const VERSION: u32 = 1;

#[derive(PartialEq, Serialize, Deserialize)]
struct Receipt {
    version: u32,
    generation: i64,
}

pub struct Receipts(PathBuf);

impl Receipts {
    pub fn new(state_dir: &Path) -> Self {
        Self(state_dir.join(larder_control::PLUGIN_DIR))
    }

    pub async fn write(&self, id: &Id, generation: i64) -> Result<()> {
        self.change(id, move |folder, path| {
            // Not the state directory itself: that it is missing says something.
            match fs::create_dir(folder) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                made => made.and_then(|()| sync(&folder.join("..")))?,
            }
            replace(path, &serde_json::to_vec(&Receipt { version: VERSION, generation })?)?;
            sync(folder)
        })
        .await
    }

    pub async fn remove(&self, id: &Id) -> Result<()> {
        self.change(id, |folder, path| match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| sync(folder)),
        })
        .await
    }

    /// One that can't be read, or is of another version, proves nothing.
    pub fn has(&self, id: &Id, generation: i64) -> bool {
        let found = fs::read(self.0.join(id.as_str())).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        found == Some(Receipt { version: VERSION, generation })
    }

    pub fn volumes(&self) -> Vec<Id> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter_map(|entry| Id::parse(entry.file_name().to_str()?)).collect()
    }

    async fn change(&self, id: &Id, work: impl FnOnce(&Path, &Path) -> io::Result<()> + Send + 'static) -> Result<()> {
        let (folder, path) = (self.0.clone(), self.0.join(id.as_str()));
        blocking(move || work(&folder, &path).doing("write in", &folder)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_receipt_proves_one_generation_and_goes_with_the_state_directory() {
        let state = tempfile::tempdir().unwrap();
        let (receipts, id) = (Receipts::new(state.path()), Id::parse("db").unwrap());
        receipts.write(&id, 3).await.unwrap();
        assert_eq!([2, 3, 4].map(|generation| receipts.has(&id, generation)), [false, true, false]);
        assert_eq!(receipts.volumes(), std::slice::from_ref(&id));
        for _ in 0..2 {
            receipts.remove(&id).await.unwrap();
            assert!(!receipts.has(&id, 3));
        }
        receipts.write(&id, 3).await.unwrap();
        state.close().unwrap();
        assert!(!receipts.has(&id, 3) && receipts.write(&id, 3).await.is_err());
    }
}
