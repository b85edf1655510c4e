//! From a policy to the cache's configuration, and to each volume's.

use std::collections::BTreeMap;
use std::time::Duration;

use larder_cache::{Config, Eviction, Mode, Qos, Rate, TierConfig, Treatment, WriteBackConfig};
use larder_control::{FileMatcher, Tuning, VolumeName};
use larder_crds::{FileMatch, PoolSettings, QosSettings, RateSettings, Subject};

const MODES: [(larder_control::Mode, larder_crds::Mode, Mode); 5] = [
    (larder_control::Mode::ReadOnly, larder_crds::Mode::ReadOnly, Mode::ReadOnly),
    (larder_control::Mode::WriteAround, larder_crds::Mode::WriteAround, Mode::WriteAround),
    (larder_control::Mode::WriteThrough, larder_crds::Mode::WriteThrough, Mode::WriteThrough),
    (larder_control::Mode::WriteBack, larder_crds::Mode::WriteBack, Mode::WriteBack),
    (larder_control::Mode::Exclude, larder_crds::Mode::Exclude, Mode::Exclude),
];

fn mode(named: larder_crds::Mode) -> Mode {
    MODES.into_iter().find(|it| it.1 == named).map_or(Mode::WriteThrough, |it| it.2)
}

pub fn mode_shown(mode: Mode) -> larder_control::Mode {
    MODES.into_iter().find(|it| it.2 == mode).map(|it| it.0).unwrap_or_default()
}

fn eviction(named: larder_crds::Eviction) -> Eviction {
    match named {
        larder_crds::Eviction::Adaptive => Eviction::Adaptive,
        larder_crds::Eviction::Lru => Eviction::Lru,
        larder_crds::Eviction::Lfu => Eviction::Lfu,
        larder_crds::Eviction::Size => Eviction::Size,
    }
}

fn qos(QosSettings { iops, bytes, tick }: QosSettings) -> Qos {
    let rate = |RateSettings { limit, burst, burst_seconds }| Rate {
        limit,
        burst,
        burst_time: Duration::from_secs(burst_seconds),
    };
    Qos { requests: rate(iops), bytes: rate(bytes), tick }
}

/// The configuration for an L2 that turned out to have `l2_size` bytes.
pub fn cache_config(policy: &PoolSettings, l2_size: u64) -> Config {
    let PoolSettings { line_size, l1, l2, parent_cache, write_back, .. } = policy;
    let tier = |size, named_mode, named_eviction| TierConfig {
        size,
        mode: mode(named_mode),
        eviction: eviction(named_eviction),
        max_dirty: write_back.dirty_bytes(size),
    };
    Config {
        line_size: *line_size,
        l1: tier(l1.size, l1.mode, l1.eviction),
        l2: tier(l2_size, l2.mode, l2.eviction),
        promote_after_reads: l1.promote_after_reads,
        // With no room for parents, clones are better off caching for themselves than not at all.
        share_parents: parent_cache.enabled
            && parent_cache.bytes(if l2_size == 0 { u64::MAX } else { l2_size }) >= *line_size,
        parent_limit: parent_cache.bytes(l2_size),
        parent_watermark: parent_cache.watermark,
        parent_qos: qos(parent_cache.qos),
        low_watermark: l2.low_watermark,
        min_residency: l2.min_residency,
        sequential_cutoff: policy.sequential_cutoff,
        write_back: WriteBackConfig { idle_delay: write_back.idle_delay, max_age: write_back.max_age },
        ..Config::new(l1.size, l2_size)
    }
}

/// What a policy says of one volume.
#[derive(Clone, Default)]
pub struct Verdict {
    pub tuning: larder_cache::Tuning,
    /// One for each of the tuning's `files`.
    pub matchers: Vec<FileMatcher>,
    /// The same, and last the usual one.
    pub treatments: Vec<larder_crds::Treatment>,
}

impl Verdict {
    pub fn new(policy: &PoolSettings, name: &VolumeName, asked: &Tuning, read_only: bool) -> Self {
        let no_labels = BTreeMap::new();
        let resolved = policy.resolve(&Subject {
            namespace: asked.claim.as_ref().map(|claim| claim.namespace.as_str()),
            name: asked.claim.as_ref().map_or(name.as_str(), |claim| &claim.name),
            labels: asked.claim.as_ref().map_or(&no_labels, |claim| &claim.labels),
            modes: [asked.l1_mode, asked.l2_mode]
                .map(|asked| MODES.into_iter().find(|it| Some(it.0) == asked).map(|it| it.1)),
            pin: asked.pin,
        });
        let by_size = |it: &larder_crds::Treatment| it.evictions.contains(&larder_crds::Eviction::Size);
        let mut matchers: Vec<_> =
            resolved.files.iter().map(|(conditions, it)| matcher(conditions.clone(), by_size(it))).collect();
        let mut treatments: Vec<_> = resolved.files.iter().map(|&(_, it)| it).collect();
        if by_size(&resolved.usual) {
            matchers.push(FileMatcher { wants_size: true, ..FileMatcher::default() });
            let no_rate = RateSettings { limit: 0, burst: 0, burst_seconds: 0 };
            treatments.push(larder_crds::Treatment {
                qos: QosSettings { iops: no_rate, bytes: no_rate, ..resolved.usual.qos },
                ..resolved.usual
            });
        }
        let allowed = |named: larder_crds::Mode| {
            if asked.no_write_back || read_only { named.without_write_back() } else { named }
        };
        let treatment = |it: &larder_crds::Treatment| Treatment {
            modes: it.modes.map(|named| Some(mode(allowed(named)))),
            evictions: it.evictions.map(|named| Some(eviction(named))),
            pin: it.pin,
            qos: qos(it.qos),
        };
        let tuning = larder_cache::Tuning {
            usual: treatment(&resolved.usual),
            files: treatments.iter().map(treatment).collect(),
            max_cache: asked.max_cache,
        };
        treatments.push(resolved.usual);
        Self { tuning, matchers, treatments }
    }

    /// Whether any of the volume is in write-back in each tier.
    pub fn writes_back(&self) -> [bool; 2] {
        [0, 1].map(|tier| {
            self.tuning.files.iter().chain([&self.tuning.usual]).any(|it| it.modes[tier] == Some(Mode::WriteBack))
        })
    }
}

fn matcher(conditions: FileMatch, wants_size: bool) -> FileMatcher {
    let FileMatch { paths, file_names, extensions, users, processes, min_file_size, max_file_size } = conditions;
    FileMatcher { paths, file_names, extensions, min_file_size, max_file_size, users, processes, wants_size }
}
