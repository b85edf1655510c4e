//! Watching over this node's volumes: their statistics and troubles, and whatever a crash or a reboot left behind.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kube::ResourceExt;
use kube::runtime::reflector::Store as Mirror;
use larder_control::{Stats, Traffic, VolumeStats};
use larder_crds::{CachedVolume, CachedVolumeStatus, VolumeOwner, VolumeStatistics};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::Plugin;
use super::engines::Engine;
use super::events::Warning;
use super::stage::Staging;
use crate::capacity::signed;
use crate::error::{Error, Result, clipped};
use crate::id::Id;
use crate::records::{Record, difference};

/// Looking costs only calls to local sockets.
const LOOK_EVERY: Duration = Duration::from_secs(5);

/// Each write reaches etcd and every watcher, so figures alone cause at most one in this time.
const WRITE_EVERY: Duration = Duration::from_secs(30);

/// An engine that is silent for less is only restarting.
const RESTART_TIME: Duration = Duration::from_secs(30);

struct Monitor {
    plugin: Arc<Plugin>,
    written: HashMap<Id, Instant>,
    /// When each pool that is silent now was first found so.
    silent: HashMap<String, Instant>,
    node_checked: Instant,
}

pub async fn run(plugin: Arc<Plugin>, mirror: Mirror<CachedVolume>) {
    let mut monitor = Monitor { plugin, written: HashMap::new(), silent: HashMap::new(), node_checked: Instant::now() };
    if mirror.wait_until_ready().await.is_ok() {
        loop {
            monitor.look(&mirror.state()).await;
            sleep(LOOK_EVERY).await;
        }
    }
}

/// What is wrong with a volume, from its engine's own mouth.
pub async fn trouble_now(plugin: &Plugin, id: &Id) -> Result<Option<Warning>> {
    let volume = plugin.volumes.ready(id).await?;
    let Some(owner) = plugin.holding(&volume) else { return Ok(None) };
    Ok(trouble(id, &owner.pool, plugin.engines.of(&owner.pool)?.stats_soon().await.ok().as_ref()))
}

impl Monitor {
    async fn look(&mut self, volumes: &[Arc<CachedVolume>]) {
        let plugin = self.plugin.clone();
        let engines = plugin.engines.all();
        let answers = engines.iter().zip(join_all(engines.iter().map(Engine::stats)).await);
        let pools: HashMap<&str, Stats> =
            answers.filter_map(|(e, stats)| Some((e.pool.as_str(), stats.ok()?))).collect();
        let owned: HashMap<Id, (&CachedVolume, &VolumeOwner)> =
            volumes.iter().filter_map(|v| Some((Id::parse(&v.name_any())?, (&**v, plugin.holding(v)?)))).collect();
        self.written.retain(|id, _| owned.contains_key(id));
        self.silent.retain(|pool, _| !pools.contains_key(pool.as_str()));

        let node_uid = if owned.is_empty() { None } else { self.node_uid().await };
        for (id, &(volume, owner)) in &owned {
            if let Some(uid) = node_uid.as_ref().filter(|&uid| *uid != owner.node_uid) {
                plugin.reaffirm(id, uid).await.unwrap_or_else(|error| tracing::warn!(%id, "{error}"));
            }
            if let Err(error) = self.tend(id, volume, owner, pools.get(owner.pool.as_str())).await {
                tracing::warn!(%id, "{error}");
            }
        }
        let attached = pools.values().flat_map(|stats| &stats.volumes).filter_map(|v| Id::parse(v.name.as_str()));
        attached.filter(|id| !owned.contains_key(id)).for_each(|id| self.sweep(id));
    }

    /// This node's UID, read now and then.
    async fn node_uid(&mut self) -> Option<String> {
        if self.node_checked.elapsed() < WRITE_EVERY {
            return None;
        }
        self.node_checked = Instant::now();
        self.plugin.nodes.get(&self.plugin.name).await.ok()?.uid()
    }

