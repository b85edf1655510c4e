//! Latencies, and the answer to `curves`.

use larder_cache::Traffic;
use larder_control::{Curve, CurvePoint, Curves, Latencies, Latency};

use crate::engine::Core;
use crate::volume::Served;

pub fn latencies(all: &larder_cache::Latencies) -> Latencies {
    let one = |it: larder_cache::Latency| Latency { counts: it.counts.into(), total_seconds: it.total.as_secs_f64() };
    Latencies {
        bounds_seconds: larder_cache::Latency::bounds().map(|bound| bound.as_secs_f64()).into(),
        read: one(all.read),
        write: one(all.write),
        flush: one(all.flush),
        l2_read: one(all.l2_read),
        origin_read: one(all.origin_read),
    }
}

struct Sampled {
    curve: larder_cache::Curve,
    traffic: Traffic,
    latencies: Latencies,
}

/// A curve, with what was measured on the volumes that it is of.
fn described<'a>(curve: &larder_cache::Curve, volumes: impl Iterator<Item = &'a Sampled> + Clone) -> Curve {
    let sum = |of: &dyn Fn(&Sampled) -> f64| volumes.clone().map(of).sum::<f64>();
    let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
    let mean = |of: fn(&Latencies) -> &Latency| {
        ratio(sum(&|it| of(&it.latencies).total_seconds), sum(&|it| of(&it.latencies).count() as f64))
    };
    let l2_hits = sum(&|it| it.traffic.l2_hit_bytes as f64);
    let hits = l2_hits + sum(&|it| it.traffic.l1_hit_bytes as f64);
    Curve {
        points: curve
            .points
            .iter()
            .map(|it| CurvePoint { bytes: it.bytes, hit_ratio: it.hit_ratio, reuse_ratio: it.reuse_ratio })
            .collect(),
        is_cut_off: curve.is_cut_off,
        read_bytes: curve.read_bytes,
        sampled_lines: curve.sampled_lines as u64,
        measured_hit_ratio: ratio(hits, hits + sum(&|it| it.traffic.miss_bytes as f64)),
        hit_seconds: ratio(l2_hits * mean(|it| &it.l2_read).unwrap_or(0.0), hits),
        miss_seconds: mean(|it| &it.origin_read),
    }
}

impl Core {
    pub fn curves(&self) -> Curves {
        let volumes = self.of_each_served(|Served { cached, .. }| Sampled {
            curve: cached.clean().curve(),
            traffic: cached.traffic(),
            latencies: latencies(&cached.latencies()),
        });
        let config = self.node.pool.config();
        Curves {
            pool_bytes: config.l1.size.max(config.l2.size),
            pool: described(&self.node.pool.curve(), volumes.values()),
            volumes: volumes.iter().map(|(name, it)| (name.clone(), described(&it.curve, [it].into_iter()))).collect(),
        }
    }
}
