//! Why Ceph could not be used. No text of Ceph's own gets in here, since some of it quotes keys.

use rustix::io::Errno;

use crate::{ErrorKind, OriginError};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RbdError {
    #[error("RBD needs librbd and librados of Ceph 16 or later ({0}): install the package librbd1")]
    NoLibrary(String),
    #[error("cannot read Ceph's configuration from {path} ({cause}): name a valid one in $CEPH_CONF, or with conf=")]
    NoConfiguration { path: String, cause: Errno },
    #[error("cannot log in to Ceph as client.{user} ({cause}): check the user, its key in the keyring, and mon_host")]
    NoLogin { user: String, cause: Errno },
    #[error("Ceph does not allow this user to {action}: check its capabilities with `ceph auth get`")]
    Forbidden { action: String },
    #[error("cannot {action}: the Ceph cluster does not answer; check mon_host, the network and `ceph health`")]
    Unreachable { action: String },
    #[error("image {image} is in use by {holder}: detach it there, or take it over if that owner is lost for good")]
    Locked { image: String, holder: String },
    #[error("image {image} has snapshots: delete them first")]
    HasSnapshots { image: String },
    #[error("image {image} cannot be used: {fix}")]
    Unsuitable { image: String, fix: String },
    #[error("cannot {action}: {cause}")]
    Failed { action: String, cause: Errno },
}

impl RbdError {
    pub(crate) fn kind(&self) -> ErrorKind {
        match self {
            Self::NoConfiguration { .. } | Self::NoLogin { .. } | Self::Forbidden { .. } | Self::Unsuitable { .. } => {
                ErrorKind::Invalid
            }
            Self::Locked { .. } | Self::HasSnapshots { .. } => ErrorKind::Busy,
            Self::NoLibrary(_) | Self::Unreachable { .. } | Self::Failed { .. } => ErrorKind::Failed,
        }
    }
}

/// What a call of Ceph's came to.
pub(super) type Answer<T> = Result<T, Errno>;

/// Reads a return value, which is a count or a negated `errno`.
pub(super) fn answer(returned: impl TryInto<i64>) -> Answer<usize> {
    let returned = returned.try_into().map_err(|_| Errno::IO)?;
    usize::try_from(returned).map_err(|_| match returned {
        -4095..0 => Errno::from_raw_os_error(-returned as i32),
        _ => Errno::IO,
    })
}

/// Takes one error for an absence.
pub(super) fn unless<T>(absent: Errno, answer: Answer<T>) -> Answer<Option<T>> {
    answer.map(Some).or_else(|cause| if cause == absent { Ok(None) } else { Err(cause) })
}

/// Says what was being done to what.
pub(super) trait Doing<T> {
    fn doing(self, verb: &str, what: &str) -> Result<T, OriginError>;
}

impl<T> Doing<T> for Answer<T> {
    fn doing(self, verb: &str, what: &str) -> Result<T, OriginError> {
        self.map_err(|cause| {
            let (action, what) = (format!("{verb} {what}"), what.to_owned());
            match cause {
                Errno::NOENT => OriginError::NotFound { what },
                Errno::BUSY => OriginError::Busy { what },
                Errno::PERM | Errno::ACCESS => RbdError::Forbidden { action }.into(),
                Errno::TIMEDOUT => RbdError::Unreachable { action }.into(),
                cause => RbdError::Failed { action, cause }.into(),
            }
        })
    }
}
