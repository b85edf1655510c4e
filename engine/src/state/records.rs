//! What the state directory says of volumes and origins. These types are a stored format.

use larder_control::{ExportKind, VolumeName};
use serde::{Deserialize, Serialize};

/// An attached volume. It is written before the export is made, and removed after the export is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeRecord {
    pub name: VolumeName,
    pub origin: String,
    /// The parent that the attach request named.
    pub parent_id: Option<String>,
    pub export: ExportKind,
    /// By which the export is found again.
    pub token: String,
    /// The device or URI. `None` until the export has started, and so until any client can know of it.
    pub address: Option<String>,
    pub identity: String,
    /// The origin's size, as of the last attach or growth.
    pub size: u64,
    pub lease: Option<String>,
    /// The origin's stamp when the engine stopped. `None` while it runs, and so after a crash.
    pub stamp_at_stop: Option<String>,
}

/// What is known of an origin. It outlives `detach`, because only a first attach can start sharing a parent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OriginRecord {
    /// The name that it was last attached under.
    pub name: VolumeName,
    pub identity: String,
    /// The last stamp of the origin as of which this record is known to be right.
    pub stamp: Option<String>,
    /// The token of its private lines in the pool.
    pub lines: String,
    /// `None` if it had no parent, or the map may have missed a write.
    pub kinship: Option<Kinship>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Kinship {
    pub parent_id: String,
    pub map_id: String,
    /// The origin's size at its first attach.
    pub image_size: u64,
}
