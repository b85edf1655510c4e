//! `CachedSnapshot`: Larder's record of one snapshot, which outlives the volume that it was taken of.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::volume::{Lifecycle, VolumeOrigin};

/// One snapshot, and where its data lives. Only Larder writes it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "CachedSnapshot",
    doc = "One snapshot, and where its data lives. Only Larder writes it.",
    category = "larder",
    status = "CachedSnapshotStatus",
    derive = "PartialEq",
    printcolumn = r#"{"name":"Volume","type":"string","jsonPath":".spec.volume"}"#,
    printcolumn = r#"{"name":"State","type":"string","jsonPath":".spec.state"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Problem","type":"string","jsonPath":".status.problem","priority":1}"#
)]
#[serde(rename_all = "camelCase")]
pub struct CachedSnapshotSpec {
    /// Where the data lives.
    pub origin: VolumeOrigin,
    /// The CachedVolume that the snapshot was taken of. It may be gone.
    pub volume: String,
    /// The least size of a volume restored from it.
    #[schemars(range(min = 1))]
    pub size_bytes: i64,
    /// How far the origin has got with making or deleting the snapshot.
    pub state: Lifecycle,
    /// When the snapshot was taken.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub taken_at: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CachedSnapshotStatus {
    /// Why the snapshot has not been made or deleted yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}
