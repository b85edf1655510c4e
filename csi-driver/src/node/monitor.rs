//! Watching over this node's volumes: their statistics and troubles, and whatever a crash or a reboot left behind.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kube::ResourceExt;
use kube::runtime::reflector::Store as Mirror;
use larder_control::{Stats, VolumeStats};
use larder_crds::names::ACCEPT_LOSS_ANNOTATION;
use larder_crds::{CachedVolume, Lifecycle, VolumeOwner};
use tokio::time::{Instant, sleep};

use super::Plugin;
use super::engines::{Engine, is_stuck};
use super::report::Reports;
use super::stage::Staging;
use crate::error::{Error, Result};
use crate::events::Warning;
use crate::id::Id;
use crate::loss;
use crate::records::Record;

/// Looking costs only calls to local sockets.
const LOOK_EVERY: Duration = Duration::from_secs(5);

/// How often this node's own Node is read.
const CHECK_NODE_EVERY: Duration = Duration::from_secs(30);

/// An engine that is silent for less is only restarting.
const RESTART_TIME: Duration = Duration::from_secs(30);

/// A kubelet that restarts between a pod's end and the unstage never asks for it. Should it want a volume that was
/// taken down after this long without a pod, publishing stages it again.
const UNUSED_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sweep {
    UnlessStaged,
    UnlessPublished,
}

struct Monitor {
    plugin: Arc<Plugin>,
    reports: Reports,
    /// The edition of each volume's learned reads that was last stored.
    learned: HashMap<Id, u64>,
    /// The generation in which each volume's source was noted, to be advertised.
    advertised: HashMap<Id, i64>,
    /// When each pool that is silent now was first found so.
    silent: HashMap<String, Instant>,
    /// When each staged volume that no pod has now was first found so.
    unused: HashMap<Id, Instant>,
    node_checked: Option<Instant>,
}

