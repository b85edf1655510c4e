//! `CachedVolume`: Larder's record of one volume.
//!
//! All that safety rests on is in the spec, so that one compare-and-swap changes it together with the labels, and so
//! that a backup which drops status keeps it. The status holds only what can be observed again.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{BackedOrigin, ClaimWishes, Mode};

/// One volume: where its data lives, which node has it, and how its cache is doing. Only Larder writes it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "CachedVolume",
    doc = "One volume: where its data lives, which node has it, and how its cache is doing. Only Larder writes it.",
    category = "larder",
    status = "CachedVolumeStatus",
    derive = "PartialEq",
    printcolumn = r#"{"name":"Namespace","type":"string","jsonPath":".spec.claim.namespace"}"#,
    printcolumn = r#"{"name":"Claim","type":"string","jsonPath":".spec.claim.name"}"#,
    printcolumn = r#"{"name":"Node","type":"string","jsonPath":".spec.owner.node"}"#,
    printcolumn = r#"{"name":"Policy","type":"string","jsonPath":".spec.owner.pool"}"#,
    printcolumn = r#"{"name":"Mode","type":"string","jsonPath":".status.mode"}"#,
    printcolumn = r#"{"name":"Hit%","type":"integer","jsonPath":".status.statistics.hitPercent"}"#,
    printcolumn = r#"{"name":"Dirty","type":"integer","jsonPath":".status.statistics.dirtyBytes"}"#,
    printcolumn = r#"{"name":"Dirty-Age","type":"integer","jsonPath":".status.statistics.dirtyAgeSeconds"}"#,
    printcolumn = r#"{"name":"Flush-Time","type":"integer","jsonPath":".status.statistics.flushSeconds"}"#,
    printcolumn = r#"{"name":"State","type":"string","jsonPath":".spec.state"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Export","type":"string","jsonPath":".status.export","priority":1}"#,
    printcolumn = r#"{"name":"Problem","type":"string","jsonPath":".status.problem","priority":1}"#
)]
#[serde(rename_all = "camelCase")]
pub struct CachedVolumeSpec {
    /// Where the data lives.
    pub origin: VolumeOrigin,
    /// The volume's size. The origin and the filesystem grow to it on the node that has the volume.
    #[schemars(range(min = 1))]
    pub capacity_bytes: i64,
    /// What the volume began as a copy of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<VolumeSource>,
    /// The claim that the volume was made for, or last used by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<ClaimName>,
    /// The StorageClass's `policy` parameter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_policy: Option<String>,
    /// How far the origin has got with making or deleting the volume.
    pub state: Lifecycle,
    /// Whether the volume may be formatted, and whether work on its filesystem was left unfinished.
    #[serde(default)]
    pub contents: Contents,
    /// The one node that may have the volume attached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<VolumeOwner>,
    /// Counts the times that the volume has been given an owner.
    #[serde(default)]
    pub generation: i64,
    /// Earlier owners whose dirty data an administrator gave up, and which have not been seen to drop it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub abandoned: Vec<AbandonedCache>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct AbandonedCache {
    /// The node's name.
    pub node: String,
    /// The policy whose engine served the volume there.
    pub pool: String,
    /// The generation whose loss was accepted.
    pub generation: i64,
}

