//! Looking at, making and removing mounts.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, StatVfs, StatVfsMountFlags, StatxAttributes, StatxFlags, makedev};
use rustix::io::Errno;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, UnmountFlags};

use super::command::{BRIEF, Tool};
use super::device::DeviceNumber;
use super::{Doing, HostError};

/// A mount is busy for a moment whenever something looks at it, such as the kubelet measuring it, or a child of this
/// process that has not yet closed what it inherited.
const UNMOUNT_ATTEMPTS: usize = 100;
const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// What is mounted on a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mounted {
    Filesystem(DeviceNumber),
    /// A block device's node.
    Device(DeviceNumber),
    /// A filesystem that has shut down after I/O errors.
    Broken,
}

pub fn at(path: &Path) -> Result<Option<Mounted>, HostError> {
    let found = match rustix::fs::statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::TYPE) {
        Err(Errno::NOENT | Errno::NOTDIR) => return Ok(None),
        Err(Errno::IO) => return Ok(Some(Mounted::Broken)),
        result => result.doing("look at", path)?,
    };
    if !found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) {
        return Err(io::Error::other("Larder needs Linux 5.12 or later")).doing("look at", path);
    }
    Ok(found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT).then(|| {
        match FileType::from_raw_mode(found.stx_mode.into()) {
            FileType::BlockDevice => Mounted::Device(DeviceNumber(makedev(found.stx_rdev_major, found.stx_rdev_minor))),
            _ => Mounted::Filesystem(DeviceNumber(makedev(found.stx_dev_major, found.stx_dev_minor))),
        }
    }))
}

pub fn usage(path: &Path) -> Result<StatVfs, HostError> {
    rustix::fs::statvfs(path).doing("measure", path)
}

pub fn is_read_only(path: &Path) -> Result<bool, HostError> {
    Ok(usage(path)?.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// Writes out all that the kernel holds for the filesystem at `path`.
pub fn sync(path: &Path) -> Result<(), HostError> {
    rustix::fs::syncfs(File::open(path).doing("open", path)?).doing("flush", path)
}

/// Syncs the filesystem at `path`, and makes every write to it wait until it is thawed.
pub fn freeze(path: &Path) -> Result<(), HostError> {
    Tool::new("fsfreeze", &["--freeze"]).arg(path).run(BRIEF).map(drop)
}

/// Succeeds too if the filesystem is not frozen.
pub fn thaw(path: &Path) -> Result<(), HostError> {
    match Tool::new("fsfreeze", &["--unfreeze"]).arg(path).run(BRIEF) {
        Err(HostError::Failed { output, .. }) if output.ends_with("Invalid argument") => Ok(()),
        result => result.map(drop),
    }
}

/// Makes a directory or device appear at `target`, which is created if need be.
///
/// The mount is read-only before it is put in place. Remounting it afterwards would leave it writable after a crash,
/// and for good in the host's namespace, to which a mount propagates but a change of its flags does not.
pub fn bind(source: &Path, target: &Path, read_only: bool) -> Result<(), HostError> {
    create_like(source, target).doing("create", target)?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let tree = rustix::mount::open_tree(CWD, source, flags).doing("bind", source)?;
    if read_only {
        set_read_only(&tree).doing("make a read-only mount of", source)?;
    }
    rustix::mount::move_mount(&tree, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).doing("mount on", target)
}

fn create_like(source: &Path, target: &Path) -> io::Result<()> {
    if fs::metadata(source)?.is_dir() {
        return fs::create_dir_all(target);
    }
    target.parent().map_or(Ok(()), fs::create_dir_all)?;
    match File::create_new(target) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result.map(drop),
    }
}

fn set_read_only(tree: &OwnedFd) -> io::Result<()> {
    let attr = libc::mount_attr { attr_set: libc::MOUNT_ATTR_RDONLY, attr_clr: 0, propagation: 0, userns_fd: 0 };
    let (fd, size) = (tree.as_raw_fd(), size_of_val(&attr));
    // SAFETY: the descriptor is open, the path is a C string, and the kernel only reads `size` bytes at `attr`.
    let result =
        unsafe { libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), libc::AT_EMPTY_PATH, &raw const attr, size) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Leaves nothing mounted on `path`. It is never lazy: a filesystem that lived on unseen could still write.
pub fn unmount(path: &Path) -> Result<(), HostError> {
    for _ in 0..UNMOUNT_ATTEMPTS {
        if at(path)?.is_none() {
            return Ok(());
        }
        match rustix::mount::unmount(path, UnmountFlags::NOFOLLOW) {
            Err(Errno::BUSY) => std::thread::sleep(BUSY_PAUSE),
            result => result.doing("unmount", path)?,
        }
    }
    Err(Errno::BUSY).doing("unmount", path)
}

/// Undoes [`bind`]. A directory with anything in it is left, and is an error.
pub fn unbind(target: &Path) -> Result<(), HostError> {
    unmount(target)?;
    let removed = match fs::symlink_metadata(target) {
        Ok(found) if found.is_dir() => fs::remove_dir(target),
        Ok(found) if found.len() == 0 => fs::remove_file(target),
        Ok(_) => Err(io::Error::other("it is not an empty mount point")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    };
    removed.doing("remove", target)
}
