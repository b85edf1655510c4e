//! Checks each `CacheWarmup`, lists its nodes in its status, and sums up what they report. The nodes do the work.

mod source;
mod status;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use larder_crds::{CachePolicy, CacheWarmup, CacheWarmupStatus};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::Error;
use crate::mirror::Mirror;
use crate::view::NodeView;

/// Looking costs no request.
const TICK: Duration = Duration::from_millis(500);
const REQUEST_TIME: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);

/// Why a warm-up can't run: a condition's reason and message.
type Obstacle = (&'static str, String);

/// The last search for a warm-up's snapshot. Snapshots are not watched, since their CRDs may be missing.
struct Search {
    outcome: Result<String, Obstacle>,
    at: Instant,
    pause: Duration,
}

/// `warmups` are by their UIDs.
pub async fn run(
    client: &Client,
    warmups: &Mirror<CacheWarmup>,
    policies: &Mirror<CachePolicy>,
    nodes: &Mirror<NodeView>,
) -> Infallible {
    let (mut searches, mut refused) = (BTreeMap::<String, Search>::new(), BTreeMap::<String, Instant>::new());
    loop {
        sleep(TICK).await;
        let warmups = warmups.read().unwrap_or_default();
        searches.retain(|uid, _| warmups.contains_key(uid));
        refused.retain(|_, at| at.elapsed() < REQUEST_TIME);
        if warmups.is_empty() {
            continue;
        }
        let (Some(policies), Some(nodes)) = (policies.read(), nodes.read()) else { continue };
        for (uid, warmup) in &warmups {
            let source = match warmup.status.as_ref().and_then(|status| status.cached_snapshot.clone()) {
                Some(found) => Ok(found),
                None => {
                    let search = search(client, warmup, searches.remove(uid)).await;
                    searches.entry(uid.clone()).or_insert(search).outcome.clone()
                }
            };
            let new = status::of(warmup, source, policies.get(&warmup.spec.policy), &nodes, Timestamp::now());
            if warmup.status.as_ref() != Some(&new)
                && !refused.contains_key(uid)
                && let Err(error) = write(client, warmup, &new).await
                && !error.is_stale()
            {
                warn!(%error, namespace = warmup.namespace(), "cannot write the status of {}", warmup.name_any());
                refused.insert(uid.clone(), Instant::now());
            }
        }
    }
}

async fn search(client: &Client, warmup: &CacheWarmup, last: Option<Search>) -> Search {
    let pause = match last {
        Some(last) if last.at.elapsed() < last.pause => return last,
        Some(last) => SLOWEST_RETRY.min(last.pause * 3 / 2),
        None => FIRST_RETRY,
    };
    let found = timeout(REQUEST_TIME, source::find(client, warmup)).await.unwrap_or(Err(Error::Timeout));
    let outcome = found.unwrap_or_else(|error| Err(("SnapshotNotFound", format!("Cannot read the snapshot: {error}"))));
    Search { outcome, at: Instant::now(), pause }
}

/// It fails as stale if a node has reported meanwhile.
async fn write(client: &Client, warmup: &CacheWarmup, new: &CacheWarmupStatus) -> Result<(), Error> {
    let mut status = json!(new);
    for gone in warmup.status.iter().flat_map(|old| old.nodes.keys()).filter(|node| !new.nodes.contains_key(*node)) {
        status["nodes"][gone] = Value::Null;
    }
    let patch = Patch::Merge(json!({"metadata": {"resourceVersion": warmup.resource_version()}, "status": status}));
    let api = Api::<CacheWarmup>::namespaced(client.clone(), &warmup.namespace().unwrap_or_default());
    timeout(REQUEST_TIME, api.patch_status(&warmup.name_any(), &PatchParams::default(), &patch)).await??;
    Ok(())
}
