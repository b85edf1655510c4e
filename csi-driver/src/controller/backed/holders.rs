//! A volume has a holder for as long as it has an owner, on that node, and no other pod once its claim is bound.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::ListParams;
use larder_crds::{CachedVolume, Lifecycle};

use super::objects::{VOLUME_KEY, binder_name};
use super::{Backed, create, remove};
use crate::error::Result;
use crate::events::Warning;
use crate::holder::Key;
use crate::id::Id;
use crate::nodes::label_of;
use crate::records::ask;

impl Backed {
    pub(super) async fn pods_of(&self, id: &Id) -> Result<Vec<Pod>> {
        let own = ListParams::default().labels(&format!("{VOLUME_KEY}={}", label_of(id.as_str())));
        Ok(ask(self.pods().list(&own)).await?.items)
    }

    /// `pods` must have been listed before `volume` was read, or a later owner's holder could be among them.
    ///
    /// Says whether all is as it should be.
    pub(super) async fn keep_pods(&self, id: &Id, volume: &CachedVolume, pods: &[Pod]) -> Result<bool> {
        let key = Key { id: id.clone(), generation: volume.spec.generation };
        let holder = volume.spec.owner.as_ref().map(|_| key.to_string());
        let binder = (volume.spec.state == Lifecycle::Creating).then(|| binder_name(id));
        for pod in pods {
            // A node that shuts down or is short of room ends a pod for good.
            let has_ended =
                matches!(pod.status.as_ref().and_then(|it| it.phase.as_deref()), Some("Failed" | "Succeeded"));
            if pod.metadata.name != binder && (pod.metadata.name != holder || has_ended) {
                remove(&self.pods(), pod).await?;
            }
        }
        let is_missing = pods.iter().all(|pod| pod.metadata.name != holder);
        let Some(owner) = volume.spec.owner.as_ref().filter(|_| is_missing) else { return Ok(true) };
        if self.nodes.has_lost(owner).await? {
            return Ok(false);
        }
        let made = create(&self.pods(), self.settings.holder(&key, volume, &owner.node)).await;
        if let Err(error) = &made {
            let object = format!("Pod {}/{key}", self.namespace);
            let warning = Warning::BackingTrouble { object, message: format!("it can't be made: {error}") };
            self.events.warn(volume.spec.claim.as_ref(), &warning).await;
        }
        made.map(|()| true)
    }
}

/// Since when, in seconds, and why the scheduler has found no place for a volume's binder.
pub fn unschedulable<'a>(id: &Id, pods: &'a [Pod]) -> Option<(i64, &'a str)> {
    let binder = pods.iter().find(|pod| pod.name_any() == binder_name(id))?;
    let conditions = binder.status.as_ref()?.conditions.as_ref()?;
    let refusal = conditions.iter().find(|it| it.status == "False" && it.reason.as_deref() == Some("Unschedulable"))?;
    Some((refusal.last_transition_time.as_ref()?.0.as_second(), refusal.message.as_deref()?))
}
