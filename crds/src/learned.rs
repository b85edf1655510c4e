//! `LearnedStart`: what was read at a start. It is large and seldom changes, so it is no part of a `CachedVolume`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "LearnedStart",
    doc = "What a volume, or a clone of an image, read at its last start. Only Larder writes it, and it is safe to delete.",
    derive = "PartialEq",
    printcolumn = r#"{"name":"Kind","type":"string","jsonPath":".metadata.ownerReferences[0].kind"}"#,
    printcolumn = r#"{"name":"Of","type":"string","jsonPath":".metadata.ownerReferences[0].name"}"#,
    printcolumn = r#"{"name":"Final","type":"boolean","jsonPath":".spec.isFinal"}"#,
    printcolumn = r#"{"name":"Learned","type":"date","jsonPath":".spec.learnedAt"}"#
)]
#[serde(rename_all = "camelCase")]
pub struct LearnedStartSpec {
    /// Which parts were read, in the order of first use. It holds none of their data, and only an engine reads it.
    #[schemars(length(max = 262_144))]
    pub reads: String,
    /// Whether the start was over.
    pub is_final: bool,
    /// When it was recorded.
    pub learned_at: Time,
}