/// Where data lives. Exactly one field is set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum VolumeOrigin {
    /// Thin files in a directory.
    Directory(DirectoryOrigin),
    /// A Block claim of another StorageClass, or a snapshot of one.
    StorageClass(Box<BackedOrigin>),
    /// A Ceph RBD image of the volume's name, or a snapshot of one.
    Rbd(RbdOrigin),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RbdOrigin {
    /// `POOL` or `POOL/NAMESPACE`.
    pub pool: String,
    /// The Secret in Larder's namespace that says how to reach the cluster, and as whom.
    pub secret: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DirectoryOrigin {
    /// The directory's path on the nodes.
    pub path: String,
    /// The only node that has the directory, as its `topology.larder.dev/node` label. Absent if all nodes share it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
}

/// Exactly one field is set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum VolumeSource {
    /// The name of a CachedSnapshot.
    Snapshot(String),
    /// The name of a CachedVolume.
    Volume(String),
    /// The name of a raw image in the volume's directory, or an RBD snapshot as `POOL/IMAGE@SNAPSHOT`.
    GoldenImage(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct ClaimName {
    /// The claim's namespace.
    pub namespace: String,
    /// The claim's name.
    pub name: String,
}

// The controller asks with `Creating` and `Deleting`. A node answers with `Ready` or `Failed`, or removes the record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Lifecycle {
    Creating,
    Ready,
    Failed,
    Deleting,
}

// `Formatting` is recorded before mkfs starts, and `Used` before anybody else can write; there is no way back from it to
// either. `Resizing` lasts while a filesystem that was just found clean is grown unmounted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Contents {
    Blank,
    Formatting,
    #[default]
    Used,
    Resizing,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VolumeOwner {
    /// The node's name.
    pub node: String,
    /// The Node's UID, which tells it from a later node of the same name.
    pub node_uid: String,
    /// The policy whose engine serves the volume, or `none`. It is recorded before the engine is asked.
    pub pool: String,
    /// Where the kubelet has the volume staged.
    pub staging_path: String,
    /// What the claim asks for. The node copies it when it takes the volume, and the controller after each edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wishes: Option<ClaimWishes>,
    /// The volume's mode in L1, or `WriteBack` if any part of it may be dirty there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub l1_mode: Option<Mode>,
    /// The same for L2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub l2_mode: Option<Mode>,
    /// Whether the node may hold writes that the origin lacks. If so, no other gets the volume until this one has written
    /// them out or an administrator has accepted their loss.
    #[serde(default)]
    pub may_be_dirty: bool,
    /// Counts the times that the engine has been allowed write-back since the volume was attached.
    #[serde(default)]
    pub write_back_grants: i64,
    /// Whether the volume is unmounted, and stays only for the sake of its dirty data.
    #[serde(default)]
    pub leaving: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CachedVolumeStatus {
    /// How writes are cached, or `Uncached`. Absent while no node has the volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<String>,
    /// How the kernel reaches the volume: `ublk` or `fuse`. Absent while no node has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<String>,
    /// Why it has that export.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export_reason: Option<String>,
    /// What is wrong with the volume now.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// How much of the volume is to be pinned and finds no room.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pin_shortfall_bytes: Option<i64>,
    /// Traffic since the volume was attached or its engine last started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub statistics: Option<VolumeStatistics>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct VolumeStatistics {
    /// The share of the bytes read that came from the cache. Absent before the first read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_percent: Option<i32>,
    /// Bytes read from the volume.
    pub read_bytes: i64,
    /// Bytes written to the volume.
    pub written_bytes: i64,
    /// Bytes read that came from RAM.
    pub l1_hit_bytes: i64,
    /// Bytes read that came from the cache disk.
    pub l2_hit_bytes: i64,
    /// The part of the hits that came from a parent's lines.
    pub parent_hit_bytes: i64,
    /// Bytes fetched from the origin.
    pub origin_read_bytes: i64,
    /// Bytes that were written and that the origin lacks.
    pub dirty_bytes: i64,
    /// The age of the oldest of them.
    pub dirty_age_seconds: i64,
    /// An estimate of the time that writing them out would take.
    pub flush_seconds: i64,
}

impl CachedVolumeSpec {
    pub fn may_be_dirty(&self) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.may_be_dirty)
    }

    pub fn has_abandoned(&self, node: &str, pool: &str) -> bool {
        self.abandoned.iter().any(|cache| cache.node == node && cache.pool == pool)
    }
}

impl VolumeOrigin {
    /// The only node that can reach the data, if it is tied to one.
    pub fn home(&self) -> Option<&str> {
        match self {
            Self::Directory(directory) => directory.node.as_deref(),
            Self::StorageClass(_) | Self::Rbd(_) => None,
        }
    }

    pub fn backed(&self) -> Option<&BackedOrigin> {
        if let Self::StorageClass(backed) = self { Some(backed) } else { None }
    }

    pub fn backed_mut(&mut self) -> Option<&mut BackedOrigin> {
        if let Self::StorageClass(backed) = self { Some(backed) } else { None }
    }
}
