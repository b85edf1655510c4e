//! Labels this node with the parents that it has warm, for pods to prefer. No volume ever waits for any of it.

mod ledger;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use larder_control::Stats;
use larder_crds::names::PARENT_LABEL_PREFIX;
use larder_crds::{CachedVolume, VolumeSource};
use serde_json::json;
use tokio::time::{Instant, sleep};

use self::ledger::Ledger;
use super::Plugin;
use super::engines::Engine;
use crate::error::Result;
use crate::id::Id;
use crate::nodes::label_of;
use crate::records::{ask, difference};

const LOOK_EVERY: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(30);
/// A Node that was made anew has lost its labels.
const RECHECK: Duration = Duration::from_secs(600);

/// An older clone may be of a snapshot whose name another has taken.
const YOUTH: SignedDuration = SignedDuration::from_mins(10);

pub struct Adverts {
    file: PathBuf,
    ledger: Mutex<Ledger>,
}

impl Adverts {
    pub fn open(state_dir: &Path) -> Self {
        let file = state_dir.join("csi/parents.json");
        let ledger = std::fs::read(&file).ok().and_then(|bytes| Ledger::parse(&bytes)).unwrap_or_default();
        Self { file, ledger: Mutex::new(ledger) }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn observe(&self, engines: &[Engine], pools: &HashMap<&str, Stats>) {
        let mut ledger = self.ledger();
        ledger.retain_pools(|pool| engines.iter().any(|engine| engine.pool == pool));
        pools.iter().for_each(|(pool, stats)| ledger.observe(pool, &stats.parents));
    }
}

pub fn snapshot_name(namespace: &str, snapshot: &str) -> String {
    format!("{namespace}.{snapshot}")
}

fn source_name(volume: &CachedVolume, claim: PersistentVolumeClaim) -> Option<String> {
    match volume.spec.source.as_ref()? {
        VolumeSource::Snapshot(_) => Some(snapshot_name(&claim.namespace()?, &claim.spec?.data_source?.name)),
        VolumeSource::GoldenImage(_) => claim.spec?.storage_class_name,
        VolumeSource::Volume(_) => None,
    }
}

impl Plugin {
    /// Notes that a new volume which `engine` serves is a clone of what users call `name`.
    pub(super) async fn advertise(&self, name: String, id: &Id, engine: &Engine) -> Result<()> {
        let parents = engine.volume(id).await?.map(|served| served.parents).unwrap_or_default();
        self.adverts.ledger().note(name, &engine.pool, parents, true);
        Ok(())
    }

    /// The same for any volume, by the name that its claim has for its source.
    pub(super) async fn advertise_source(&self, volume: &CachedVolume, pool: &str, parents: &[String]) -> Result<()> {
        let claim = self.events.claim(volume.spec.claim.as_ref()).await?;
        let is_young = volume.creation_timestamp().is_some_and(|made| Timestamp::now().duration_since(made.0) < YOUTH);
        if let Some(name) = claim.and_then(|claim| source_name(volume, claim)) {
            self.adverts.ledger().note(name, pool, parents.to_vec(), is_young && volume.spec.generation == 1);
        }
        Ok(())
    }

    async fn set_parent_labels(&self, warm: &BTreeMap<String, String>) -> Result<()> {
        let mut found = self.nodes.get(&self.name).await?.labels().clone();
        found.retain(|key, _| key.starts_with(PARENT_LABEL_PREFIX));
        let wanted: BTreeMap<_, _> =
            warm.iter().map(|(name, pool)| (format!("{PARENT_LABEL_PREFIX}{}", label_of(name)), pool)).collect();
        if let Some(labels) = difference(&json!(found), &json!(wanted)) {
            let (nodes, patch) = (Api::<Node>::all(self.client.clone()), json!({"metadata": {"labels": labels}}));
            ask(nodes.patch_metadata(&self.name, &PatchParams::default(), &Patch::Merge(patch))).await?;
        }
        Ok(())
    }
}

/// Makes a request only when what is warm has changed, or now and then while anything is.
pub async fn run(plugin: std::sync::Arc<Plugin>) {
    let (mut saved, mut labelled) = (plugin.adverts.ledger().clone(), None::<(BTreeMap<_, _>, Instant)>);
    loop {
        let ledger = plugin.adverts.ledger().clone();
        if ledger != saved {
            // A file that is torn reads as none.
            let _ = tokio::fs::write(&plugin.adverts.file, json!(ledger).to_string()).await;
        }
        let warm = ledger.warm();
        saved = ledger;
        if labelled.as_ref().is_none_or(|(last, at)| *last != warm || (!warm.is_empty() && at.elapsed() >= RECHECK)) {
            match plugin.set_parent_labels(&warm).await {
                Ok(()) => labelled = Some((warm, Instant::now())),
                Err(error) => {
                    tracing::warn!("the node's labels for warm parents are out of date: {error}");
                    sleep(RETRY).await;
                }
            }
        }
        sleep(LOOK_EVERY).await;
    }
}
