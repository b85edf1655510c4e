//! Why an export could not be started, changed or removed.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExportError {
    #[error("the token {0:?} is not 32 hexadecimal digits")]
    BadToken(String),
    #[error("the {0} export needs root (CAP_SYS_ADMIN); the nbd export does not")]
    NotPrivileged(&'static str),
    #[error("the ublk export needs {need}, and this is Linux {release}; the fuse export does not")]
    UnfitKernel { need: &'static str, release: String },
    #[error("the ublk export needs {path}: {reason}; run `modprobe ublk_drv` on the host, or use the fuse export")]
    NoUblk { path: &'static str, reason: io::Error },
    #[error("the ublk export needs io_uring: {0}; allow it for this process, or use the fuse export")]
    NoRing(io::Error),
    #[error("the ublk export takes volumes of 512 bytes to 1 PiB, not of {0} bytes; use the fuse export")]
    UblkSize(u64),
    #[error("{0} was made by another version of Larder; run that version, or detach the volume and attach it again")]
    OtherLayout(PathBuf),
    #[error("the process that served {0} still holds it; end that process")]
    StillServed(PathBuf),
    #[error("the fuse export needs {path}: {reason}; load the {module} module, and give a container the host's /dev")]
    NoDriver { path: &'static str, module: &'static str, reason: io::Error },
    #[error("{0} is mounted or open; unmount or close it first")]
    Busy(PathBuf),
    #[error(
        "{0} failed when its engine and keeper both stopped, and is still mounted or open; unmount or close it, then \
         attach the volume again"
    )]
    Dead(PathBuf),
    #[error("{device} has {device_size} bytes but its volume now has only {disk_size}; a volume must not shrink")]
    Shrunk { device: PathBuf, device_size: u64, disk_size: u64 },
    #[error("the volume's device was removed by something else; detach the volume and attach it again")]
    DeviceGone,
    #[error("other programs took every free loop device first; try again")]
    NoFreeDevice,
    #[error("{0} is not the loop device that its name says; remove it")]
    WrongNode(PathBuf),
    #[error("the kernel refused direct I/O on {0}")]
    NoDirectIo(PathBuf),
    #[error("{0} would ignore flushes; write \"write back\" to its queue/write_cache in /sys/block")]
    IgnoresFlushes(PathBuf),
    #[error("{0} is not a folder that this user alone can reach; remove it")]
    NotPrivate(PathBuf),
    #[error("another process already listens on {0}")]
    SocketInUse(PathBuf),
    #[error("the keeper refused a request: {0}")]
    KeeperRefused(String),
    #[error("cannot {action} {path}: {reason}")]
    Os { action: &'static str, path: PathBuf, reason: io::Error },
}

impl ExportError {
    /// Whether a stop was refused, and changed nothing, because the device is in use.
    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Busy(_))
    }
}

pub(crate) type Result<T> = std::result::Result<T, ExportError>;

/// Names the step that a system call belonged to.
pub(crate) trait Context<T> {
    fn context(self, action: &'static str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, action: &'static str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| ExportError::Os { action, path: path.as_ref().to_owned(), reason: error.into() })
    }
}

/// For removals that may be repeated.
pub(crate) fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
