//! Why an engine did not start, and why a request failed.

use std::io;
use std::path::{Path, PathBuf};

use larder_cache::Backlog;
use larder_control::{Failure, FailureKind, LOSS_ADVICE, VolumeName};
use larder_export::ExportError;
use larder_origin::{ErrorKind, OriginError};

use crate::volume::MAX_PARENT_ID;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EngineError {
    #[error("cannot {action} {}: {cause}", path.display())]
    File { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("another engine is using {}; stop it, or choose another directory", .0.display())]
    InUse(PathBuf),
    #[error("{} has format version {version}, which needs a newer Larder", path.display())]
    NewerState { path: PathBuf, version: u32 },
    #[error("{} is damaged: {cause}", path.display())]
    DamagedState { path: PathBuf, cause: serde_json::Error },
    #[error("volume {0} is still attached; start the engine and detach it first")]
    StillAttached(VolumeName),
    #[error(transparent)]
    Pool(#[from] larder_cache::OpenError),
    #[error("{0} cannot change while the engine runs; put it back, or restart the engine")]
    Fixed(&'static str),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    #[error("the kernel gives no random numbers: {0}")]
    Random(io::Error),
}

/// Says what was being done to which file.
pub(crate) trait Context<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T, EngineError>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T, EngineError> {
        self.map_err(|cause| EngineError::File { action, path: path.to_owned(), cause: cause.into() })
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum VolumeError {
    #[error("no volume named {0} is attached; `larder stats` lists those that are")]
    Unknown(VolumeName),
    #[error("{0} is attached with another origin, parent, export or tuning; detach it first, or choose another name")]
    Conflict(VolumeName),
    #[error("another request for {0} is still running; try again")]
    Occupied(VolumeName),
    #[error("this origin is attached as {0} already; detach that first")]
    OriginInUse(VolumeName),
    #[error("a parent ID has 1 to {MAX_PARENT_ID} bytes and no control characters")]
    BadParentId,
    #[error("the origin was replaced while the engine was stopped; detach the volume and attach it again")]
    Replaced,
    #[error("the volume is not being served: {0}")]
    NotServed(String),
    #[error("cannot flush the origin ({0}); mend it and detach again, or detach again now to give up the last writes")]
    CannotFlush(larder_io::Error),
    #[error("the volume is detached, but its last writes may not have reached the origin: {0}")]
    Unflushed(OriginError),
    #[error("cannot write the map of written regions: {0}")]
    Map(larder_io::Error),
    #[error("{} MiB of dirty data are still on their way to the origin, {}", .0.bytes.div_ceil(1 << 20), outlook(.0))]
    Dirty(Backlog),
    #[error("the volume may have dirty data, which cannot be destaged now: {0}")]
    Stranded(String),
    #[error("writes that were not yet destaged cannot reach the origin ({reason}){LOSS_ADVICE}")]
    Lost { reason: String, is_final: bool },
    #[error("{0}")]
    StillLost(String),
    #[error("{0} has dirty data, which a purge never drops; run `larder flush {0}` while nothing writes to it")]
    HasDirty(VolumeName),
    #[error("the pool has no parent {0:?}; `larder stats` lists those that it has")]
    UnknownParent(String),
    #[error("the map of files is for other rules, or another attachment; ask for them again")]
    OldEdition,
    #[error("cannot start a log for write-back: {0}")]
    NoLog(String),
    #[error("the engine is stopping; try again when it is back")]
    Stopping,
    #[error("{0}")]
    Io(#[from] larder_io::Error),
    #[error(transparent)]
    Lines(#[from] larder_cache::AlreadyOpen),
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error(transparent)]
    Export(#[from] ExportError),
    #[error(transparent)]
    State(#[from] EngineError),
}

fn outlook(backlog: &Backlog) -> String {
    match backlog.error {
        Some(error) => format!("and are stuck: {error}"),
        None => format!("for about {:.0} s more", backlog.estimate.as_secs_f64().ceil()),
    }
}

impl VolumeError {
    /// Whether the volume must never be served again under this attachment.
    pub fn is_final(&self) -> bool {
        matches!(
            self,
            Self::Replaced
                | Self::Lost { is_final: true, .. }
                | Self::Origin(OriginError::TakenOver { .. } | OriginError::SyncFailed { .. })
        )
    }
}

impl From<VolumeError> for Failure {
    fn from(error: VolumeError) -> Self {
        use VolumeError as E;
        let kind = match &error {
            E::Unknown(_) | E::UnknownParent(_) => FailureKind::NotFound,
            E::Conflict(_) | E::OldEdition => FailureKind::Conflict,
            E::Occupied(_) | E::OriginInUse(_) | E::Stopping | E::Lines(_) => FailureKind::Busy,
            E::Dirty(_) | E::Stranded(_) | E::HasDirty(_) => FailureKind::Dirty,
            E::Lost { .. } | E::StillLost(_) => FailureKind::Lost,
            E::BadParentId => FailureKind::Invalid,
            E::Export(error) if error.is_busy() => FailureKind::Busy,
            E::Origin(error) => match error.kind() {
                ErrorKind::Invalid => FailureKind::Invalid,
                ErrorKind::NotFound => FailureKind::NotFound,
                ErrorKind::Busy => FailureKind::Busy,
                ErrorKind::Failed => FailureKind::Failed,
            },
            E::Replaced
            | E::NoLog(_)
            | E::NotServed(_)
            | E::CannotFlush(_)
            | E::Io(_)
            | E::Unflushed(_)
            | E::Map(_)
            | E::Export(_)
            | E::State(_) => FailureKind::Failed,
        };
        kind.because(error)
    }
}
