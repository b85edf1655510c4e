//! A layer's data files. The locks on a top layer's are what it means for its volume to be attached.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;

use larder_io::BLOCK;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::layout::{damaged, private};
use super::{DataId, Folder, Layout};
use crate::error::{Context, Result};
use crate::lock::try_lock;
use crate::span::pieces;

/// The bytes in one file. ext4 cannot hold a file of 16 TiB, and some file servers stop well before that.
pub const SEGMENT: u64 = 1 << 40;

pub fn path(layout: &Layout, id: DataId, index: usize) -> PathBuf {
    layout.path(Folder::Data, format_args!("{id}.{index}"))
}

/// Cuts a range of the volume's bytes into ranges of files, each with its file's index.
pub fn locate(bytes: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
    pieces(bytes, SEGMENT).map(|piece| {
        let base = piece.start / SEGMENT * SEGMENT;
        ((base / SEGMENT) as usize, piece.start - base..piece.end - base)
    })
}

/// Opens all the files that there are, which is at least one.
pub fn open(layout: &Layout, id: DataId) -> Result<Vec<File>> {
    let mut files = Vec::new();
    loop {
        let path = path(layout, id, files.len());
        match private().open(&path).cannot("open", &path) {
            Err(error) if error.is_missing_file() && !files.is_empty() => return Ok(files),
            file => files.push(file?),
        }
    }
}

/// Checks that no file has been lost or cut short of the first `size` bytes.
pub fn check_reach(layout: &Layout, id: DataId, files: &[File], size: u64) -> Result<()> {
    for (index, bytes) in locate(0..size) {
        let path = path(layout, id, index);
        if files.get(index).ok_or_else(|| damaged(&path))?.metadata().cannot("inspect", &path)?.len() < bytes.end {
            return Err(damaged(&path));
        }
    }
    Ok(())
}

/// Durably makes the files long enough for a volume of `size` bytes, and opens those.
pub fn extend(layout: &Layout, id: DataId, size: u64) -> Result<Vec<File>> {
    let extend_one = |(index, bytes): (usize, Range<u64>)| {
        let path = path(layout, id, index);
        let file = private().create(true).open(&path).cannot("create", &path)?;
        if file.metadata().cannot("inspect", &path)?.len() < bytes.end {
            file.set_len(bytes.end).cannot("extend", &path)?;
        }
        file.sync_all().cannot("sync", &path).map(|()| file)
    };
    let files = locate(0..size.next_multiple_of(BLOCK)).map(extend_one).collect::<Result<_>>()?;
    layout.sync(Folder::Data)?;
    Ok(files)
}

/// Frees the space of a range of the volume's bytes, if the filesystem can. If not, it comes back with the files.
pub fn punch(files: &[File], bytes: Range<u64>) -> rustix::io::Result<()> {
    locate(bytes).try_for_each(|(index, bytes)| {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(files.get(index).ok_or(Errno::NOENT)?, mode, bytes.start, bytes.end - bytes.start) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
            outcome => outcome,
        }
    })
}

/// Locks the descriptors that do the I/O: the kernel keeps those open until a killed owner's last write has landed.
pub fn lock(layout: &Layout, id: DataId, files: &[File]) -> Result<()> {
    files.iter().try_for_each(|file| try_lock(file, &path(layout, id, 0)))
}
