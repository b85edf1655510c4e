//! Finds the volumes whose owner went away with dirty data, so that they say so before any pod asks for them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::ready;
use k8s_openapi::api::core::v1::Node;
use kube::runtime::reflector::{self, ObjectRef, Store as Mirror};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use larder_crds::CachedVolume;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::events::Events;
use crate::id::Id;
use crate::loss::{self, Orphans};
use crate::nodes::is_gone;
use crate::records::{Record, Records};

/// Looking costs no request unless there is something new to say.
const LOOK_EVERY: Duration = Duration::from_secs(2);

pub async fn run(client: Client) {
    let (volumes, watch_volumes) = mirror::<CachedVolume>(&client, |_| {});
    let (nodes, watch_nodes) = mirror::<Node>(&client, |node| {
        node.metadata.annotations = None;
        node.status.iter_mut().for_each(|status| status.images = None);
    });
    let (orphans, records) = (Orphans::new(&client, Events::new(&client, "controller")), Records::new(&client));
    let look = async {
        if nodes.wait_until_ready().await.is_ok() {
            loop {
                for volume in volumes.state().into_iter().filter(|volume| needs_attention(volume, &nodes)) {
                    if let Err(error) = attend(&orphans, &records, volume).await {
                        tracing::warn!("{error}");
                    }
                }
                tokio::time::sleep(LOOK_EVERY).await;
            }
        }
    };
    tokio::join!(watch_volumes, watch_nodes, look);
}

fn needs_attention(volume: &CachedVolume, nodes: &Mirror<Node>) -> bool {
    let Some(owner) = volume.spec.owner.as_ref().filter(|owner| owner.may_be_dirty) else { return false };
    let announced = || volume.problem() == Some(&loss::Stranded::new(volume, owner, loss::Cause::NodeGone).to_string());
    is_gone(owner, nodes.get(&ObjectRef::new(&owner.node)).as_deref()) && (loss::is_accepted(volume) || !announced())
}

/// The mirrors only say where to look. The decision rests on what the API server says now.
async fn attend(orphans: &Orphans, records: &Records<CachedVolume>, seen: Arc<CachedVolume>) -> Result<()> {
    let Some(id) = Id::parse(&seen.name_any()) else { return Ok(()) };
    match orphans.free(&id, records.ready(&id).await?).await {
        Ok(_) | Err(Error::Stranded(_) | Error::OwnedElsewhere(_) | Error::LeavingElsewhere(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Every object of a kind, less what `trim` removes, and the task that keeps them current.
pub fn mirror<K>(client: &Client, trim: fn(&mut K)) -> (Mirror<K>, impl Future<Output = ()> + use<K>)
where
    K: Resource<DynamicType = ()> + Clone + std::fmt::Debug + DeserializeOwned + Send + Sync + 'static,
{
    let (mirror, writer) = reflector::store();
    let slim = move |object: &mut K| {
        object.meta_mut().managed_fields = None;
        trim(object);
    };
    let events = watcher(Api::all(client.clone()), watcher::Config::default()).default_backoff().modify(slim);
    let task = events.reflect(writer).for_each(|event| {
        if let Err(error) = event {
            tracing::warn!("can't watch {}s: {error}", K::kind(&()));
        }
        ready(())
    });
    (mirror, task)
}
