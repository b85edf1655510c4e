//! Why a request to a disk failed.

use std::io;

use rustix::io::Errno;

pub type Result<T> = std::result::Result<T, Error>;

/// Small and `Copy`, so that one failure can be handed to every request that shared it. Details go to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{len} bytes at offset {offset} are not whole sectors within the disk")]
    BadRange { offset: u64, len: u64 },
    #[error("the disk is read-only")]
    ReadOnly,
    #[error("no space is left")]
    NoSpace,
    #[error("the disk does not support this request")]
    Unsupported,
    #[error("the disk did not answer in time")]
    TimedOut,
    #[error("the disk transferred fewer bytes than were asked for")]
    Short,
    #[error("stored data is damaged")]
    Damaged,
    #[error("{0}")]
    Os(Errno),
}

impl Error {
    /// What an export reports. Anything that a filesystem could mistake for its own fault is a plain I/O error.
    pub fn errno(self) -> Errno {
        match self {
            Self::BadRange { .. } => Errno::INVAL,
            Self::ReadOnly => Errno::PERM,
            Self::NoSpace => Errno::NOSPC,
            Self::Unsupported => Errno::OPNOTSUPP,
            Self::TimedOut | Self::Short | Self::Damaged | Self::Os(_) => Errno::IO,
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::NOSPC | Errno::DQUOT => Self::NoSpace,
            Errno::OPNOTSUPP => Self::Unsupported,
            Errno::ROFS => Self::ReadOnly,
            other => Self::Os(other),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Errno::from_io_error(&error).unwrap_or(Errno::IO).into()
    }
}
