//! Where a device is mounted.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Dev, major, minor};

const TABLE: &str = "/proc/self/mountinfo";

/// Why a volume's files cannot be looked at.
#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("{} is not a block device; rules for files need the ublk or fuse export", .0.display())]
    NoDevice(PathBuf),
    #[error("the volume is not mounted; mount it, where this process can see its root")]
    NotMounted,
    #[error("rules for files know ext4 and XFS, not {0}; format the volume with one of those, or match it as a whole")]
    Filesystem(String),
    #[error("cannot {action} ({cause}); rules for files need root and Linux 5.12 or later")]
    System { action: &'static str, cause: io::Error },
}

impl MountError {
    pub(crate) fn of<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::System { action, cause: cause.into() }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    /// The directory of the filesystem that shows at `point`.
    pub root: PathBuf,
    pub point: PathBuf,
    pub filesystem: String,
}

/// A device and its mounts, as they were when last read.
pub(crate) struct Mounts {
    pub device: Dev,
    pub list: Vec<Mount>,
    /// The kernel marks it whenever a mount comes or goes.
    table: File,
}

impl Mounts {
    pub fn of(device: &Path) -> Result<Self, MountError> {
        let node = fs::metadata(device).ok().filter(|node| node.file_type().is_block_device());
        let device = node.ok_or_else(|| MountError::NoDevice(device.into()))?.rdev();
        let table = File::open(TABLE).map_err(MountError::of("list the mounts"))?;
        Ok(Self { device, list: read(device)?, table })
    }

    /// Returns whether any mount, of any device, may have come or gone since the last call.
    pub fn refresh(&mut self) -> Result<bool, MountError> {
        let has_changed = poll(&mut [PollFd::new(&self.table, PollFlags::PRI)], Some(&Timespec::default())) != Ok(0);
        if has_changed {
            self.list = read(self.device)?;
        }
        Ok(has_changed)
    }

    /// The mounts that show the whole filesystem.
    pub fn whole(&self) -> impl Iterator<Item = &Mount> {
        self.list.iter().filter(|mount| mount.root == Path::new("/"))
    }
}

fn read(device: Dev) -> Result<Vec<Mount>, MountError> {
    let table = fs::read(TABLE).map_err(MountError::of("list the mounts"))?;
    Ok(parse(&table, &format!("{}:{}", major(device), minor(device))))
}

fn parse(table: &[u8], device: &str) -> Vec<Mount> {
    let mut mounts = Vec::<Mount>::new();
    for line in table.split(|&byte| byte == b'\n') {
        let mut fields = line.split(|&byte| byte == b' ').skip(2);
        let (Some(number), Some(root), Some(point)) = (fields.next(), fields.next(), fields.next()) else { continue };
        if number != device.as_bytes() {
            continue;
        }
        let Some(filesystem) = fields.skip_while(|&field| field != b"-").nth(1) else { continue };
        let point = unescape(point);
        // A later mount hides an earlier one at the same place.
        mounts.retain(|mount| mount.point != point);
        mounts.push(Mount { root: unescape(root), point, filesystem: String::from_utf8_lossy(filesystem).into() });
    }
    mounts
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let (byte, rest) = match (first, rest) {
            (b'\\', [a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..]) => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            _ => (first, rest),
        };
        path.push(byte);
        field = rest;
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_visible_mounts_of_the_device_are_listed_with_their_real_names() {
        let table = b"20 1 7:30 / /other rw - ext4 /dev/loop30 rw\n\
            21 1 7:3 / /mnt/a\\040b rw shared:1 master:2 - xfs /dev/loop3 rw\n\
            22 1 7:3 / /hidden rw - xfs /dev/loop3 rw\n\
            23 22 7:3 /sub /hidden rw - xfs /dev/loop3 rw\n\
            24 1 7:3 / /cut";
        let mount =
            |root: &str, point: &str| Mount { root: root.into(), point: point.into(), filesystem: "xfs".into() };
        assert_eq!(parse(table, "7:3"), [mount("/", "/mnt/a b"), mount("/sub", "/hidden")]);
    }
}
