//! One warm-up on this node, from making its passing volume to the last report.

use std::sync::Arc;
use std::time::Duration;

use kube::api::{Patch, PatchParams};
use kube::runtime::reflector::{ObjectRef, Store as Mirror};
use kube::{Api, ResourceExt};
use larder_control::Warming;
use larder_crds::names::WARMUP_LABEL;
use larder_crds::{
    BackedOrigin, CacheWarmup, CachedSnapshot, CachedVolume, CachedVolumeSpec, ClaimName, ClaimWishes, Contents,
    Lifecycle, NodeWarmup, Parent, VolumeOrigin, VolumeSource, WarmupPhase,
};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{LOOK_EVERY, RETRY, unfinished};
use crate::capacity::signed;
use crate::error::{Error, Result, clipped};
use crate::id::Id;
use crate::node::Plugin;
use crate::node::adverts::snapshot_name;
use crate::node::engines::Engine;
use crate::node::pool::Choice;
use crate::node::terms::Terms;
use crate::records::{Record, Records, ask};

/// Every node watches the status, so all of them together write their figures at most once in `REPORT_GAP`.
const REPORT_EVERY: Duration = Duration::from_secs(10);
const REPORT_GAP: Duration = Duration::from_secs(2);
const SLOWEST_RETRY: Duration = Duration::from_secs(300);

pub struct Run {
    pub plugin: Arc<Plugin>,
    pub warmups: Mirror<CacheWarmup>,
    pub warmup: Arc<CacheWarmup>,
    /// The passing volume.
    pub id: Id,
}

impl Run {
    pub async fn finish(self) {
        let mut pause = RETRY;
        while self.entry().is_some() {
            let outcome = self.attempt().await.unwrap_or_else(|error| {
                let phase = if error.is_passing() { WarmupPhase::Pending } else { WarmupPhase::Failed };
                NodeWarmup { phase, problem: Some(clipped(&error.to_string()).into()), ..NodeWarmup::default() }
            });
            self.report(&outcome).await;
            // After the last report, this waits for the watch to bring it back.
            let retry = Instant::now() + pause;
            while self.entry().is_some() && Instant::now() < retry {
                sleep(LOOK_EVERY).await;
            }
            pause = SLOWEST_RETRY.min(pause * 2);
        }
    }

    /// This node's entry, for as long as the warm-up is wanted here.
    fn entry(&self) -> Option<NodeWarmup> {
        let now = self.warmups.get(&ObjectRef::from_obj(&*self.warmup)).filter(|now| now.uid() == self.warmup.uid())?;
        unfinished(&now, &self.plugin.name).cloned()
    }

    async fn attempt(&self) -> Result<NodeWarmup> {
        let _held = self.plugin.locks.hold(&self.id).await?;
        let outcome = self.warm().await;
        // What is left is found again once this run is over.
        self.plugin.discard(&self.id).await.unwrap_or_else(|error| tracing::warn!(id = %self.id, "{error}"));
        outcome
    }

    async fn warm(&self) -> Result<NodeWarmup> {
        let Self { plugin, warmup, id, .. } = self;
        let claim = ClaimName { namespace: warmup.namespace().unwrap_or_default(), name: warmup.name_any() };
        let (pool, node) = (&warmup.spec.policy, plugin.nodes.get(&plugin.name).await?);
        let unusable = || Error::NoPool { policy: pool.clone() };
        let policy = plugin.usable_policy(pool, &claim.namespace, &node).await?.map_err(|_| unusable())?;

        let Some(volume) = self.restore().await? else { return Ok(NodeWarmup::default()) };
        let wishes = ClaimWishes { labels: ClaimWishes::of(&warmup.metadata).labels, ..ClaimWishes::default() };
        let mut terms =
            Terms::under(&policy, Some(&claim), &wishes, volume.spec.capacity_bytes).ok_or_else(unusable)?;
        terms.forbid_write_back();
        // Nothing is ever mounted there, so the monitor detaches what a crash leaves.
        let staging = plugin.state_dir.join("csi/warmups").join(id.as_str());
        let choice = Choice { pool: pool.clone(), terms, claim: None, wishes: None, warnings: Vec::new() };
        let taken = plugin.take(id, &volume, &node, choice, &staging).await?;
        plugin.attach(id, &taken).await?;
        let source = snapshot_name(&claim.namespace, &warmup.spec.volume_snapshot_name);
        plugin.advertise(source, id, &taken.engine).await?;
        self.follow(&taken.engine).await
    }

