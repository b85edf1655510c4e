//! Why an origin could not be opened or managed.

use std::io;
use std::path::{Path, PathBuf};

use crate::nbd::HandshakeError;
use crate::rbd::RbdError;

pub(crate) type Result<T> = std::result::Result<T, OriginError>;

/// What a caller can do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The request is wrong, and will be wrong next time.
    Invalid,
    NotFound,
    /// Somebody else has the origin.
    Busy,
    Failed,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OriginError {
    #[error("origin {address:?} is not valid: {fix}")]
    BadAddress { address: String, fix: &'static str },
    #[error("name {name:?} is not valid: use 1 to 128 letters, digits, '-', '_' or '.', the first a letter or a digit")]
    BadName { name: String },
    #[error("a size of {size} bytes is not usable: {fix}")]
    BadSize { size: u64, fix: &'static str },
    #[error("a size of {size} bytes is less than the source's: ask for at least {needed}")]
    SmallerThanSource { size: u64, needed: u64 },
    #[error("{what} exists already, with another source or a smaller size")]
    Exists { what: String },
    #[error("{what} does not exist")]
    NotFound { what: String },
    #[error("{what} is in use")]
    Busy { what: String },
    #[error("{volume} has had another user since it was attached: detach it and attach it again")]
    TakenOver { volume: String },
    /// Given to [`open`](crate::open) as `resume`, `consent` goes on with the same lease, as after a power cut.
    #[error("a sync of {volume} failed, so writes since its last flush may be lost: detach it and attach it again")]
    SyncFailed { volume: String, consent: String },
    #[error("the device can't be had yet: {0}")]
    NotLent(String),
    #[error("only directory and RBD origins have snapshots")]
    NoSnapshots,
    #[error("only an RBD origin can be taken over: stop whatever has this one, and attach it as usual")]
    NoFencing,
    #[error("the origin has {size} bytes and Larder cannot enlarge it: grow it to {wanted} bytes first")]
    CannotGrow { size: u64, wanted: u64 },
    #[error("{path} is damaged: restore it from a backup")]
    Damaged { path: PathBuf },
    #[error("{path} has format version {version}, which needs a newer Larder")]
    NewerFormat { path: PathBuf, version: u32 },
    #[error("cannot {action} {path}: {cause}")]
    File { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("cannot use {address}: {cause}")]
    Nbd { address: String, cause: HandshakeError },
    #[error(transparent)]
    Rbd(#[from] RbdError),
    #[error(transparent)]
    Disk(#[from] larder_io::Error),
}

impl OriginError {
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::BadAddress { .. }
            | Self::BadName { .. }
            | Self::BadSize { .. }
            | Self::SmallerThanSource { .. }
            | Self::Exists { .. }
            | Self::NoSnapshots
            | Self::NoFencing
            | Self::CannotGrow { .. } => ErrorKind::Invalid,
            Self::NotFound { .. } | Self::Nbd { cause: HandshakeError::UnknownExport, .. } => ErrorKind::NotFound,
            Self::Rbd(error) => error.kind(),
            Self::Busy { .. } | Self::NotLent(_) | Self::TakenOver { .. } => ErrorKind::Busy,
            Self::SyncFailed { .. }
            | Self::Damaged { .. }
            | Self::NewerFormat { .. }
            | Self::File { .. }
            | Self::Nbd { .. }
            | Self::Disk(_) => ErrorKind::Failed,
        }
    }

    /// Logs the details, and returns what the data path can carry.
    pub(crate) fn into_disk_error(self) -> larder_io::Error {
        tracing::error!(error = %self, "the origin failed");
        match self {
            Self::Disk(error) => error,
            Self::File { cause, .. } => cause.into(),
            Self::Damaged { .. } | Self::NewerFormat { .. } => larder_io::Error::Damaged,
            _ => larder_io::Error::Os(rustix::io::Errno::IO),
        }
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::File { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded))
    }

    pub(crate) fn is_missing_file(&self) -> bool {
        matches!(self, Self::File { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

/// Says what was being done to which file.
pub(crate) trait Context<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| OriginError::File { action, path: path.to_owned(), cause: cause.into() })
    }
}

/// What a request gets after [`Origin::close`](crate::Origin::close).
pub(crate) const CLOSED: larder_io::Error = larder_io::Error::Os(rustix::io::Errno::SHUTDOWN);
