//! Finds the volumes whose owner went away with dirty data, so that they say so before any pod asks for them, and
//! the volumes of warm-ups whose node went away.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Node;
use kube::runtime::reflector::{ObjectRef, Store as Mirror};
use kube::{Client, ResourceExt};
use larder_crds::names::WARMUP_LABEL;
use larder_crds::{CachedVolume, Lifecycle};

use crate::error::{Error, Result};
use crate::events::Events;
use crate::id::Id;
use crate::loss::{self, Orphans};
use crate::mirror::mirror;
use crate::nodes::{Nodes, is_gone, label_of};
use crate::records::{Record, Records};

/// Looking costs no request unless there is something new to say.
const LOOK_EVERY: Duration = Duration::from_secs(2);

pub async fn run(client: Client) {
    let (volumes, watch_volumes) =
        mirror::<CachedVolume>(&client, |volume| volume.spec.may_be_dirty() || is_passing(volume));
    let (nodes, watch_nodes) = mirror::<Node>(&client, |node| {
        node.metadata.annotations = None;
        node.status.iter_mut().for_each(|status| status.images = None);
        true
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
                for volume in volumes.state().into_iter().filter(|volume| is_left_behind(volume, &nodes)) {
                    condemn(&Nodes::new(&client), &records, &volume)
                        .await
                        .unwrap_or_else(|error| tracing::warn!("{error}"));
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

/// A warm-up's volume is deleted by the node that made it, so one whose node has left the cluster would stay for good.
fn is_left_behind(volume: &CachedVolume, nodes: &Mirror<Node>) -> bool {
    let waits_for_its_home = volume.spec.state == Lifecycle::Deleting && volume.spec.origin.home().is_some();
    is_passing(volume)
        && !waits_for_its_home
        && nodes.find(|node| label_of(&node.name_any()) == volume.node()).is_none()
}

fn is_passing(volume: &CachedVolume) -> bool {
    volume.labels().contains_key(WARMUP_LABEL)
}

async fn condemn(nodes: &Nodes, records: &Records<CachedVolume>, seen: &CachedVolume) -> Result<()> {
    let Some(id) = Id::parse(&seen.name_any()) else { return Ok(()) };
    if nodes.has_label(seen.node()).await? {
        return Ok(());
    }
    let heir = nodes.pick(None).await?;
    let condemn = |volume: &mut CachedVolume| {
        (volume.spec.owner, volume.spec.state) = (None, Lifecycle::Deleting);
        if volume.spec.origin.home().is_some() {
            volume.unprotect()
        } else {
            volume.assign(&heir)
        }
        Ok(())
    };
    records.update(&id, condemn).await.map(drop)
}
