//! What a record says of data that lives in a claim, or a snapshot, of another StorageClass.

use std::ops::Not;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ClaimName;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackedOrigin {
    /// The backing StorageClass. The backing claim or VolumeSnapshot is in Larder's namespace, under the record's name.
    pub class: String,
    /// The VolumeSnapshotClass of backing snapshots. Absent for the default of the backing volume's driver.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot_class: Option<String>,
    /// The node for which the backing claim is first bound, as its `topology.larder.dev/node` label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_node: Option<String>,
    /// Whether the backing volume that this is a copy of has every write from before the copy was asked for.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub source_flushed: bool,
    /// Whether a snapshot is of a volume that no pod had had.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub blank: bool,
    /// The snapshot whose lines the volume shares with its other clones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Parent>,
    /// The claim whose volume became the backing volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adopted: Option<Handover>,
    /// The claim that gets the backing volume, which is then not deleted with this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handed_to: Option<Handover>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Parent {
    /// The CachedSnapshot's UID.
    pub uid: String,
    /// The snapshot's size.
    pub size_bytes: i64,
    /// The bytes in which the volume may differ from it, as `FIRST-END,FIRST-END`. An owner removes this before it
    /// attaches the volume and puts it back as it lets go. So it is absent for good once an owner has been lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub written: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Handover {
    /// The PersistentVolume that changes hands.
    pub volume: String,
    /// The tenant's claim.
    pub claim: ClaimName,
}
