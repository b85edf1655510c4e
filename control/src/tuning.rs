//! What may be asked for one volume beyond its policy, at `attach` or later.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The engine grants all of it. In Kubernetes, the node plugin has held it against `claimLimits`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Tuning {
    /// In place of the mode that the policy gives the volume as a whole.
    pub l1_mode: Option<Mode>,
    pub l2_mode: Option<Mode>,
    /// Keeps the volume out of write-back, whatever the policy says or comes to say.
    pub no_write_back: bool,
    pub pin: bool,
    /// The most of L2 that the volume may hold, in bytes.
    pub max_cache: Option<u64>,
    pub warm: Option<Warm>,
    /// What rules match. Without it, `claimNames` matches the volume's name.
    pub claim: Option<Claim>,
}

/// What a tier does with a volume's writes, as in a policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    ReadOnly,
    WriteAround,
    #[default]
    WriteThrough,
    WriteBack,
    Exclude,
}

/// What to fetch ahead of the volume's user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Warm {
    All,
    /// What the volume, or a clone of its parent, read at its last start.
    Learned,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Claim {
    pub namespace: String,
    pub name: String,
    pub labels: BTreeMap<String, String>,
}

/// What a volume has read since it was attached, in the order of first use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Learned {
    /// Text of at most [`MAX_BYTES`](Self::MAX_BYTES), which carries its own version. Only an engine reads it.
    pub reads: String,
    /// Whether the volume's start is over, so that this will not grow.
    pub is_final: bool,
}

impl Learned {
    pub const MAX_BYTES: usize = 256 << 10;
}

/// Whose clean lines to drop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PurgeTarget {
    Volume(crate::VolumeName),
    Parent(String),
    Pool,
}

/// What a purge dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Purged {
    pub l1_bytes: u64,
    pub l2_bytes: u64,
}
