//! Adoption and exit: a PersistentVolume passes between a tenant's claim and a backing claim, and no byte is copied.
//!
//! The claim that gives it up says so in an annotation, and is deleted. Kubernetes lets that finish only when no pod
//! uses the claim. The volume is `Retain` from before that until it is bound again.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim as Claim};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use larder_crds::names::{ADOPT_ANNOTATION, DRIVER, HAND_TO_ANNOTATION, is_subdomain};
use larder_crds::{CachedVolume, ClaimName, Handover, Lifecycle};
use serde_json::{Value, json};

use super::{Backed, Progress, capacity, create, objects, remove, volume_name};
use crate::error::{Error, Result};
use crate::id::Id;
use crate::records::ask;

/// On a PersistentVolume that is changing hands, the reclaim policy that it gets back.
const USUAL_POLICY: &str = "larder.dev/reclaim-policy";

impl Backed {
    /// What a new claim asks to adopt, if it may.
    pub(super) async fn adoption(&self, new: Option<&Claim>, volume: &CachedVolume) -> Result<Option<Handover>> {
        let Some((new, name)) = new.and_then(|new| Some((new, new.annotations().get(ADOPT_ANNOTATION)?))) else {
            return Ok(None);
        };
        let refuse = |why: &str| Err(Error::NotPrepared(format!("{ADOPT_ANNOTATION} can't be followed: {why}")));
        let Some(origin) = volume.spec.origin.backed().filter(|_| volume.spec.source.is_none()) else {
            return refuse("it takes a class with `origin: storageClass`, and a claim with no dataSource");
        };
        let claim = ClaimName { namespace: new.namespace().unwrap_or_default(), name: name.clone() };
        let Some(old) = self.events.claim(Some(&claim).filter(|_| is_subdomain(name))).await? else {
            return refuse("set it to the name of a claim in this namespace");
        };
        if old.annotations().get(HAND_TO_ANNOTATION) != new.metadata.name.as_ref() {
            let consent = format!("{HAND_TO_ANNOTATION}={}", new.name_any());
            return refuse(&format!("give the claim {name} the annotation {consent}, which lets Larder delete it"));
        }
        let Some(found) = self.volume_of(&old).await?.filter(|found| is_bound_to(found, &claim)) else {
            return refuse(&format!("the claim {name} has no volume"));
        };
        let spec = found.spec.clone().unwrap_or_default();
        if spec.volume_mode.as_deref() != Some("Block") {
            refuse(&format!("the claim {name} must have volumeMode Block"))
        } else if spec.storage_class_name.as_ref() != Some(&origin.class) {
            refuse(&format!("the claim {name} is not of class {}; use a class that is backed by its own", origin.class))
        } else if volume.spec.capacity_bytes > capacity(&found).saturating_add(4095) {
            refuse(&format!("the claim {name} has {} bytes; ask for no more", capacity(&found)))
        } else {
            Ok(Some(Handover { volume: found.name_any(), claim }))
        }
    }

    pub(super) async fn adopt(&self, id: &Id, adopted: &Handover) -> Result<Progress> {
        self.transfer(&adopted.volume, &adopted.claim, &self.backing_name(id), objects::claim_metadata(id)).await
    }

    /// Deletes the claim of a volume that is to be handed over, and condemns the volume once its origin has all of it.
    pub(super) async fn retire(&self, id: &Id, volume: &CachedVolume) -> Result<()> {
        let holder = self.own_volume(id).await?.as_ref().and_then(claim_of);
        if let Some(claim) = self.events.claim(holder.as_ref()).await?.filter(|it| volume_name(it) == Some(id.as_str()))
        {
            return self.remove_claim(&claim).await;
        }
        if let Some(owner) = &volume.spec.owner
            && (owner.may_be_dirty || !self.nodes.has_lost(owner).await?)
        {
            return Ok(());
        }
        let condemn = |found: &mut CachedVolume| {
            if found.uid() != volume.uid() || found.spec.generation != volume.spec.generation {
                return Err(Error::Busy(id.clone()));
            }
            (found.spec.owner, found.spec.state) = (None, Lifecycle::Deleting);
            Ok(())
        };
        self.volumes.update(id, condemn).await.map(drop)
    }

