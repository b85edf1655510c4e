//! This node's part in `CacheWarmup`s.
//!
//! A warm-up reads a passing volume that is restored from the snapshot, so it fills the very parent that clones will
//! have, whatever the origin. It holds that volume's lock throughout, which keeps the monitor's sweeps away. A passing
//! volume that no warm-up is working on, after a crash too, is deleted.

mod run;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use kube::ResourceExt;
use kube::runtime::reflector::Store as Mirror;
use larder_crds::names::WARMUP_LABEL;
use larder_crds::{CacheWarmup, CachedVolume, Lifecycle, NodeWarmup, WarmupPhase};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use self::run::Run;
use super::Plugin;
use crate::error::{Error, Result};
use crate::id::{Id, digest};
use crate::mirror::mirror;

/// Looking costs no request.
const LOOK_EVERY: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(5);

pub async fn serve(plugin: Arc<Plugin>, volumes: Mirror<CachedVolume>) {
    let node = plugin.name.clone();
    let (warmups, watch) = mirror::<CacheWarmup>(&plugin.client, move |warmup| unfinished(warmup, &node).is_some());
    let look = async {
        // By the passing volume, the warm-up's namespace and its task.
        let mut running = HashMap::<Id, (Option<String>, JoinHandle<()>)>::new();
        while warmups.wait_until_ready().await.is_ok() {
            running.retain(|_, (_, task)| !task.is_finished());
            let mut due = warmups.state();
            due.sort_by_key(|warmup| warmup.creation_timestamp());
            for warmup in due {
                // One at a time for each namespace, so that none can crowd the node or hold up another.
                let is_free = running.values().all(|(namespace, _)| *namespace != warmup.metadata.namespace);
                let Some(id) = passing_id(&warmup, &plugin.name).filter(|id| is_free && !running.contains_key(id))
                else {
                    continue;
                };
                let namespace = warmup.namespace();
                let run = Run { plugin: plugin.clone(), warmups: warmups.clone(), warmup, id: id.clone() };
                running.insert(id, (namespace, tokio::spawn(run.finish())));
            }
            for id in volumes.state().iter().filter_map(|volume| passing(volume)) {
                running.entry(id.clone()).or_insert_with(|| (None, tokio::spawn(discard(plugin.clone(), id))));
            }
            sleep(LOOK_EVERY).await;
        }
    };
    tokio::join!(watch, look);
}

/// A node's entry in a warm-up that it has yet to finish.
fn unfinished<'a>(warmup: &'a CacheWarmup, node: &str) -> Option<&'a NodeWarmup> {
    let entry = warmup.status.as_ref()?.nodes.get(node).filter(|_| warmup.metadata.deletion_timestamp.is_none())?;
    matches!(entry.phase, WarmupPhase::Pending | WarmupPhase::Warming).then_some(entry)
}

fn passing_id(warmup: &CacheWarmup, node: &str) -> Option<Id> {
    Id::parse(&format!("warmup-{}", digest(format!("{}/{node}", warmup.uid()?))))
}

fn passing(volume: &CachedVolume) -> Option<Id> {
    let is_left = volume.labels().contains_key(WARMUP_LABEL) && volume.spec.state != Lifecycle::Deleting;
    is_left.then(|| Id::parse(&volume.name_any()))?
}

async fn discard(plugin: Arc<Plugin>, id: Id) {
    let discarded = async {
        let _held = plugin.locks.hold(&id).await?;
        plugin.discard(&id).await
    };
    if let Err(error) = discarded.await {
        tracing::warn!(%id, "a warm-up's volume is not deleted yet: {error}");
        sleep(RETRY).await;
    }
}

impl Plugin {
    /// Lets go of a passing volume, and has it deleted as any other would be.
    async fn discard(&self, id: &Id) -> Result<()> {
        self.unstage(id, None).await?;
        let condemn = |volume: &mut CachedVolume| {
            volume.spec.state = Lifecycle::Deleting;
            Ok(())
        };
        match self.volumes.update(id, condemn).await {
            Ok(_) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
