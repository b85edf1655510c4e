//! The part of a claim that decides how its volume is cached, as a `CachedVolume` carries it to the node.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SETTINGS, is_meant_for_larder};

/// A tenant must not be able to fill a record. No value that means anything is longer.
const MAX_VALUE: usize = 128;
const MAX_UNKNOWN: usize = 10;
const MAX_LABELS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ClaimWishes {
    /// The claim's annotations that are meant for Larder.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// The claim's labels, which rules match.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
}

impl ClaimWishes {
    pub fn of(claim: &ObjectMeta) -> Self {
        let ours = claim.annotations.iter().flatten().filter(|(key, _)| is_meant_for_larder(key));
        let (known, unknown): (Vec<_>, Vec<_>) = ours.partition(|(key, _)| SETTINGS.contains(&key.as_str()));
        let copy = |(key, value): (&String, &String)| (key.clone(), value.chars().take(MAX_VALUE).collect());
        Self {
            annotations: known.into_iter().chain(unknown.into_iter().take(MAX_UNKNOWN)).map(copy).collect(),
            labels: claim.labels.iter().flatten().take(MAX_LABELS).map(copy).collect(),
        }
    }
}
