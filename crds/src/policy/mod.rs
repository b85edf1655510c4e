//! `CachePolicy`. The comments on its fields are the text of `kubectl explain` and of the reference in the manual.

mod manifest;
mod pool;
mod rules;
mod selection;
mod shape;
mod write_back;

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Toleration;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use manifest::ManifestError;
pub use pool::{FieldError, L1Settings, L2Settings, ParentSettings, PoolSettings, Problem};
pub(crate) use rules::definition;
pub use write_back::{ClaimLimits, WriteBackSettings, WriteBackSpec};

use crate::Size;

/// What each selected node caches, and how.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "larder.dev", version = "v1alpha1", kind = "CachePolicy", plural = "cachepolicies", category = "larder")]
#[kube(status = "CachePolicyStatus", derive = "PartialEq", doc = "One cache pool on each selected node.")]
#[kube(
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#
)]
#[kube(printcolumn = r#"{"name":"Nodes","type":"string","jsonPath":".status.nodes"}"#)]
#[kube(printcolumn = r#"{"name":"Volumes","type":"integer","jsonPath":".status.volumes"}"#)]
#[kube(printcolumn = r#"{"name":"L1","type":"string","jsonPath":".spec.l1.size"}"#)]
#[kube(printcolumn = r#"{"name":"L2","type":"string","jsonPath":".spec.l2.size"}"#)]
#[kube(printcolumn = r#"{"name":"Mode","type":"string","jsonPath":".spec.l2.mode"}"#)]
#[kube(
    printcolumn = r#"{"name":"Status","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#
)]
#[kube(printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#)]
#[serde(rename_all = "camelCase", default)]
pub struct CachePolicySpec {
    /// Labels that a node must have to get the pool. Empty means every node.
    pub node_selector: BTreeMap<String, String>,
    /// Taints that do not keep the pool off a node, each a `key`, `operator`, `value` and `effect` as for a pod.
    #[schemars(length(max = 64))]
    pub tolerations: Vec<Toleration>,
    /// Namespaces whose claims may use the policy: names, or patterns in which `*` stands for any text. Empty means
    /// all.
    #[schemars(length(max = 256), inner(length(max = 63)))]
    pub allowed_namespaces: Vec<String>,
    /// The unit of caching: a power of two from 4Ki to 1Mi. It cannot change later.
    pub line_size: Size,
    /// The tier in RAM.
    pub l1: L1Spec,
    /// The tier on the node's disk.
    pub l2: L2Spec,
    /// The one copy of a snapshot's data that all its clones read.
    pub parent_cache: ParentCacheSpec,
    /// When a tier in `WriteBack` passes writes down.
    pub write_back: WriteBackSpec,
    /// What a claim's annotations may ask for beyond the policy.
    pub claim_limits: ClaimLimits,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct L1Spec {
    /// RAM on each node, from one line to 4Ti. 0 turns the tier off.
    pub size: Size,
    /// What reads and writes do to this tier.
    pub mode: Mode,
    /// Which lines leave when the tier is full.
    pub eviction: Eviction,
    /// The read, from 1 to 255, on which a line enters RAM. 1 puts a first read in RAM too.
    #[schemars(range(min = 1, max = 255))]
    pub promote_after_reads: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct L2Spec {
    /// A directory on the node, as an absolute path without `..`. The policy keeps to a folder of its own name in it.
    #[schemars(length(max = 1024))]
    pub path: String,
    /// Disk space on each node, from one line to 64Ti, or a whole percentage of that disk (then at least 1Gi). 0 turns
    /// the tier off.
    pub size: Size,
    /// What reads and writes do to this tier.
    pub mode: Mode,
    /// Which lines leave when the tier is full.
    pub eviction: Eviction,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ParentCacheSpec {
    /// Whether clones share their parent's lines. If not, each caches its own.
    pub enabled: bool,
    /// The most L2 that parents may hold: a quantity, or a whole percentage of the pool's L2.
    pub max_size: Size,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    WriteThrough,
    WriteBack,
    WriteAround,
    ReadOnly,
    Exclude,
}

impl Mode {
    /// The nearest mode that holds no dirty data.
    pub fn without_write_back(self) -> Self {
        if self == Self::WriteBack { Self::WriteThrough } else { self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Eviction {
    #[default]
    Adaptive,
    #[serde(rename = "LRU")]
    Lru,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct CachePolicyStatus {
    /// The generation of the policy that this status describes.
    pub observed_generation: i64,
    /// Nodes that should run an engine.
    pub desired_nodes: i32,
    /// Nodes whose engine is serving.
    pub ready_nodes: i32,
    /// Ready and desired nodes, such as `2/3`.
    pub nodes: String,
    /// Volumes staged in the pool, on all nodes.
    pub volumes: i32,
    /// `Ready` and `InUse`.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl Default for CachePolicySpec {
    fn default() -> Self {
        Self {
            node_selector: BTreeMap::new(),
            tolerations: Vec::new(),
            allowed_namespaces: Vec::new(),
            line_size: "64Ki".into(),
            l1: L1Spec::default(),
            l2: L2Spec::default(),
            parent_cache: ParentCacheSpec::default(),
            write_back: WriteBackSpec::default(),
            claim_limits: ClaimLimits::default(),
        }
    }
}

impl Default for L1Spec {
    fn default() -> Self {
        Self { size: "256Mi".into(), mode: Mode::default(), eviction: Eviction::default(), promote_after_reads: 2 }
    }
}

impl Default for L2Spec {
    fn default() -> Self {
        let path = "/var/lib/larder/cache".to_owned();
        Self { path, size: "5%".into(), mode: Mode::default(), eviction: Eviction::default() }
    }
}

impl Default for ParentCacheSpec {
    fn default() -> Self {
        Self { enabled: true, max_size: "100%".into() }
    }
}
