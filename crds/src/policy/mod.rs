//! `CachePolicy`. The comments on its fields are the text of `kubectl explain` and of the reference in the manual.

pub(crate) mod cel;
mod glob;
mod manifest;
mod matching;
mod pool;
mod problem;
mod qos;
mod resolve;
mod rule;
mod selection;
mod shape;
mod write_back;

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Toleration;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use cel::definition;
pub use manifest::ManifestError;
pub use matching::{FileMatch, MatchSpec, VolumeMatch};
pub use pool::{L1Settings, L2Settings, ParentSettings, PoolSettings};
pub use problem::{FieldError, Problem};
pub use qos::{ByteRateSpec, IopsSpec, QosSettings, QosSpec, RateSettings};
pub use resolve::{Resolved, Subject, Treatment};
pub use rule::{RuleSettings, RuleSpec, TierRule};
pub use write_back::{ClaimLimits, WriteBackSettings, WriteBackSpec};

use crate::{Period, Size};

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
    /// A run of reads or writes that is longer than this is not cached. 0 leaves it to the eviction policy.
    pub sequential_cutoff: Size,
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
    /// Limits for each volume.
    pub qos: QosSpec,
    /// Other treatment for some volumes or files. The first rule that matches wins.
    #[schemars(length(max = 64))]
    pub rules: Vec<RuleSpec>,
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
    /// Once the tier is full, lines are evicted in the background down to this percentage of it, from 1 to 100.
    #[schemars(range(min = 1, max = 100))]
    pub low_watermark: i32,
    /// The tier gives space back while the disk has less than this left.
    pub min_free: Size,
    /// Nothing that was used this recently is evicted: new lines stay out instead. From 0s to 720h.
    pub min_residency: Period,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ParentCacheSpec {
    /// Whether clones share their parent's lines. If not, each caches its own.
    pub enabled: bool,
    /// The most L2 that parents may hold: a quantity, or a whole percentage of the pool's L2.
    pub max_size: Size,
    /// Cold lines of parents are evicted from this percentage of `maxSize`, from 1 to 100.
    #[schemars(range(min = 1, max = 100))]
    pub watermark: i32,
    /// Limits for all the reads that the parent cache serves, together.
    pub qos: QosSpec,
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
    #[serde(rename = "LFU")]
    Lfu,
    Size,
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
    /// `Ready`, `InUse` and `PinsFit`.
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
            sequential_cutoff: "0".into(),
            l1: L1Spec::default(),
            l2: L2Spec::default(),
            parent_cache: ParentCacheSpec::default(),
            write_back: WriteBackSpec::default(),
            claim_limits: ClaimLimits::default(),
            qos: QosSpec::default(),
            rules: Vec::new(),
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
        Self {
            path: "/var/lib/larder/cache".to_owned(),
            size: "5%".into(),
            mode: Mode::default(),
            eviction: Eviction::default(),
            low_watermark: 95,
            min_free: "200Mi".into(),
            min_residency: "0s".into(),
        }
    }
}

impl Default for ParentCacheSpec {
    fn default() -> Self {
        Self { enabled: true, max_size: "100%".into(), watermark: 90, qos: QosSpec::default() }
    }
}
