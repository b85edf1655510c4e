//! The answer to `stats`.

use std::collections::HashMap;

use larder_cache::TierUsage;
use larder_control::{Backlog, ParentStats, PoolStats, Stats, TierStats, Traffic, VolumeName, VolumeStats, Warming};

use crate::engine::Core;
use crate::error::VolumeError;
use crate::policy::mode_shown;
use crate::registry::Fault;
use crate::state::VolumeRecord;
use crate::volume::{Served, parent_id};
use crate::worker::Worker;
use crate::{exports, measures};

/// All that is known of a volume that is not being served.
fn recorded(record: VolumeRecord, fault: Option<Fault>) -> VolumeStats {
    VolumeStats {
        tuning: record.tuning(),
        writes_back: record.has_log(),
        name: record.name,
        origin: record.origin,
        export: record.export,
        address: record.address.unwrap_or_default(),
        size: 0,
        parents: Vec::new(),
        data_lost: fault.as_ref().is_some_and(|fault| fault.is_loss),
        fault: fault.map(|fault| fault.reason),
        l1_mode: Default::default(),
        l2_mode: Default::default(),
        l1_bytes: 0,
        l2_bytes: 0,
        pin_shortfall_bytes: 0,
        warming: None,
        learned_edition: 0,
        files: None,
        latencies: None,
        traffic: Traffic::default(),
        backlog: Backlog::default(),
    }
}

fn warming(warming: larder_cache::Warming) -> Warming {
    let problem = match (warming.error, warming.refused.div_ceil(1 << 20)) {
        (Some(error), _) => Some(format!("the origin failed a read ({error}); mend it, and warm the volume again")),
        (None, 0) => None,
        (None, mib) => Some(format!(
            "up to {mib} MiB found no room in the cache; raise l2.size, parentCache.maxSize or max-cache, and see that no rule or mode excludes the volume"
        )),
    };
    Warming {
        total_bytes: warming.total,
        done_bytes: warming.done,
        fetched_bytes: warming.fetched,
        is_over: warming.is_over,
        problem: problem.filter(|_| warming.is_over),
    }
}

fn live(served: &Served, with_latencies: bool) -> VolumeStats {
    let counts = served.cached.traffic();
    let traffic = Traffic {
        reads: counts.reads,
        writes: counts.writes,
        read_bytes: counts.read_bytes,
        written_bytes: counts.written_bytes,
        l1_hit_bytes: counts.l1_hit_bytes,
        l2_hit_bytes: counts.l2_hit_bytes,
        parent_hit_bytes: counts.parent_hit_bytes,
        miss_bytes: counts.miss_bytes,
        origin_read_bytes: counts.origin_read_bytes,
        origin_written_bytes: counts.origin_written_bytes,
        throttled_requests: counts.throttled_requests,
        throttled_seconds: counts.throttled.as_secs_f64(),
    };
    let larder_cache::Backlog { bytes, age, estimate, error } = served.cached.backlog();
    let backlog = Backlog {
        dirty_bytes: bytes,
        dirty_age_seconds: age.as_secs_f64(),
        flush_seconds: estimate.as_secs_f64(),
        destage_error: error.map(|error| error.to_string()),
    };
    let (cached, clean) = (&served.cached, served.cached.clean());
    let [l1_mode, l2_mode] = cached.modes().pop().map(|modes| modes.map(mode_shown)).unwrap_or_default();
    let [l1_bytes, l2_bytes] = clean.private_bytes();
    VolumeStats {
        size: served.origin.size(),
        parents: clean.parents().iter().map(|name| parent_id(name)).collect(),
        l1_mode,
        l2_mode,
        writes_back: cached.writes_back(),
        l1_bytes,
        l2_bytes,
        pin_shortfall_bytes: clean.pin_shortfall(),
        warming: cached.warming().map(warming),
        learned_edition: cached.startup().map_or(0, |startup| startup.edition()),
        files: served.files(),
        latencies: with_latencies.then(|| measures::latencies(&cached.latencies())),
        traffic,
        backlog,
        ..recorded(served.record(), None)
    }
}

fn tier(
    TierUsage { capacity_bytes, used_bytes, log_bytes, pinned_bytes, withheld_bytes, evictions }: TierUsage,
) -> TierStats {
    TierStats { capacity_bytes, used_bytes, log_bytes, pinned_bytes, withheld_bytes, evictions }
}

impl Core {
    /// Asks all workers at once.
    pub fn of_each_served<T: Send + 'static>(
        &self,
        look: impl Fn(&Served) -> T + Copy + Send + 'static,
    ) -> HashMap<VolumeName, T> {
        let gather = async move |worker: &Worker| -> Vec<_> {
            worker.volumes.borrow().iter().map(|(name, served)| (name.clone(), look(served))).collect()
        };
        let answers: Vec<_> = self.workers.iter().map(|worker| worker.submit(gather)).collect();
        answers.iter().flat_map(|answer| answer.recv()).flatten().collect()
    }

    pub fn stats(&self, only: Option<VolumeName>, with_latencies: bool) -> Result<Stats, VolumeError> {
        let mut entries = self.registry.entries();
        if let Some(name) = only {
            entries.retain(|entry| entry.record.name == name);
            if entries.is_empty() {
                return Err(VolumeError::Unknown(name));
            }
        }
        let mut lives = self.of_each_served(move |served| live(served, with_latencies));
        let volume = |entry: crate::registry::Entry| {
            lives
                .remove(&entry.record.name)
                .filter(|_| entry.fault.is_none())
                .unwrap_or_else(|| recorded(entry.record, entry.fault))
        };
        let usage = self.node.pool.usage();
        let (policy, mut warnings) = (self.node.policy(), self.warnings.clone());
        {
            let of_policy = self.policy_warnings.lock();
            warnings.extend(of_policy.l2.iter().chain(&of_policy.refusal).cloned());
        }
        // Room that is withheld is no loss until it is needed.
        let TierUsage { capacity_bytes, used_bytes, log_bytes, withheld_bytes, .. } = usage.l2;
        if withheld_bytes > 0 && used_bytes + log_bytes >= capacity_bytes.saturating_sub(withheld_bytes) / 4 * 3 {
            warnings.push(
                "L2 is smaller than l2.size, since its disk has no more than l2.minFree left; free some space there"
                    .to_owned(),
            );
        }
        if !self.node.pool.l2_is_on() {
            warnings.push(
                "L2 is off, because the cache disk fails or hangs; it comes back by itself when the disk is well"
                    .to_owned(),
            );
        } else if usage.l2_errors > 0 {
            warnings.push("the cache disk has failed requests, which went to the origin instead; check the health and free space of l2.path".to_owned());
        }
        let parent = |larder_cache::ParentUsage { id, clones, l1_bytes, l2_bytes }| ParentStats {
            id: parent_id(&id),
            clones,
            l1_bytes,
            l2_bytes,
        };
        let (export, export_reason) = exports::best();
        Ok(Stats {
            pool: PoolStats {
                policy: policy.name.clone(),
                line_size: policy.line_size,
                export: export.to_string(),
                export_reason,
                l1: tier(usage.l1),
                l2: tier(usage.l2),
                max_dirty_age_seconds: policy.write_back.max_age.as_secs_f64(),
                checksum_errors: usage.checksum_errors,
                l2_errors: usage.l2_errors,
                warnings,
            },
            volumes: entries.into_iter().map(volume).collect(),
            parents: usage.parents.into_iter().map(parent).collect(),
        })
    }
}
