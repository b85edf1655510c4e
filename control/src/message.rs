//! Requests and replies. Every request can be repeated.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{FileUpdate, PurgeTarget, Tuning, VolumeName};

/// A request as it is sent.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub version: u32,
    /// The caller's span, as W3C Trace Context writes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    #[serde(flatten)]
    pub request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Request {
    Attach(Attach),
    Detach {
        name: VolumeName,
        forget: bool,
        #[serde(default)]
        accept_loss: bool,
    },
    Flush {
        name: VolumeName,
        wait_seconds: u32,
    },
    Grow {
        name: VolumeName,
        size: u64,
    },
    Snapshot {
        name: VolumeName,
        snapshot: String,
    },
    Stats {
        name: Option<VolumeName>,
        #[serde(default)]
        with_latencies: bool,
    },
    Curves,
    Written {
        name: VolumeName,
        origin: String,
    },
    Tune {
        name: VolumeName,
        tuning: Tuning,
    },
    Warm {
        name: VolumeName,
        bytes_per_second: Option<u64>,
    },
    Learned {
        name: VolumeName,
    },
    Purge {
        target: PurgeTarget,
    },
    Explain {
        name: VolumeName,
        ranges: Option<Vec<[u64; 2]>>,
    },
    FileQueries,
    MapFiles {
        name: VolumeName,
        update: FileUpdate,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attach {
    pub name: VolumeName,
    /// An absolute path, an NBD URI, `rbd:POOL/IMAGE` or `directory:ROOT/VOLUME`.
    pub origin: String,
    /// The immutable image of which the origin was an exact copy at its first attach.
    #[serde(default)]
    pub parent_id: Option<String>,
    /// States where the origin differs from that image now, whoever has had it. Then this need not be its first attach.
    #[serde(default)]
    pub written: Option<Written>,
    /// `None` takes the best that the engine can offer.
    #[serde(default)]
    pub export: Option<ExportKind>,
    /// States that nothing wrote to the origin since it was last detached from this engine.
    #[serde(default)]
    pub keep_cache: bool,
    /// States that whoever holds an RBD origin is lost for good. It is fenced, and its dirty data never arrives.
    #[serde(default)]
    pub take_over: bool,
    #[serde(flatten)]
    pub tuning: Tuning,
    /// The [`reads`](crate::Learned::reads) to fetch ahead with [`Warm::Learned`](crate::Warm::Learned), in place of
    /// any that this engine has learned itself.
    #[serde(default)]
    pub learned: Option<String>,
}

impl Attach {
    /// A request that leaves every choice to the engine and its policy.
    pub fn new(name: VolumeName, origin: String) -> Self {
        Self {
            name,
            origin,
            parent_id: None,
            written: None,
            export: None,
            keep_cache: false,
            take_over: false,
            tuning: Tuning::default(),
            learned: None,
        }
    }
}

/// Where a copy of an image may differ from it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Written {
    /// What lies past this is the copy's own.
    pub image_size: u64,
    /// Each is a first byte, and the byte after the last.
    pub ranges: Vec<[u64; 2]>,
}

impl Written {
    /// So many always fit in a request.
    pub const MAX_RANGES: usize = 1024;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ExportKind {
    Ublk,
    Fuse,
    Nbd,
}

impl fmt::Display for ExportKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ublk => "ublk",
            Self::Fuse => "fuse",
            Self::Nbd => "nbd",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attached {
    pub export: ExportKind,
    /// A device such as `/dev/loop3`, or an NBD URI.
    pub address: String,
    pub size: u64,
    /// Why the volume is cached less well than was asked for, with the fix.
    #[serde(default)]
    pub warning: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Reply<T> {
    Ok(T),
    Error(Failure),
}

/// A request that the engine understood and did not carry out.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: FailureKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FailureKind {
    /// The request is wrong, and will be wrong next time.
    Invalid,
    NotFound,
    /// The name is attached with other settings.
    Conflict,
    /// The device is open or mounted, somebody else has the origin, or another request for this volume is running.
    Busy,
    /// Dirty data is still on its way to the origin. The message says how much, and the request can be made again.
    Dirty,
    /// Dirty data cannot reach the origin. Only a detach that accepts the loss gets further.
    Lost,
    #[serde(other)]
    Failed,
}

impl FailureKind {
    pub fn because(self, message: impl fmt::Display) -> Failure {
        Failure { kind: self, message: message.to_string() }
    }
}