pub async fn run(plugin: Arc<Plugin>, mirror: Mirror<CachedVolume>) {
    let (reports, learned, advertised, silent, unused) = Default::default();
    let mut monitor = Monitor { plugin, reports, learned, advertised, silent, unused, node_checked: None };
    if mirror.wait_until_ready().await.is_ok() {
        loop {
            monitor.look(&mirror.state()).await;
            sleep(LOOK_EVERY).await;
        }
    }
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
        plugin.adverts.observe(&engines, &pools);
        self.advertised.retain(|id, _| owned.contains_key(id));
        self.reports.retain(|id| owned.contains_key(id));
        self.learned.retain(|id, _| owned.contains_key(id));
        plugin.told.retain(|id| owned.contains_key(id) || plugin.locks.hold_if_free(id).is_none());
        self.unused.retain(|id, _| owned.contains_key(id));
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
        self.reports.write_figures(&plugin).await.unwrap_or_else(|error| tracing::warn!("{error}"));
        let attached = pools.values().flat_map(|stats| &stats.volumes).filter_map(|v| Id::parse(v.name.as_str()));
        attached.filter(|id| !owned.contains_key(id)).for_each(|id| self.sweep(id, Sweep::UnlessStaged));
        let answering = engines.iter().filter(|engine| pools.contains_key(engine.pool.as_str()));
        self.tidy(volumes, answering).await.unwrap_or_else(|error| tracing::warn!("{error}"));
    }

    /// This node's UID, read at once and then now and then. While a record has an old one, the node counts as gone.
    async fn node_uid(&mut self) -> Option<String> {
        if self.node_checked.is_some_and(|checked| checked.elapsed() < CHECK_NODE_EVERY) {
            return None;
        }
        self.node_checked = Some(Instant::now());
        self.plugin.nodes.get(&self.plugin.name).await.ok()?.uid()
    }

    async fn tend(&mut self, id: &Id, volume: &CachedVolume, owner: &VolumeOwner, pool: Option<&Stats>) -> Result<()> {
        let plugin = self.plugin.clone();
        let is_faulty = |served: &VolumeStats| served.name == id.in_engine() && served.fault.is_some();
        if pool.is_some_and(|pool| pool.volumes.iter().any(is_faulty))
            && let Some(_held) = plugin.locks.hold_if_free(id)
        {
            plugin.renew_access(id, &volume.spec.origin).await.unwrap_or_else(|error| tracing::warn!(%id, "{error}"));
        }
        let reachable = pool.is_some() || plugin.engines.of(&owner.pool)?.has_no_state();
        if !owner.leaving {
            // A volume that is being staged or unstaged would look broken.
            let Some(held) = plugin.locks.hold_if_free(id) else { return Ok(()) };
            let mounted = Staging(owner.staging_path.clone().into()).mounted().await?;
            let is_unused = self.is_long_unused(id).await?;
            drop(held);
            if (mounted.is_none() || is_unused) && reachable {
                self.sweep(id.clone(), if is_unused { Sweep::UnlessPublished } else { Sweep::UnlessStaged });
                return Ok(());
            }
        } else if reachable {
            // The kubelet waits ever longer between its tries, and may have stopped asking.
            self.sweep(id.clone(), Sweep::UnlessStaged);
        }
        if !reachable && self.silent.entry(owner.pool.clone()).or_insert_with(Instant::now).elapsed() < RESTART_TIME {
            return Ok(());
        }
        let sighting = plugin.sight(id, volume, owner, pool)?;
        let is_well = !owner.leaving && sighting.served.is_some_and(|served| !is_stuck(served));
        if volume.annotations().contains_key(ACCEPT_LOSS_ANNOTATION) && (is_well || !loss::is_accepted(volume)) {
            plugin.edit_as_owner(id, volume, loss::withdraw_acceptance).await?;
            plugin.events.warn(volume.spec.claim.as_ref(), &Warning::LossNotAccepted(volume.spec.generation)).await;
            return Ok(());
        }
        let reported = self.reports.note(&plugin, id, volume, &sighting).await;
        if let Some(served) = sighting.served.filter(|served| served.fault.is_none() && !owner.leaving) {
            self.learn(id, volume, served.learned_edition);

            plugin.follow_edits(id, volume, served).await;
            self.advertise(id, volume, &owner.pool, &served.parents).await?;
        }
        reported
    }

    async fn is_long_unused(&mut self, id: &Id) -> Result<bool> {
        if self.plugin.publications.any(id).await?.is_some() {
            self.unused.remove(id);
            return Ok(false);
        }
        Ok(self.unused.entry(id.clone()).or_insert_with(Instant::now).elapsed() >= UNUSED_TIME)
    }

    /// Stores what a volume has read at its start whenever its engine has more of that.
    fn learn(&mut self, id: &Id, volume: &CachedVolume, edition: u64) {
        if edition != 0 && self.learned.insert(id.clone(), edition) != Some(edition) {
            let (plugin, id, volume) = (self.plugin.clone(), id.clone(), volume.clone());
            tokio::spawn(async move { plugin.memorise(&id, &volume).await });
        }
    }

    async fn advertise(&mut self, id: &Id, volume: &CachedVolume, pool: &str, parents: &[String]) -> Result<()> {
        let is_clone = volume.spec.source.is_some() && !parents.is_empty();
        if is_clone && self.advertised.get(id) != Some(&volume.spec.generation) {
            self.plugin.advertise_source(volume, pool, parents).await?;
            self.advertised.insert(id.clone(), volume.spec.generation);
        }
        Ok(())
    }

    /// Tidies up after volumes that this node no longer owns. One stays in the mirror until it is deleted or another node
    /// takes it, and its lines are worth keeping for just as long.
    async fn tidy(&self, volumes: &[Arc<CachedVolume>], engines: impl Iterator<Item = &Engine>) -> Result<()> {
        let ready = || volumes.iter().filter(|volume| volume.state() == Lifecycle::Ready);
        let ours: HashSet<String> = ready().map(|volume| volume.name_any()).collect();
        for engine in engines {
            for id in engine.receipts().volumes().into_iter().filter(|id| !ours.contains(id.as_str())) {
                let Some(held) = self.plugin.locks.hold_if_free(&id) else { continue };
                let (plugin, engine) = (self.plugin.clone(), engine.clone());
                tokio::spawn(async move {
                    plugin.forget(&id, &engine).await.unwrap_or_else(|error| tracing::warn!(%id, "{error}"));
                    drop(held);
                });
            }
        }
        let looks_owned = |volume: &CachedVolume| volume.status.as_ref().is_some_and(|status| status.mode.is_some());
        for volume in ready().filter(|volume| volume.spec.owner.is_none() && looks_owned(volume)) {
            let Some(id) = Id::parse(&volume.name_any()) else { continue };
            self.plugin.volumes.report_if_unchanged(&id, volume, loss::idle_status()).await?;
        }
        Ok(())
    }

    /// Lets go of a volume that is not in use here though it is owned or attached: the kubelet may never ask for that
    /// after a reboot, a failed stage, or this node's return from being given up for lost.
    fn sweep(&self, id: Id, when: Sweep) {
        let Some(held) = self.plugin.locks.hold_if_free(&id) else { return };
        let plugin = self.plugin.clone();
        tokio::spawn(async move {
            let _held = held;
            let swept = async {
                let volume = plugin.volumes.get(&id).await?;
                if let Some(owner) = volume.as_ref().and_then(|volume| plugin.holding(volume))
                    && when == Sweep::UnlessStaged
                    && Staging(owner.staging_path.clone().into()).mounted().await?.is_some()
                {
                    return Ok(());
                }
                plugin.unstage(&id, None).await
            };
            match swept.await {
                Ok(()) | Err(Error::Published(_) | Error::Destaging(_) | Error::Stranded(_)) => {}
                Err(error) => tracing::warn!(%id, "a leftover volume was not let go yet: {error}"),
            }
        });
    }
}
