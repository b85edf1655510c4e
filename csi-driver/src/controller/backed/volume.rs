//! Making and deleting a volume's backing claim.

use std::sync::Arc;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim as Claim, Pod};
use k8s_openapi::api::storage::v1::StorageClass;
use k8s_openapi::jiff::Timestamp;
use kube::runtime::controller::Action;
use kube::{Api, ResourceExt};
use larder_crds::{BackedOrigin, CachedVolume, Lifecycle};

use super::holders::unschedulable;
use super::troubles::is_final;
use super::{Backed, Progress, RETRY, SOON, capacity, conclude, create, is_wanted, objects};
use crate::error::Result;
use crate::id::Id;
use crate::records::{Record, ask};

/// Holds the UID of the claim that a volume is for, until its PersistentVolume has been seen. The provisioner forgets a
/// claim that is deleted while it is down, so until then only this says that nobody will ask for the volume's deletion.
pub const UNDELIVERED: &str = "larder.dev/undelivered";

/// Where the scheduler notes its choice of a node for a claim that is being provisioned.
const SELECTED_NODE: &str = "volume.kubernetes.io/selected-node";

/// A scheduler may not yet have heard of a new claim or volume.
const SCHEDULING_SECONDS: i64 = 10;

pub async fn reconcile(seen: Arc<CachedVolume>, backed: Arc<Backed>) -> Result<Action> {
    let Some(id) = Id::parse(&seen.name_any()).filter(|_| seen.spec.origin.backed().is_some()) else {
        return Ok(Action::await_change());
    };
    let pods = backed.pods_of(&id).await?;
    let Some(volume) = backed.volumes.get(&id).await? else { return Ok(Action::await_change()) };
    let Some(origin) = volume.spec.origin.backed() else { return Ok(Action::await_change()) };
    let settled = backed.keep_pods(&id, &volume, &pods).await?;
    if backed.review_delivery(&id, &volume).await? {
        return Ok(Action::requeue(SOON));
    }
    match volume.spec.state {
        Lifecycle::Creating if volume.cut_from().is_some() && !origin.source_flushed => Ok(Action::requeue(RETRY)),
        Lifecycle::Creating => {
            let finish = |volume: &mut CachedVolume, &size: &i64| {
                volume.spec.state = Lifecycle::Ready;
                volume.spec.capacity_bytes = size;
            };
            conclude(&backed.volumes, &id, &volume, backed.make(&id, &volume, origin, &pods).await, finish).await
        }
        Lifecycle::Ready if origin.handed_to.is_some() => {
            backed.retire(&id, &volume).await.map(|()| Action::requeue(SOON))
        }
        Lifecycle::Ready if settled && !volume.annotations().contains_key(UNDELIVERED) => Ok(Action::await_change()),
        Lifecycle::Ready => Ok(Action::requeue(RETRY)),
        Lifecycle::Failed => backed.erase(&id, origin).await.map(|_| Action::requeue(RETRY)),
        Lifecycle::Deleting => {
            conclude(&backed.volumes, &id, &volume, backed.erase(&id, origin).await, |_, ()| {}).await
        }
    }
}

impl Backed {
    /// Gives the backing volume's size.
    async fn make(&self, id: &Id, volume: &CachedVolume, origin: &BackedOrigin, pods: &[Pod]) -> Result<Progress<i64>> {
        if let Some(adopted) = &origin.adopted
            && let Progress::Waiting(reason) | Progress::Refused(reason) = self.adopt(id, adopted).await?
        {
            return Ok(Progress::Waiting(reason));
        }
        let name = format!("the backing claim {}/{id} of class {}", self.namespace, origin.class);
        let Some(claim) = ask(self.claims().get_opt(id.as_str())).await? else {
            create(&self.claims(), objects::claim(id, volume, origin)).await?;
            if !is_wanted(&self.volumes, id).await? {
                self.erase(id, origin).await?;
            }
            return Ok(Progress::Waiting(format!("{name} is new")));
        };
        if claim.metadata.deletion_timestamp.is_some() {
            return Ok(Progress::Refused(format!("{name} was deleted")));
        }
        if let Some(bound) = self.volume_of(&claim).await? {
            return Ok(Progress::Done(capacity(&bound)));
        }
        let Some(class) = ask(Api::<StorageClass>::all(self.client.clone()).get_opt(&origin.class)).await? else {
            return Ok(Progress::Refused(format!("the backing StorageClass {} was deleted", origin.class)));
        };
        let waits = class.volume_binding_mode.as_deref() == Some("WaitForFirstConsumer");
        if let Some(node) = origin.first_node.as_ref().filter(|_| waits && pods.is_empty()) {
            create(&self.pods(), self.settings.binder(id, volume, node)).await?;
        }
        Ok(match (self.last_warning(&claim).await?, unschedulable(id, pods)) {
            (Some(warning), _) if is_final(&warning) => Progress::Refused(format!("{name} was refused: {warning}")),
            (_, Some((since, why)))
                if is_unplaced(&claim) && Timestamp::now().as_second() - since > SCHEDULING_SECONDS =>
            {
                let node = origin.first_node.as_deref().unwrap_or_default();
                let need = "that class needs a free volume there, with volumeMode Block and of that size";
                Progress::Refused(format!("{name} can't be bound on node {node}: {need} ({why})"))
            }
            (Some(warning), _) => Progress::Waiting(format!("{name} is not bound yet: {warning}")),
            _ => Progress::Waiting(format!("{name} is not bound yet: it waits for {}", class.provisioner)),
        })
    }

    async fn erase(&self, id: &Id, origin: &BackedOrigin) -> Result<Progress> {
        if let Some(handed_to) = &origin.handed_to {
            return self.hand_over(id, handed_to).await;
        }
        let Some(claim) = ask(self.claims().get_opt(id.as_str())).await? else { return Ok(Progress::Done(())) };
        self.remove_claim(&claim).await?;
        Ok(Progress::Waiting(format!("the backing claim {}/{id} is still being deleted", self.namespace)))
    }

    /// Notes that a volume has been delivered, or condemns one that never will be. Says whether it did either.
    async fn review_delivery(&self, id: &Id, volume: &CachedVolume) -> Result<bool> {
        let Some(uid) = volume.annotations().get(UNDELIVERED) else { return Ok(false) };
        // The claim is looked for first: its PersistentVolume may come at any time until it is gone.
        let is_claimed =
            self.events.claim(volume.spec.claim.as_ref()).await?.and_then(|it| it.uid()).as_ref() == Some(uid);
        let is_delivered =
            volume.spec.generation > 0 || ask(self.persistent_volumes().get_opt(id.as_str())).await?.is_some();
        if is_claimed && !is_delivered {
            return Ok(false);
        }
        let decide = |found: &mut CachedVolume| {
            let was_undelivered = found.annotations_mut().remove(UNDELIVERED).is_some();
            if was_undelivered && !is_delivered && found.spec.generation == 0 {
                found.spec.state = Lifecycle::Deleting;
                // What was adopted goes back.
                found.spec.origin.backed_mut().into_iter().for_each(|it| it.handed_to = it.adopted.clone());
            }
            Ok(())
        };
        self.volumes.update(id, decide).await.map(|_| true)
    }
}

fn is_unplaced(claim: &Claim) -> bool {
    !claim.annotations().contains_key(SELECTED_NODE) && super::volume_name(claim).is_none()
}
