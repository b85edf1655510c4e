//! The counters and gauges. The exporter turns a name's dots into underscores, and gives a counter `_total`.

use larder_control::{ParentStats, PoolStats, VolumeStats};

use self::Kind::{Counter, Gauge};

pub enum Kind {
    Counter,
    Gauge,
}

/// The value of a metric's own label, and how to read its figure.
type Series<T> = (&'static str, fn(&T) -> f64);

pub struct Metric<T: 'static> {
    pub kind: Kind,
    pub name: &'static str,
    pub help: &'static str,
    /// What tells one subject's series apart, if it has several.
    pub label: Option<&'static str>,
    pub series: &'static [Series<T>],
}

#[rustfmt::skip]
pub const POOL: &[Metric<PoolStats>] = &[
    Metric { kind: Gauge, name: "larder.pool.capacity_bytes", label: Some("tier"),
        help: "Size of a tier.",
        series: &[("l1", |it| it.l1.capacity_bytes as f64), ("l2", |it| it.l2.capacity_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.pool.used_bytes", label: Some("tier"),
        help: "What lines take of a tier.",
        series: &[("l1", |it| it.l1.used_bytes as f64), ("l2", |it| it.l2.used_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.pool.log_bytes", label: Some("tier"),
        help: "What logs of dirty data take of a tier.",
        series: &[("l1", |it| it.l1.log_bytes as f64), ("l2", |it| it.l2.log_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.pool.pinned_bytes", label: Some("tier"),
        help: "What pinned lines take of a tier.",
        series: &[("l1", |it| it.l1.pinned_bytes as f64), ("l2", |it| it.l2.pinned_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.pool.withheld_bytes", label: None,
        help: "What L2 leaves to its filesystem for the sake of minFree.",
        series: &[("", |it| it.l2.withheld_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.pool.max_dirty_age_seconds", label: None,
        help: "The policy's writeBack.maxAge.",
        series: &[("", |it| it.max_dirty_age_seconds)] },
    Metric { kind: Counter, name: "larder.pool.evictions", label: Some("tier"),
        help: "Lines evicted.",
        series: &[("l1", |it| it.l1.evictions as f64), ("l2", |it| it.l2.evictions as f64)] },
    Metric { kind: Counter, name: "larder.pool.checksum_errors", label: None,
        help: "Reads of L2 that failed their checksum and were fetched again.",
        series: &[("", |it| it.checksum_errors as f64)] },
    Metric { kind: Counter, name: "larder.pool.disk_errors", label: None,
        help: "Requests that the cache disk failed.",
        series: &[("", |it| it.l2_errors as f64)] },
    Metric { kind: Gauge, name: "larder.pool.warnings", label: None,
        help: "Things that keep the pool from running as its policy says.",
        series: &[("", |it| it.warnings.len() as f64)] },
];

#[rustfmt::skip]
pub const PARENT: &[Metric<ParentStats>] = &[
    Metric { kind: Gauge, name: "larder.parent.clones", label: None,
        help: "Attached volumes that read from a parent.",
        series: &[("", |it| it.clones as f64)] },
    Metric { kind: Gauge, name: "larder.parent.cached_bytes", label: Some("tier"),
        help: "What a parent's lines take of a tier.",
        series: &[("l1", |it| it.l1_bytes as f64), ("l2", |it| it.l2_bytes as f64)] },
];

#[rustfmt::skip]
pub const VOLUME: &[Metric<VolumeStats>] = &[
    Metric { kind: Gauge, name: "larder.volume.served", label: None,
        help: "Whether an attached volume is being served.",
        series: &[("", |it| it.fault.is_none().into())] },
    Metric { kind: Gauge, name: "larder.volume.stranded", label: None,
        help: "Whether dirty data cannot reach the origin until an administrator acts.",
        series: &[("", |it| it.data_lost.into())] },
];

#[rustfmt::skip]
pub const SERVED: &[Metric<VolumeStats>] = &[
    Metric { kind: Gauge, name: "larder.volume.size_bytes", label: None,
        help: "Size of a volume.",
        series: &[("", |it| it.size as f64)] },
    Metric { kind: Gauge, name: "larder.volume.cached_bytes", label: Some("tier"),
        help: "What a volume's own lines take of a tier.",
        series: &[("l1", |it| it.l1_bytes as f64), ("l2", |it| it.l2_bytes as f64)] },
    Metric { kind: Counter, name: "larder.volume.io_bytes", label: Some("op"),
        help: "Bytes read and written by the user of a volume.",
        series: &[("read", |it| it.traffic.read_bytes as f64), ("write", |it| it.traffic.written_bytes as f64)] },
    Metric { kind: Counter, name: "larder.volume.hit_bytes", label: Some("tier"),
        help: "Bytes read that came from a tier.",
        series: &[("l1", |it| it.traffic.l1_hit_bytes as f64), ("l2", |it| it.traffic.l2_hit_bytes as f64)] },
    Metric { kind: Counter, name: "larder.volume.parent_hit_bytes", label: None,
        help: "The part of the hits that came from a parent's lines.",
        series: &[("", |it| it.traffic.parent_hit_bytes as f64)] },
    Metric { kind: Counter, name: "larder.volume.miss_bytes", label: None,
        help: "Bytes read that had to wait for the origin.",
        series: &[("", |it| it.traffic.miss_bytes as f64)] },
    Metric { kind: Counter, name: "larder.volume.origin_bytes", label: Some("op"),
        help: "Bytes moved from and to the origin, with all that was fetched ahead.",
        series: &[("read", |it| it.traffic.origin_read_bytes as f64), ("write", |it| it.traffic.origin_written_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.volume.dirty_bytes", label: None,
        help: "Bytes that were written and that the origin lacks.",
        series: &[("", |it| it.backlog.dirty_bytes as f64)] },
    Metric { kind: Gauge, name: "larder.volume.dirty_age_seconds", label: None,
        help: "Age of the oldest dirty data.",
        series: &[("", |it| it.backlog.dirty_age_seconds)] },
    Metric { kind: Gauge, name: "larder.volume.destage_failing", label: None,
        help: "Whether the origin is refusing dirty data.",
        series: &[("", |it| it.backlog.destage_error.is_some().into())] },
    Metric { kind: Counter, name: "larder.volume.throttled_requests", label: None,
        help: "Requests that a limit held back.",
        series: &[("", |it| it.traffic.throttled_requests as f64)] },
    Metric { kind: Counter, name: "larder.volume.throttled_seconds", label: None,
        help: "Time that those requests waited.",
        series: &[("", |it| it.traffic.throttled_seconds)] },
    Metric { kind: Gauge, name: "larder.volume.pin_shortfall_bytes", label: None,
        help: "What is to be pinned and finds no room.",
        series: &[("", |it| it.pin_shortfall_bytes as f64)] },
];
