//! Finds the blocks of one file or directory, on request.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};

use larder_control::FileMatcher;
use rustix::fs::FileType;

use crate::extents;
use crate::matcher::Matchers;
use crate::mounts::{MountError, Mounts};
use crate::view::{View, join};
use crate::walk::{Step, Walk};

const MAX_STEPS: usize = 1 << 20;
const MAX_RANGES: usize = 1 << 20;
const SLICE: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Located {
    /// From the root of the volume.
    pub path: PathBuf,
    pub is_directory: bool,
    /// For a directory, the sum over the files under it.
    pub size: u64,
    /// Bytes of the device, each a first and the one after the last. They are sorted, and none touches another.
    pub ranges: Vec<[u64; 2]>,
    /// The first matcher that a file meets, whichever processes have used it. `None` for a directory.
    pub matcher: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
pub enum LocateError {
    #[error(transparent)]
    Mount(#[from] MountError),
    #[error("the volume has no {}; give a path from its root, or one under its mount point", .0.display())]
    NotFound(PathBuf),
    #[error("{} has a symbolic link or '..' in it; give the file's own path", .0.display())]
    Indirect(PathBuf),
    #[error("{} has no blocks of its own; name a regular file or a directory", .0.display())]
    Special(PathBuf),
    #[error("{} holds too many files or extents to list; name a directory further down", .0.display())]
    TooLarge(PathBuf),
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
}

/// `path` is from the volume's root, or a path on this machine under one of the device's mount points.
pub fn locate(device: &Path, path: &Path, matchers: &[FileMatcher], host_root: &Path) -> Result<Located, LocateError> {
    let mut mounts = Mounts::of(device)?;
    let bytes = within_volume(&mounts, path)?;
    let path = if bytes.is_empty() { PathBuf::from("/") } else { OsStr::from_bytes(&bytes).into() };
    let failed = |cause: io::Error| match cause.raw_os_error() {
        Some(libc::ENOENT | libc::ENOTDIR) => LocateError::NotFound(path.clone()),
        Some(libc::ELOOP) => LocateError::Indirect(path.clone()),
        _ => LocateError::Unreadable { path: path.clone(), cause },
    };
    let matchers = Matchers::new(matchers, host_root);
    let view = View::open(&mounts)?;
    let node = view.find(&bytes).map_err(failed)?;
    let mut located = Located { path: path.clone(), is_directory: false, size: 0, ranges: Vec::new(), matcher: None };
    match node.kind() {
        FileType::RegularFile => {
            let matcher = matchers.first(&matchers.candidates(&bytes), node.size(), node.stat.st_uid, |_| true);
            (located.size, located.matcher) = (node.size(), matcher.map(usize::from));
            located.ranges = extents::of(&node).map_err(failed)?.ranges;
        }
        FileType::Directory => {
            drop((node, view));
            located.is_directory = true;
            add_files(&mut mounts, Walk::new(bytes), &mut located)?;
        }
        FileType::Symlink => return Err(LocateError::Indirect(path)),
        _ => return Err(LocateError::Special(path)),
    }
    located.ranges.sort_unstable();
    located.ranges.dedup_by(|next, last| {
        let touches = next[0] <= last[1];
        if touches {
            last[1] = last[1].max(next[1]);
        }
        touches
    });
    Ok(located)
}

fn within_volume(mounts: &Mounts, path: &Path) -> Result<Vec<u8>, LocateError> {
    let absolute = std::path::absolute(path).unwrap_or_default();
    let under = mounts.list.iter().filter_map(|mount| Some((mount, absolute.strip_prefix(&mount.point).ok()?)));
    let nearest = under.min_by_key(|(_, rest)| rest.as_os_str().len());
    let inner = nearest.map_or_else(|| path.to_owned(), |(mount, rest)| mount.root.join(rest));
    inner.components().try_fold(Vec::new(), |bytes, component| match component {
        Component::Normal(name) => Ok(join(&bytes, name.as_bytes())),
        Component::ParentDir => Err(LocateError::Indirect(path.into())),
        _ => Ok(bytes),
    })
}

fn add_files(mounts: &mut Mounts, mut walk: Walk, located: &mut Located) -> Result<(), LocateError> {
    let mut steps = 0;
    while steps < MAX_STEPS && located.ranges.len() < MAX_RANGES {
        mounts.refresh()?;
        let (view, deadline) = (View::open(mounts)?, Instant::now() + SLICE);
        while Instant::now() < deadline {
            steps += 1;
            match walk.step(&view) {
                Step::Done => return Ok(()),
                Step::Listed => {}
                Step::File(path) => {
                    let Some(node) = view.find(&path).ok().filter(|node| node.kind() == FileType::RegularFile) else {
                        continue;
                    };
                    located.size = located.size.saturating_add(node.size());
                    located.ranges.extend(extents::of(&node).unwrap_or_default().ranges);
                }
            }
        }
    }
    Err(LocateError::TooLarge(located.path.clone()))
}
