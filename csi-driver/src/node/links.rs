//! A set of paths that outlives the process: a folder of symbolic links, each made or removed in one step.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, os};

use crate::host::files::unless;
use crate::host::{Doing, HostError};
use crate::id::digest;

#[derive(Clone)]
pub struct PathSet(pub PathBuf);

impl PathSet {
    pub fn insert(&self, path: &Path) -> Result<(), HostError> {
        fs::create_dir_all(&self.0).doing("create", &self.0)?;
        unless(ErrorKind::AlreadyExists, os::unix::fs::symlink(path, self.link(path))).doing("write in", &self.0)
    }

    pub fn remove(&self, path: &Path) -> Result<(), HostError> {
        unless(ErrorKind::NotFound, fs::remove_file(self.link(path))).doing("write in", &self.0)
    }

    pub fn clear(&self) -> Result<(), HostError> {
        unless(ErrorKind::NotFound, fs::remove_dir_all(&self.0)).doing("remove", &self.0)
    }

    pub fn paths(&self) -> Result<Vec<PathBuf>, HostError> {
        let paths = fs::read_dir(&self.0).and_then(|links| links.map(|link| fs::read_link(link?.path())).collect());
        unless(ErrorKind::NotFound, paths).doing("read", &self.0)
    }

    fn link(&self, path: &Path) -> PathBuf {
        self.0.join(digest(path.as_os_str().as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_step_can_be_repeated_and_none_touches_the_paths() {
        let dir = tempfile::tempdir().unwrap();
        let (set, member) = (PathSet(dir.path().join("set")), dir.path().join("member"));
        fs::create_dir_all(member.join("data")).unwrap();
        for path in [&member, &member, Path::new("/absent")] {
            set.insert(path).unwrap();
        }
        for _ in 0..2 {
            set.remove(Path::new("/absent")).unwrap();
            assert_eq!(set.paths().unwrap(), [member.as_path()]);
        }
        for _ in 0..2 {
            set.clear().unwrap();
            assert!(set.paths().unwrap().is_empty());
        }
        assert!(member.join("data").exists());
    }
}
