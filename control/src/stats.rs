//! What `larder stats --json` prints. Counters start at zero with each engine process.

use serde::{Deserialize, Serialize};

use crate::{ExportKind, FileMapState, Latencies, Mode, Tuning, VolumeName};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Stats {
    pub pool: PoolStats,
    pub volumes: Vec<VolumeStats>,
    pub parents: Vec<ParentStats>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PoolStats {
    pub policy: String,
    pub line_size: u64,
    /// The export that a volume gets if it asks for none, and why no better one.
    pub export: String,
    pub export_reason: String,
    pub l1: TierStats,
    pub l2: TierStats,
    /// The policy's `writeBack.maxAge`.
    pub max_dirty_age_seconds: f64,
    pub checksum_errors: u64,
    /// Reads and writes that the cache disk failed.
    pub l2_errors: u64,
    /// What keeps the pool from running as its policy says, each with its fix.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct TierStats {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// What the logs of dirty data take, beside the lines.
    pub log_bytes: u64,
    /// The part of what is used that is never evicted.
    pub pinned_bytes: u64,
    /// The part of the capacity that is left to the filesystem, for the sake of `minFree`.
    pub withheld_bytes: u64,
    pub evictions: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeStats {
    pub name: VolumeName,
    pub origin: String,
    pub export: ExportKind,
    pub address: String,
    pub size: u64,
    /// The parents whose lines this volume shares.
    pub parents: Vec<String>,
    /// Why the volume is not being served, if it is not.
    pub fault: Option<String>,
    /// Whether the fault is that dirty data cannot reach the origin.
    #[serde(default)]
    pub data_lost: bool,
    /// The modes in force, where no rule for files says otherwise. A tier that is off is `Exclude`.
    #[serde(default)]
    pub l1_mode: Mode,
    #[serde(default)]
    pub l2_mode: Mode,
    /// Whether any of the volume is in write-back, or may still be dirty from when it was.
    #[serde(default)]
    pub writes_back: bool,
    /// What was last asked for it.
    #[serde(default)]
    pub tuning: Tuning,
    /// What its own lines take, without those of its parents.
    #[serde(default)]
    pub l1_bytes: u64,
    #[serde(default)]
    pub l2_bytes: u64,
    /// What is to be pinned and finds no room.
    #[serde(default)]
    pub pin_shortfall_bytes: u64,
    /// The warm-up that is running, or the last one.
    #[serde(default)]
    pub warming: Option<Warming>,
    /// Changes whenever there is more to be had from `learned`: when reading pauses, and when the start is over.
    #[serde(default)]
    pub learned_edition: u64,
    /// `None` if no rule for files applies to the volume.
    #[serde(default)]
    pub files: Option<FileMapState>,
    /// Only if that was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latencies: Option<Latencies>,
    #[serde(flatten)]
    pub traffic: Traffic,
    #[serde(flatten)]
    pub backlog: Backlog,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Warming {
    /// How much of the volume there is to go through, and how much has been, cached already or not.
    pub total_bytes: u64,
    pub done_bytes: u64,
    /// What that took from the origin.
    pub fetched_bytes: u64,
    pub is_over: bool,
    /// Why it ended early, with the fix.
    pub problem: Option<String>,
}

/// Writes that have been acknowledged and that the origin lacks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Backlog {
    pub dirty_bytes: u64,
    /// The age of the oldest.
    pub dirty_age_seconds: f64,
    /// An estimate of the time that `flush` would take.
    pub flush_seconds: f64,
    /// Why destaging is stuck, if it is. It is tried again by itself.
    pub destage_error: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Traffic {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub l1_hit_bytes: u64,
    pub l2_hit_bytes: u64,
    /// The part of the hits that came from a parent's lines.
    pub parent_hit_bytes: u64,
    /// Bytes that were asked for and had to come from the origin.
    pub miss_bytes: u64,
    /// Bytes fetched from the origin, which includes all that was fetched ahead of need.
    pub origin_read_bytes: u64,
    pub origin_written_bytes: u64,
    /// Requests that a limit of `qos` held back, and how long they waited in all.
    pub throttled_requests: u64,
    pub throttled_seconds: f64,
}

impl Traffic {
    /// Hits as a share of hits and misses, by bytes. `None` before the first read.
    pub fn hit_ratio(&self) -> Option<f64> {
        let hits = self.l1_hit_bytes as f64 + self.l2_hit_bytes as f64;
        let total = hits + self.miss_bytes as f64;
        (total > 0.0).then(|| hits / total)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ParentStats {
    pub id: String,
    /// Attached volumes that read from it.
    pub clones: u64,
    pub l1_bytes: u64,
    pub l2_bytes: u64,
}
