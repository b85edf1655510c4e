//! What can go wrong in a call, and the one mapping to gRPC codes.
//!
//! The code decides what the caller does next. After `Aborted` or `Unavailable` it assumes that work may be under way,
//! and keeps calling; after `ResourceExhausted` it has the pod scheduled again; any other code is a final answer.

use std::path::PathBuf;

use larder_control::{ClientError, Failure, FailureKind};
use larder_origin::{ErrorKind, OriginError, RbdError};
use tonic::{Code, Status};

use crate::holder::Key;
use crate::host::HostError;
use crate::id::Id;
use crate::loss::Stranded;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A request that will be as wrong the next time.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("{0} is required")]
    Missing(&'static str),
    #[error("{0} must be an absolute path without \"..\"")]
    Path(&'static str),
    #[error("the parameter {key:?} is unknown; {known}")]
    UnknownParameter { key: String, known: &'static str },
    #[error("the parameter {key:?} is {value:?}; it must be {expected}")]
    Parameter { key: &'static str, value: String, expected: &'static str },
    #[error("a cached volume can be used on one node at a time: ask for ReadWriteOnce or ReadWriteOncePod")]
    AccessMode,
    #[error("the filesystem type {0:?} is not supported: use ext4 or xfs")]
    Filesystem(String),
    #[error("the mount option {0:?} would mount something other than the volume: remove it from mountOptions")]
    MountOption(String),
    #[error("capacity_range must not be negative, nor have limit_bytes below required_bytes")]
    CapacityRange,
    #[error(
        "the source is in another place: give the claim the source's class, or one with the same origin and path or pool"
    )]
    ForeignSource,
    #[error("{0}")]
    Backing(String),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("the volume would have {needed} bytes, and the limit is {limit}")]
    TooLarge { needed: u64, limit: u64 },
    #[error("there is no {kind} named {name:?}")]
    NotFound { kind: String, name: String },
    #[error("the volume is not mounted at {}", .0.display())]
    NotMounted(PathBuf),
    #[error("{0} exists already, with another size, source or class")]
    Exists(Id),
    #[error("the volume is mounted at {} in another way", .0.display())]
    MountedOtherwise(PathBuf),
    #[error("another operation on {0} is still running")]
    Busy(Id),
    #[error("the volume is in use on node {0}")]
    InUse(String),
    #[error(
        "the volume is in use on node {0}. If that node is off for good, delete its Node or give it the taint \
         node.kubernetes.io/out-of-service=nodeshutdown:NoExecute"
    )]
    OwnedElsewhere(String),
    #[error(
        "the volume stays on node {0} until the origin has its dirty data, so keep that node running: `kubectl get \
         cachedvolumes -o wide` shows the progress"
    )]
    LeavingElsewhere(String),
    #[error(transparent)]
    Stranded(Box<Stranded>),
    #[error("the source can't be copied yet: {0}")]
    SourceStranded(Box<Stranded>),
    #[error("the origin does not have all of the volume's writes yet: {0}")]
    Destaging(String),
    #[error("the volume is in a directory of node {0}, and can be used only there")]
    WrongNode(String),
    #[error("the snapshot is in a directory of node {0}, which no other can reach: select only that node")]
    SnapshotElsewhere(String),
    #[error("CachePolicy {policy:?} is not serving this namespace on this node: see `kubectl describe cachepolicy`")]
    NoPool { policy: String },
    #[error("the volume is still mounted at {}; it is free once that pod is gone", .0.display())]
    Published(PathBuf),
    #[error("the source is in a directory of node {0}, which the class's allowedTopologies exclude or which is gone")]
    SourceOutOfReach(String),
    #[error("the source volume can't be copied until a new pod has used it: {0}")]
    SourceDown(String),
    #[error("{0}")]
    Backing(String),
    #[error("{0}")]
    NoBacking(String),
    /// What is wrong is another object. After an invalid argument the provisioner would hardly ask again.
    #[error("{0}")]
    NotPrepared(String),
    #[error(
        "the backing volume is not attached to this node yet: see the claim's Events, and the pod {0} in Larder's \
         namespace, which Larder's controller makes"
    )]
    NotHeld(Key),
    #[error("the Secret {name} can't be used for Ceph: {fix}")]
    CephSecret { name: String, fix: String },
    #[error("no Ready node runs Larder's node plugin")]
    NoNode,
    #[error("node {node} has not finished yet: {problem}")]
    Pending { node: String, problem: String },
    #[error("node {node} could not make the volume: {problem}")]
    NotPlaced { node: String, problem: String },
    #[error("node {node} could not make the copy: {problem}")]
    NotCopied { node: String, problem: String },
    #[error(
        "the shared directory {0} does not exist on this node: mount and create it on every node, or correct the \
         class's path"
    )]
    NoSharedDirectory(String),
    #[error("the directory {0} is behind an absolute symbolic link: give the class the path that the link leads to")]
    LinkedDirectory(String),
    #[error("the volume holds {found}, not {wanted}: use a class whose fstype matches")]
    OtherFilesystem { found: String, wanted: &'static str },
    #[error(
        "the volume has no filesystem that Larder can mount. It is a copy or has been written to, so it is not \
         formatted: use it with volumeMode Block, or make a new claim"
    )]
    NoFilesystem,
    #[error("the filesystem could not grow while mounted: stop its pods, then start them again ({0})")]
    GrowsLater(HostError),
    #[error("the CachedVolume names {0:?} as its pool, which can't be a policy's name")]
    BadPool(String),
    #[error(
        "the engine of pool {pool} does not answer on this node: see `kubectl get pods -A -l larder.dev/pool={pool}`"
    )]
    NoEngine { pool: String },
    #[error("this node can't make a block device: {0}")]
    NoBlockDevice(String),
    #[error("the engine of pool {pool}: {cause}")]
    Engine { pool: String, cause: ClientError },
    #[error("the API server: {0}")]
    Api(#[from] kube::Error),
    #[error("the API server did not answer in time")]
    ApiTimeout,
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error("the operation was cut short: {0}")]
    Stopped(#[from] tokio::task::JoinError),
}