    async fn tend(&mut self, id: &Id, volume: &CachedVolume, owner: &VolumeOwner, pool: Option<&Stats>) -> Result<()> {
        // A volume that is being staged or unstaged would look broken.
        let Some(held) = self.plugin.locks.hold_if_free(id) else { return Ok(()) };
        let mounted = Staging(owner.staging_path.clone().into()).mounted().await?;
        drop(held);
        if mounted.is_none() && (pool.is_some() || self.plugin.engines.of(&owner.pool)?.has_no_state()) {
            self.sweep(id.clone());
            return Ok(());
        }
        if pool.is_none() && self.silent.entry(owner.pool.clone()).or_insert_with(Instant::now).elapsed() < RESTART_TIME
        {
            return Ok(());
        }
        let old = volume.status.clone().unwrap_or_default();
        let mut trouble = trouble(id, &owner.pool, pool);
        if trouble.is_some() && problem(trouble.as_ref()) != old.problem {
            // The pool was asked before the volume was seen to be mounted, so it is asked again before any alarm.
            trouble = trouble_now(&self.plugin, id).await?;
        }
        let statistics = pool.and_then(|pool| served(id, pool)).map(|served| statistics(&served.traffic));
        let mut new = CachedVolumeStatus {
            mode: old.mode.clone(),
            problem: problem(trouble.as_ref()),
            statistics: statistics.or_else(|| old.statistics.clone()),
        };
        let due = self.written.get(id).is_none_or(|written| written.elapsed() >= WRITE_EVERY);
        if new.problem == old.problem && new.mode.is_some() && (new == old || !due) {
            return Ok(());
        }
        new.mode = Some(self.plugin.mode_of(&owner.pool).await?);
        if let Some(patch) = difference(&json!(old), &json!(new)) {
            self.plugin.volumes.report(id, patch).await?;
        }
        self.written.insert(id.clone(), Instant::now());
        if let Some(trouble) = trouble.filter(|_| new.problem.as_deref() != volume.problem()) {
            self.plugin.warn(volume.spec.claim.as_ref(), &trouble).await;
        }
        Ok(())
    }

    /// Lets go of a volume that is not staged here though it is owned or attached: the kubelet may never ask for that
    /// after a reboot, a failed stage, or this node's return from being given up for lost.
    fn sweep(&self, id: Id) {
        let Some(held) = self.plugin.locks.hold_if_free(&id) else { return };
        let plugin = self.plugin.clone();
        tokio::spawn(async move {
            let _held = held;
            let swept = async {
                let volume = plugin.volumes.get(&id).await?;
                if let Some(owner) = volume.as_ref().and_then(|volume| plugin.holding(volume))
                    && Staging(owner.staging_path.clone().into()).mounted().await?.is_some()
                {
                    return Ok(());
                }
                plugin.unstage(&id, None).await
            };
            match swept.await {
                Ok(()) | Err(Error::Published(_)) => {}
                Err(error) => tracing::warn!(%id, "a leftover volume was not let go yet: {error}"),
            }
        });
    }
}

fn served<'a>(id: &Id, pool: &'a Stats) -> Option<&'a VolumeStats> {
    pool.volumes.iter().find(|volume| volume.name.as_str() == id.as_str())
}

/// `stats` is `None` for an engine that does not answer.
fn trouble(id: &Id, pool: &str, stats: Option<&Stats>) -> Option<Warning> {
    let Some(stats) = stats else { return Some(Warning::VolumePaused { pool: pool.into() }) };
    let fault = served(id, stats).map_or_else(|| Some("its engine has lost it".into()), |served| served.fault.clone());
    let warnings = &stats.pool.warnings;
    let degraded = || Warning::CacheDegraded { pool: pool.into(), warnings: warnings.clone() };
    fault.map(Warning::VolumeFault).or_else(|| (!warnings.is_empty()).then(degraded))
}

fn problem(trouble: Option<&Warning>) -> Option<String> {
    trouble.map(|trouble| clipped(&trouble.to_string()).into())
}

fn statistics(traffic: &Traffic) -> VolumeStatistics {
    VolumeStatistics {
        hit_percent: traffic.hit_ratio().map(|ratio| (ratio * 100.0).round() as i32),
        read_bytes: signed(traffic.read_bytes),
        written_bytes: signed(traffic.written_bytes),
        l1_hit_bytes: signed(traffic.l1_hit_bytes),
        l2_hit_bytes: signed(traffic.l2_hit_bytes),
        parent_hit_bytes: signed(traffic.parent_hit_bytes),
        origin_read_bytes: signed(traffic.origin_read_bytes),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn reason(id: &str, fault: Value, warnings: &[&str]) -> Option<&'static str> {
        let volume = json!({"name": "a", "origin": "", "export": "fuse", "address": "", "size": 1, "parents": [], "fault": fault});
        let stats = serde_json::from_value(json!({"pool": {"warnings": warnings}, "volumes": [volume]})).unwrap();
        trouble(&Id::parse(id).unwrap(), "fast", Some(&stats)).map(|trouble| trouble.reason())
    }

    #[test]
    fn a_volume_that_is_not_served_outranks_a_degraded_cache() {
        assert_eq!(reason("a", Value::Null, &[]), None);
        assert_eq!(reason("a", Value::Null, &["no L2"]), Some("CacheDegraded"));
        assert_eq!(reason("a", json!("lost"), &["no L2"]), Some("VolumeFault"));
        assert_eq!(reason("b", Value::Null, &["no L2"]), Some("VolumeFault"));
    }
}
