//! A private copy of a volume's mount, through which nothing outside the volume can be reached.
//!
//! Paths here are bytes from the volume's root, with a leading `/`. The root's own is empty.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, Stat, fstat, open, openat, openat2, readlink};
use rustix::mount::{MountAttrFlags, OpenTreeFlags, open_tree};

use crate::fanotify::Handle;
use crate::mounts::{MountError, Mounts};

pub(crate) const MAX_PATH: usize = 4095;

/// It keeps the filesystem alive, though not the user's mount, so hold it for a moment only.
pub(crate) struct View {
    root: OwnedFd,
    /// Closing it unmounts the copy.
    _tree: OwnedFd,
}

/// Something in a volume, which has been found but not opened.
pub(crate) struct Node {
    place: OwnedFd,
    pub stat: Stat,
}

impl View {
    pub fn open(mounts: &Mounts) -> Result<Self, MountError> {
        for mount in mounts.whole() {
            if !["ext4", "xfs"].contains(&mount.filesystem.as_str()) {
                return Err(MountError::Filesystem(mount.filesystem.clone()));
            }
            let flags = OpenTreeFlags::OPEN_TREE_CLONE
                | OpenTreeFlags::OPEN_TREE_CLOEXEC
                | OpenTreeFlags::AT_SYMLINK_NOFOLLOW
                | OpenTreeFlags::AT_NO_AUTOMOUNT;
            let tree = match open_tree(CWD, &mount.point, flags) {
                // It was unmounted a moment ago.
                Err(rustix::io::Errno::NOENT | rustix::io::Errno::INVAL) => continue,
                tree => tree.map_err(MountError::of("copy the volume's mount"))?,
            };
            if fstat(&tree).is_ok_and(|stat| stat.st_dev == mounts.device) {
                restrict(&tree).map_err(MountError::of("make a copy of the volume's mount read-only"))?;
                let root = openat(&tree, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
                    .map_err(MountError::of("open the volume's root"))?;
                return Ok(Self { root, _tree: tree });
            }
        }
        Err(MountError::NotMounted)
    }

    pub fn root(&self) -> BorrowedFd<'_> {
        self.root.as_fd()
    }

    pub fn find(&self, path: &[u8]) -> io::Result<Node> {
        let place = self.open_beneath(path, OFlags::PATH)?;
        Ok(Node { stat: fstat(&place)?, place })
    }

    pub fn open_directory(&self, path: &[u8]) -> io::Result<OwnedFd> {
        self.open_beneath(path, OFlags::DIRECTORY)
    }

    fn open_beneath(&self, path: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
        let relative = path.strip_prefix(b"/").unwrap_or(b".");
        let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        Ok(openat2(&self.root, relative, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty(), resolve)?)
    }

    /// Where a directory is now, unless it is gone.
    pub fn path_of(&self, directory: &Handle) -> Option<Vec<u8>> {
        let mut handle = *directory;
        let flags = libc::O_PATH | libc::O_DIRECTORY | libc::O_CLOEXEC;
        // SAFETY: `handle` is laid out as a `file_handle` followed by at least as many bytes as that says.
        let fd = unsafe { libc::open_by_handle_at(self.root.as_raw_fd(), (&raw mut handle).cast(), flags) };
        // SAFETY: the descriptor is new, and nothing else owns it.
        let fd = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd) })?;
        // The copy is attached nowhere, so the kernel gives the path from its root.
        let path = readlink(link_to(&fd), Vec::new()).ok()?.into_bytes();
        (fstat(&fd).ok()?.st_nlink > 0).then(|| if path == b"/" { Vec::new() } else { path })
    }
}

impl Node {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    pub fn size(&self) -> u64 {
        self.stat.st_size.try_into().unwrap_or(0)
    }

    /// Opens the very inode that was found, so that no pipe or device can be put in its place.
    pub fn open(&self) -> io::Result<OwnedFd> {
        Ok(open(link_to(&self.place), OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?)
    }
}

pub(crate) fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory, b"/", name].concat()
}

fn link_to(fd: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

fn restrict(tree: &OwnedFd) -> io::Result<()> {
    let set = MountAttrFlags::MOUNT_ATTR_RDONLY | MountAttrFlags::MOUNT_ATTR_NODEV | MountAttrFlags::MOUNT_ATTR_NOEXEC;
    // A `mount_attr`: what to set, what to clear, the propagation and a user namespace. A read-only mount keeps no
    // access times, and a private one receives no mounts from the original.
    let attributes: [u64; 4] = [set.bits().into(), 0, libc::MS_PRIVATE, 0];
    // SAFETY: the path and the attributes outlive the call, which only reads them, and the size is theirs.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