impl Error {
    pub fn code(&self) -> Code {
        match self {
            Self::Request(_) => Code::InvalidArgument,
            Self::TooLarge { .. } => Code::OutOfRange,
            Self::NotFound { .. } | Self::NotMounted(_) => Code::NotFound,
            Self::Exists(_) | Self::MountedOtherwise(_) => Code::AlreadyExists,
            Self::Busy(_) => Code::Aborted,
            Self::InUse(_)
            | Self::OwnedElsewhere(_)
            | Self::LeavingElsewhere(_)
            | Self::Stranded(_)
            | Self::WrongNode(_)
            | Self::SnapshotElsewhere(_)
            | Self::Published(_)
            | Self::NoSharedDirectory(_)
            | Self::LinkedDirectory(_)
            | Self::OtherFilesystem { .. }
            | Self::NoFilesystem
            | Self::GrowsLater(_)
            | Self::NoBlockDevice(_)
            | Self::CephSecret { .. }
            | Self::NotPrepared(_)
            | Self::BadPool(_) => Code::FailedPrecondition,
            Self::SourceOutOfReach(_) | Self::NotPlaced { .. } | Self::NoBacking(_) => Code::ResourceExhausted,
            Self::NoNode
            | Self::Backing(_)
            | Self::NotHeld(_)
            | Self::SourceDown(_)
            | Self::SourceStranded(_)
            | Self::Destaging(_)
            | Self::Pending { .. }
            | Self::NoEngine { .. }
            | Self::NoPool { .. }
            | Self::Api(_)
            | Self::ApiTimeout
            | Self::Stopped(_) => Code::Unavailable,
            Self::Engine { cause: ClientError::Refused(failure), .. } => match failure.kind {
                FailureKind::Busy => Code::Aborted,
                FailureKind::Dirty => Code::Unavailable,
                _ => Code::Internal,
            },
            Self::Engine { .. } => Code::Unavailable,
            Self::Origin(OriginError::Rbd(RbdError::Unreachable { .. })) => Code::Unavailable,
            Self::Origin(error) => match error.kind() {
                ErrorKind::Busy => Code::Aborted,
                ErrorKind::NotFound => Code::NotFound,
                _ => Code::Internal,
            },
            Self::NotCopied { .. } | Self::Host(_) => Code::Internal,
        }
    }

    /// An engine's answer that it did not do what was asked.
    pub fn refusal(&self) -> Option<&Failure> {
        match self {
            Self::Engine { cause: ClientError::Refused(failure), .. } => Some(failure),
            _ => None,
        }
    }

    pub fn is_refusal(&self, kind: FailureKind) -> bool {
        self.refusal().is_some_and(|refusal| refusal.kind == kind)
    }

    /// Whether trying again may be all that it takes.
    pub fn is_passing(&self) -> bool {
        matches!(self.code(), Code::Aborted | Code::Unavailable)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        tracing::info!(code = ?error.code(), "call refused: {error}");
        Self::new(error.code(), clipped(&error.to_string()))
    }
}

impl From<RequestError> for Status {
    fn from(error: RequestError) -> Self {
        Error::from(error).into()
    }
}

/// Cuts a message to what an Event takes. Users' text can make one of any length.
pub fn clipped(message: &str) -> &str {
    &message[..message.floor_char_boundary(1024)]
}
