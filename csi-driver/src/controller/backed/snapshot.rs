//! Making and deleting a snapshot's backing VolumeSnapshot.

use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams};
use kube::runtime::controller::Action;
use kube::{Api, ResourceExt};
use larder_crds::{BackedOrigin, CachedSnapshot, CachedVolume, Contents, Lifecycle};

use super::objects::{self, SNAPSHOT_GROUP};
use super::troubles::is_final;
use super::{Backed, Progress, bytes, conclude, create, is_wanted, remove};
use crate::error::{RequestError, Result};
use crate::events::Warning;
use crate::id::Id;
use crate::records::{Record, ask};

const DEFAULT_CLASS: &str = "snapshot.storage.kubernetes.io/is-default-class";

/// A snapshot that has been cut. Its driver may still be copying it away.
struct Cut {
    at: Time,
    size: Option<i64>,
    is_ready: bool,
}

pub async fn reconcile(seen: Arc<CachedSnapshot>, backed: Arc<Backed>) -> Result<Action> {
    let is_due = seen.spec.origin.backed().is_some() && seen.spec.state != Lifecycle::Ready;
    let Some(id) = Id::parse(&seen.name_any()).filter(|_| is_due) else { return Ok(Action::await_change()) };
    let (records, record) = (&backed.snapshots, backed.snapshots.get(&id).await?);
    let Some(record) = record else { return Ok(Action::await_change()) };
    match (record.spec.state, record.spec.origin.backed()) {
        (Lifecycle::Creating, Some(origin)) if origin.source_flushed => {
            let finish = |record: &mut CachedSnapshot, cut: &Cut| {
                record.spec.taken_at = Some(cut.at.clone());
                record.spec.size_bytes = cut.size.unwrap_or(record.spec.size_bytes);
                if cut.is_ready {
                    record.spec.state = Lifecycle::Ready;
                }
            };
            conclude(records, &id, &record, backed.cut(&id, &record, origin).await, finish).await
        }
        (Lifecycle::Deleting, _) => conclude(records, &id, &record, backed.erase_snapshot(&id).await, |_, ()| {}).await,
        (Lifecycle::Failed, _) => backed.erase_snapshot(&id).await.map(|_| Action::await_change()),
        _ => Ok(Action::await_change()),
    }
}

fn resource(kind: &str, plural: &str) -> ApiResource {
    ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(SNAPSHOT_GROUP, "v1", kind), plural)
}

impl Backed {
    fn volume_snapshots(&self) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.namespace, &resource("VolumeSnapshot", "volumesnapshots"))
    }

    /// The origin of a new snapshot of a volume, if the backing volume can have one.
    pub async fn snapshot_origin(&self, id: &Id, volume: &CachedVolume, of: &BackedOrigin) -> Result<BackedOrigin> {
        let chosen = match self.backing_volume(id).await?.spec.and_then(|spec| spec.csi) {
            Some(csi) => {
                let api = Api::all_with(self.client.clone(), &resource("VolumeSnapshotClass", "volumesnapshotclasses"));
                choose_class(
                    &ask(api.list(&ListParams::default())).await?.items,
                    &csi.driver,
                    of.snapshot_class.as_deref(),
                )
            }
            None => Err("its volumes are not a CSI driver's".into()),
        };
        let chosen = chosen.map_err(|why| format!("the backing class {} has no snapshots: {why}", of.class));
        if let Err(message) = &chosen {
            // The sidecar's own Event is on the VolumeSnapshotContent, which a tenant can't see.
            self.events.warn(volume.spec.claim.as_ref(), &Warning::NoBackingSnapshots(message.clone())).await;
        }
        Ok(BackedOrigin {
            class: of.class.clone(),
            snapshot_class: Some(chosen.map_err(RequestError::Backing)?),
            blank: volume.spec.contents == Contents::Blank,
            ..BackedOrigin::default()
        })
    }

    async fn cut(&self, id: &Id, record: &CachedSnapshot, origin: &BackedOrigin) -> Result<Progress<Cut>> {
        let name = format!("the backing snapshot {}/{id}", self.namespace);
        let Some(found) = ask(self.volume_snapshots().get_opt(id.as_str())).await? else {
            let source = CachedVolume::id("the source", &record.spec.volume)?;
            create(&self.volume_snapshots(), objects::snapshot(id, &source, origin)).await?;
            if !is_wanted(&self.snapshots, id).await? {
                self.erase_snapshot(id).await?;
            }
            return Ok(Progress::Waiting(format!("{name} is new")));
        };
        let status = &found.data["status"];
        let at = serde_json::from_value::<Time>(status["creationTime"].clone()).ok();
        let is_ready = status["readyToUse"] == true;
        let size = status["restoreSize"].as_str().and_then(bytes).filter(|&size| size > 0);
        let at = at.or(found.creation_timestamp().filter(|_| is_ready));
        Ok(match (at, status["error"]["message"].as_str().filter(|_| !is_ready)) {
            (_, Some(error)) if is_final(error) => Progress::Refused(format!("{name} was refused: {error}")),
            (Some(at), _) => Progress::Done(Cut { at, size, is_ready }),
            (None, error) => Progress::Waiting(format!("{name} is not cut yet: {}", error.unwrap_or("see its driver"))),
        })
    }

    async fn erase_snapshot(&self, id: &Id) -> Result<Progress> {
        let Some(found) = ask(self.volume_snapshots().get_opt(id.as_str())).await? else {
            return Ok(Progress::Done(()));
        };
        remove(&self.volume_snapshots(), &found).await?;
        Ok(Progress::Waiting(format!("the backing snapshot {}/{id} is still being deleted", self.namespace)))
    }
}

/// The class that is named, or else the driver's only one, or else its only default.
fn choose_class(all: &[DynamicObject], driver: &str, named: Option<&str>) -> Result<String, String> {
    let is_default = |class: &DynamicObject| class.annotations().get(DEFAULT_CLASS).is_some_and(|it| it == "true");
    let mut fit: Vec<_> = all.iter().filter(|class| class.data["driver"] == driver).collect();
    fit.retain(|class| named.is_none_or(|named| class.name_any() == named));
    let count = fit.len();
    fit.retain(|class| count == 1 || is_default(class));
    match (fit.as_slice(), named) {
        ([only], _) => Ok(only.name_any()),
        (_, Some(named)) => Err(format!("there is no VolumeSnapshotClass {named} for {driver}; create it")),
        _ if count == 0 => {
            Err(format!("there is no VolumeSnapshotClass for {driver}; create one if it takes snapshots"))
        }
        _ => Err(format!("{driver} has several VolumeSnapshotClasses; give one the annotation {DEFAULT_CLASS}=true")),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_snapshot_class_is_never_guessed_nor_another_drivers() {
        let classes =
            [("a1", "a", false), ("b1", "b", false), ("b2", "b", true), ("c1", "c", false), ("c2", "c", false)];
        let classes = classes.map(|(name, driver, default)| {
            let metadata = json!({"name": name, "annotations": {DEFAULT_CLASS: default.to_string()}});
            from_value(json!({"metadata": metadata, "driver": driver})).unwrap()
        });
        let choose = |driver, named| choose_class(&classes, driver, named);
        assert_eq!(
            [choose("a", None), choose("b", None), choose("b", Some("b1"))],
            ["a1", "b2", "b1"].map(|it| Ok(it.into()))
        );
        for (driver, named, fix) in [("c", None, "several"), ("d", None, "create one"), ("a", Some("b1"), "b1 for a")] {
            assert!(choose(driver, named).unwrap_err().contains(fix));
        }
    }
}
