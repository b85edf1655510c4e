//! `CacheWarmup`. Tenants write its spec. The operator checks that, and lists the nodes in the status, which tenants
//! can't write. A node acts only on its entry there.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, CustomResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::policy::cel::{field, forbid_nulls, labels, quantity, readable, require, size};
use crate::{Amount, Size};

/// Any slower, and a warm-up would keep its pool from being deleted for weeks.
const RATES: RangeInclusive<u64> = 64 << 10..=1 << 40;

/// What to fetch, and where. It cannot change: delete the warm-up and make another.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "CacheWarmup",
    doc = "Puts a snapshot into a pool on each selected node, for clones that are yet to be made.",
    namespaced,
    category = "larder",
    status = "CacheWarmupStatus",
    derive = "PartialEq",
    printcolumn = r#"{"name":"Snapshot","type":"string","jsonPath":".spec.volumeSnapshotName"}"#,
    printcolumn = r#"{"name":"Policy","type":"string","jsonPath":".spec.policy"}"#,
    printcolumn = r#"{"name":"Nodes","type":"string","jsonPath":".status.progress"}"#,
    printcolumn = r#"{"name":"Status","type":"string","jsonPath":".status.conditions[?(@.type==\"Complete\")].reason"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
pub struct CacheWarmupSpec {
    /// A VolumeSnapshot of Larder's in this namespace.
    #[schemars(length(max = 253))]
    pub volume_snapshot_name: String,
    /// The CachePolicy that the clones will use. It must be open to this namespace.
    #[schemars(length(max = 63))]
    pub policy: String,
    /// Labels that a node must have, beyond being selected by the policy.
    #[serde(default)]
    pub node_selector: BTreeMap<String, String>,
    /// The most that each node fetches in a second, as a quantity from 64Ki to 1Ti. 0 means no limit.
    #[serde(default = "no_limit")]
    pub bytes_per_second: Size,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct CacheWarmupStatus {
    /// The CachedSnapshot that the VolumeSnapshot was found to be bound to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cached_snapshot: Option<String>,
    /// Nodes that are done and nodes that are selected, such as `2/3`.
    pub progress: String,
    /// Each selected node, by its name.
    pub nodes: BTreeMap<String, NodeWarmup>,
    /// `Complete`.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct NodeWarmup {
    pub phase: WarmupPhase,
    /// How much of the snapshot there is to go through.
    pub total_bytes: i64,
    /// How much has been, whether or not it was cached already.
    pub done_bytes: i64,
    /// What that took from the origin.
    pub fetched_bytes: i64,
    /// Why the node is still pending, or has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WarmupPhase {
    #[default]
    Pending,
    Warming,
    Done,
    Failed,
}

fn no_limit() -> Size {
    "0".into()
}

impl CacheWarmupSpec {
    pub fn rate(&self) -> Option<u64> {
        match self.bytes_per_second.amount() {
            Ok(Amount::Bytes(rate @ 1..)) => Some(rate.clamp(*RATES.start(), *RATES.end())),
            _ => None,
        }
    }
}

pub(crate) fn definition() -> Value {
    let mut crd = json!(CacheWarmup::crd());
    let spec = field(&mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"], "spec");
    forbid_nulls(spec);
    require(spec, "self == oldSelf", "cannot change; delete the warm-up and make another");
    for (name, kind) in [("volumeSnapshotName", "VolumeSnapshot"), ("policy", "CachePolicy")] {
        let rule = "!format.dns1123Subdomain().validate(self).hasValue()";
        require(field(spec, name), rule, &format!("must be the name of a {kind}"));
    }
    labels(field(spec, "nodeSelector"), 64);
    size(spec, "bytesPerSecond", *RATES.end(), false);
    let (least, rate) = (Size::from(Amount::Bytes(*RATES.start())), quantity("self"));
    require(
        field(spec, "bytesPerSecond"),
        &format!(
            "!{} || !{rate}.isGreaterThan(quantity('0')) || !{rate}.isLessThan(quantity('{least}'))",
            readable("self")
        ),
        &format!("must be at least {least}, or 0 for no limit"),
    );
    crd
}