    pub(super) async fn hand_over(&self, id: &Id, Handover { volume, claim }: &Handover) -> Result<Progress> {
        let progress = self.transfer(volume, &self.backing_name(id), claim, json!({"name": claim.name})).await?;
        // Nobody else deletes one that is `Retain`, and it would stand for nothing.
        if let (Progress::Done(()), Some(own)) = (&progress, self.own_volume(id).await?) {
            remove(&self.persistent_volumes(), &own).await?;
        }
        Ok(progress)
    }

    fn backing_name(&self, id: &Id) -> ClaimName {
        ClaimName { namespace: self.namespace.clone(), name: id.to_string() }
    }

    /// The PersistentVolume by which Kubernetes knows one of Larder's volumes.
    pub(super) async fn own_volume(&self, id: &Id) -> Result<Option<PersistentVolume>> {
        let is_own = |found: &PersistentVolume| {
            let csi = found.spec.as_ref().and_then(|spec| spec.csi.as_ref());
            csi.is_some_and(|csi| csi.driver == DRIVER && csi.volume_handle == id.as_str())
        };
        Ok(ask(self.persistent_volumes().get_opt(id.as_str())).await?.filter(is_own))
    }

    /// Takes one step, which depends only on what it finds. A transfer can be turned round at any point.
    async fn transfer(&self, name: &str, from: &ClaimName, to: &ClaimName, metadata: Value) -> Result<Progress> {
        let wait = |claim: &ClaimName, what: &str| {
            Ok(Progress::Waiting(format!(
                "the volume {name} is changing hands, and {}/{} {what}",
                claim.namespace, claim.name
            )))
        };
        let volume = ask(self.persistent_volumes().get(name)).await?;
        let (spec, usual) = (volume.spec.clone().unwrap_or_default(), volume.annotations().get(USUAL_POLICY));
        if !is_bound_to(&volume, from) && !is_bound_to(&volume, to) {
            return wait(from, "no longer has it: set its claimRef back");
        }
        let taker = self.events.claim(Some(to)).await?;
        if let Some(taker) = &taker {
            if volume_name(taker) != Some(name) || taker.metadata.deletion_timestamp.is_some() {
                return wait(to, "is another claim, which has to go first");
            }
            if is_bound_to(&volume, to) {
                if self.volume_of(taker).await?.is_none() || spec.claim_ref.and_then(|it| it.uid) != taker.uid() {
                    return wait(to, "is not bound yet");
                }
                if let Some(usual) = usual {
                    self.edit(&volume, None, json!({"persistentVolumeReclaimPolicy": usual})).await?;
                }
                return Ok(Progress::Done(()));
            }
        }
        let usual = usual.or(spec.persistent_volume_reclaim_policy.as_ref());
        let volume = self.edit(&volume, usual, json!({"persistentVolumeReclaimPolicy": "Retain"})).await?;
        if let Some(giver) = self.events.claim(Some(from)).await?.filter(|giver| volume_name(giver) == Some(name)) {
            self.remove_claim(&giver).await?;
            return wait(from, "is being deleted, which takes until no pod uses it");
        }
        let reserved = json!({"namespace": to.namespace, "name": to.name, "uid": null, "resourceVersion": null});
        self.edit(&volume, usual, json!({"claimRef": reserved})).await?;
        let spec = json!({
            "volumeName": name,
            "volumeMode": "Block",
            "storageClassName": spec.storage_class_name.unwrap_or_default(),
            "volumeAttributesClassName": spec.volume_attributes_class_name,
            "accessModes": spec.access_modes,
            "resources": {"requests": spec.capacity},
        });
        create(&self.claims_in(&to.namespace), json!({"metadata": metadata, "spec": spec})).await?;
        wait(to, "is not bound yet")
    }

    /// Fails if the volume has changed since it was read.
    async fn edit(&self, volume: &PersistentVolume, usual: Option<&String>, spec: Value) -> Result<PersistentVolume> {
        let metadata = json!({"resourceVersion": volume.resource_version(), "annotations": {USUAL_POLICY: usual}});
        let patch = Patch::Merge(json!({"metadata": metadata, "spec": spec}));
        ask(self.persistent_volumes().patch(&volume.name_any(), &PatchParams::default(), &patch)).await
    }
}

fn claim_of(volume: &PersistentVolume) -> Option<ClaimName> {
    let claim = volume.spec.as_ref()?.claim_ref.clone()?;
    Some(ClaimName { namespace: claim.namespace?, name: claim.name? })
}

pub fn is_bound_to(volume: &PersistentVolume, claim: &ClaimName) -> bool {
    claim_of(volume).as_ref() == Some(claim)
}
