//! Unix sockets that only their owner can reach, at paths of any length.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::error::{Context, ExportError, Result, unless_missing};

/// The longest path that fits a socket address with its terminator.
pub const MAX_PATH: usize = 107;

const BACKLOG: i32 = 128;

/// Listens at `path` with mode 0600, in place of a socket that nothing listens on. The socket does not block.
pub fn listen(path: &Path, kind: SocketType) -> Result<OwnedFd> {
    if matches!(connect(path, kind), Ok(_) | Err(Errno::AGAIN)) {
        return Err(ExportError::SocketInUse(path.to_owned()));
    }
    let bind = || -> io::Result<OwnedFd> {
        fs::create_dir_all(folder(path))?;
        unless_missing(fs::remove_file(path))?;
        let socket = unbound(kind)?;
        // The file takes the socket's mode, so it is never open to others.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        with_address(path, |address| net::bind(&socket, address))?;
        net::listen(&socket, BACKLOG)?;
        Ok(socket)
    };
    bind().context("listen on", path)
}

/// Connects without waiting. The socket does not block.
pub fn connect(path: &Path, kind: SocketType) -> rustix::io::Result<OwnedFd> {
    let socket = unbound(kind)?;
    with_address(path, |address| net::connect(&socket, address))?;
    Ok(socket)
}

/// Tells a socket file from one that has replaced it. A bound socket pins its inode, so the number is not reused.
pub fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

pub fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unbound(kind: SocketType) -> rustix::io::Result<OwnedFd> {
    net::socket_with(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)
}

fn with_address(path: &Path, call: impl FnOnce(&SocketAddrUnix) -> rustix::io::Result<()>) -> rustix::io::Result<()> {
    if path.as_os_str().len() <= MAX_PATH {
        return call(&SocketAddrUnix::new(path)?);
    }
    let folder = rustix::fs::open(folder(path), OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let name = path.file_name().ok_or(Errno::INVAL)?;
    call(&SocketAddrUnix::new(Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))?)
}
