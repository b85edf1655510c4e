//! Latencies, and what the hit ratio would be at other sizes.

use serde::{Deserialize, Serialize};

use crate::VolumeName;

/// A histogram of how long requests took.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Latency {
    /// One for each of [`Latencies::bounds_seconds`], and last those that took longer.
    pub counts: Vec<u64>,
    pub total_seconds: f64,
}

impl Latency {
    pub fn count(&self) -> u64 {
        self.counts.iter().fold(0, |sum, &count| sum.saturating_add(count))
    }
}

/// `read`, `write` and `flush` last from the export's taking a request to its answer. The others are parts of reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Latencies {
    pub bounds_seconds: Vec<f64>,
    pub read: Latency,
    pub write: Latency,
    pub flush: Latency,
    pub l2_read: Latency,
    pub origin_read: Latency,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Curves {
    /// That of its larger tier.
    pub pool_bytes: u64,
    pub pool: Curve,
    /// What each would get from a pool of its own.
    pub volumes: std::collections::BTreeMap<VolumeName, Curve>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Curve {
    /// By rising size. Empty before the first read.
    pub points: Vec<CurvePoint>,
    /// Whether more data is in use than its last size holds. Otherwise it is flat from there on.
    pub is_cut_off: bool,
    /// The reads that it rests on, of which older ones count for less.
    pub read_bytes: u64,
    pub sampled_lines: u64,
    /// What the reads really got since the engine started.
    pub measured_hit_ratio: Option<f64>,
    /// The mean times that a hit and a miss have waited for a disk, once there has been one.
    pub hit_seconds: Option<f64>,
    pub miss_seconds: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CurvePoint {
    pub bytes: u64,
    pub hit_ratio: f64,
    /// Without the hits that are only read ahead, and so still load the origin.
    pub reuse_ratio: f64,
}
