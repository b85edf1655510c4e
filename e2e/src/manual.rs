//! The README and the pages of docs/.

use std::fs;
use std::path::PathBuf;

use crate::cluster::repository;

/// Each with its text.
pub fn pages() -> Vec<(PathBuf, String)> {
    let files = fs::read_dir(repository().join("docs")).expect("docs/").flatten().map(|entry| entry.path());
    let pages =
        files.filter(|path| path.extension().is_some_and(|end| end == "md")).chain([repository().join("README.md")]);
    pages.map(|path| (path.clone(), fs::read_to_string(path).expect("a page"))).collect()
}
