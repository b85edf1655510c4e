//! The answer to `stats`.

use std::collections::HashMap;

use larder_cache::TierUsage;
use larder_control::{Backlog, Mode, ParentStats, PoolStats, Stats, TierStats, Traffic, VolumeName, VolumeStats};

use crate::engine::Core;
use crate::error::VolumeError;
use crate::exports;
use crate::policy::mode_shown;
use crate::registry::{Entry, Fault};
use crate::volume::{Served, parent_id};
use crate::worker::Worker;

#[derive(Default)]
struct Live {
    size: u64,
    parents: Vec<String>,
    traffic: Traffic,
    modes: [Mode; 2],
    backlog: Backlog,
}

fn live(served: &Served) -> Live {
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
    };
    let larder_cache::Backlog { bytes, age, estimate, error } = served.cached.backlog();
    let backlog = Backlog {
        dirty_bytes: bytes,
        dirty_age_seconds: age.as_secs_f64(),
        flush_seconds: estimate.as_secs_f64(),
        destage_error: error.map(|error| error.to_string()),
    };
    let parents = served.cached.clean().parents().iter().map(|name| parent_id(name)).collect();
    Live { size: served.origin.size(), parents, traffic, modes: served.modes.map(mode_shown), backlog }
}

fn tier(TierUsage { capacity_bytes, used_bytes, log_bytes, evictions }: TierUsage) -> TierStats {
    TierStats { capacity_bytes, used_bytes, log_bytes, evictions }
}

impl Core {
    pub fn stats(&self, only: Option<VolumeName>) -> Result<Stats, VolumeError> {
        let mut entries = self.registry.entries();
        if let Some(name) = only {
            entries.retain(|entry| entry.record.name == name);
            if entries.is_empty() {
                return Err(VolumeError::Unknown(name));
            }
        }
        let gather = async |worker: &Worker| -> Vec<_> {
            worker.volumes.borrow().iter().map(|(name, served)| (name.clone(), live(served))).collect()
        };
        let answers: Vec<_> = self.workers.iter().map(|worker| worker.submit(gather)).collect();
        let mut lives: HashMap<_, _> = answers.iter().flat_map(|answer| answer.recv()).flatten().collect();
        let volume = |Entry { record, fault, .. }| {
            let data_lost = matches!(fault, Some(Fault { is_loss: true, .. }));
            let Live { size, parents, traffic, modes: [l1_mode, l2_mode], backlog } =
                lives.remove(&record.name).unwrap_or_default();
            let (address, fault) = (record.address.unwrap_or_default(), fault.map(|fault| fault.reason));
            VolumeStats {
                name: record.name,
                origin: record.origin,
                export: record.export,
                address,
                size,
                parents,
                fault,
                data_lost,
                l1_mode,
                l2_mode,
                traffic,
                backlog,
            }
        };

        let usage = self.node.pool.usage();
        let mut warnings = self.warnings.clone();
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
                policy: self.policy.name.clone(),
                line_size: self.policy.line_size,
                export: export.to_string(),
                export_reason,
                l1: tier(usage.l1),
                l2: tier(usage.l2),
                checksum_errors: usage.checksum_errors,
                l2_errors: usage.l2_errors,
                warnings,
            },
            volumes: entries.into_iter().map(volume).collect(),
            parents: usage.parents.into_iter().map(parent).collect(),
        })
    }
}