    /// Has the passing volume made. `None` if the warm-up is called off meanwhile.
    async fn restore(&self) -> Result<Option<CachedVolume>> {
        let Self { plugin, warmup, id, .. } = self;
        let name = warmup.status.as_ref().and_then(|status| status.cached_snapshot.as_deref()).unwrap_or_default();
        let snapshots = Records::<CachedSnapshot>::new(&plugin.client);
        let snapshot = snapshots.ready(&CachedSnapshot::id("status.cachedSnapshot", name)?).await?;
        if let Some(home) = snapshot.spec.origin.home().filter(|&home| home != plugin.label) {
            return Err(Error::SnapshotElsewhere(home.into()));
        }
        let mut record = CachedVolume::new(id.as_str(), copy_of(&snapshot, &plugin.label));
        record.labels_mut().insert(WARMUP_LABEL.into(), warmup.uid().unwrap_or_default());
        plugin.volumes.create(id, record, &plugin.label).await?;
        let mut pause = LOOK_EVERY / 4;
        while let Some(entry) = self.entry() {
            sleep(pause).await;
            pause = RETRY.min(pause * 3 / 2);
            let volume = plugin.volumes.get(id).await?.ok_or_else(|| Error::Busy(id.clone()))?;
            let problem = volume.problem().map(str::to_owned);
            match volume.spec.state {
                Lifecycle::Ready => return Ok(Some(volume)),
                Lifecycle::Creating if pause == RETRY => self.report(&NodeWarmup { problem, ..entry }).await,
                Lifecycle::Creating => {}
                Lifecycle::Deleting => return Err(Error::Busy(id.clone())),
                Lifecycle::Failed => {
                    return Err(Error::NotCopied { node: plugin.name.clone(), problem: problem.unwrap_or_default() });
                }
            }
        }
        Ok(None)
    }

    async fn follow(&self, engine: &Engine) -> Result<NodeWarmup> {
        let nodes = self.warmup.status.as_ref().map_or(0, |status| status.nodes.len());
        let gap = REPORT_EVERY.max(REPORT_GAP.saturating_mul(nodes.try_into().unwrap_or(u32::MAX)));
        let mut next_report = Instant::now() + gap.mul_f64(fastrand::f64() / 2.0);
        while self.entry().is_some() {
            let served = engine.volume(&self.id).await?.filter(|served| served.fault.is_none());
            match served.ok_or_else(|| Error::NoEngine { pool: engine.pool.clone() })?.warming {
                // An engine that has restarted knows of none either.
                None => engine.warm(&self.id, self.warmup.spec.rate()).await?,
                Some(warming) if warming.is_over => return Ok(progress(warming)),
                Some(warming) if Instant::now() >= next_report => {
                    self.report(&progress(warming)).await;
                    next_report = Instant::now() + gap;
                }
                Some(_) => {}
            }
            sleep(LOOK_EVERY).await;
        }
        Ok(NodeWarmup::default())
    }

    async fn report(&self, new: &NodeWarmup) {
        if self.entry().is_none_or(|old| old == *new) {
            return;
        }
        let mut entry = json!(new);
        entry["problem"] = json!(new.problem);
        let patch = json!({"metadata": {"uid": self.warmup.uid()}, "status": {"nodes": {&self.plugin.name: entry}}});
        let (namespace, name) = (self.warmup.namespace().unwrap_or_default(), self.warmup.name_any());
        let api = Api::<CacheWarmup>::namespaced(self.plugin.client.clone(), &namespace);
        if let Err(error) = ask(api.patch_status(&name, &PatchParams::default(), &Patch::Merge(patch))).await {
            tracing::warn!(namespace, name, "a warm-up's progress is not written: {error}");
        }
    }
}

fn progress(Warming { total_bytes, done_bytes, fetched_bytes, is_over, problem }: Warming) -> NodeWarmup {
    let phase = match (is_over, &problem) {
        (false, _) => WarmupPhase::Warming,
        (true, None) => WarmupPhase::Done,
        (true, Some(_)) => WarmupPhase::Failed,
    };
    let [total_bytes, done_bytes, fetched_bytes] = [total_bytes, done_bytes, fetched_bytes].map(signed);
    NodeWarmup { phase, total_bytes, done_bytes, fetched_bytes, problem: problem.map(|it| clipped(&it).into()) }
}

/// The volume that a claim of the snapshot's own class would get on `node`.
fn copy_of(snapshot: &CachedSnapshot, node: &str) -> CachedVolumeSpec {
    let size_bytes = snapshot.spec.size_bytes;
    let origin = match &snapshot.spec.origin {
        VolumeOrigin::StorageClass(source) => VolumeOrigin::StorageClass(Box::new(BackedOrigin {
            class: source.class.clone(),
            first_node: Some(node.into()),
            parent: snapshot.uid().map(|uid| Parent { uid, size_bytes, written: Some(String::new()) }),
            ..BackedOrigin::default()
        })),
        beside => beside.clone(),
    };
    CachedVolumeSpec {
        origin,
        capacity_bytes: size_bytes,
        source: Some(VolumeSource::Snapshot(snapshot.name_any())),
        claim: None,
        default_policy: None,
        state: Lifecycle::Creating,
        contents: Contents::Used,
        owner: None,
        generation: 0,
        abandoned: Vec::new(),
    }
}
