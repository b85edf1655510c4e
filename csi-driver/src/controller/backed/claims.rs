//! Tenants' claims that no CSI call would bring up: those that ask to leave the cache, and those of another driver that
//! ask for it.

use std::collections::HashSet;

use k8s_openapi::api::core::v1::PersistentVolumeClaim as Claim;
use k8s_openapi::api::storage::v1::StorageClass;
use kube::{Api, ResourceExt};
use larder_crds::names::{DRIVER, HAND_TO_ANNOTATION, is_subdomain};
use larder_crds::{CachedVolume, ClaimAnnotations, ClaimName, Handover, Lifecycle};

use super::handover::is_bound_to;
use super::{Backed, SOON, volume_name};
use crate::error::{Error, Result};
use crate::events::Warning;
use crate::id::Id;
use crate::mirror::mirror;
use crate::records::ask;

/// Where Kubernetes notes which driver is to provision a claim.
const PROVISIONER: &str = "volume.kubernetes.io/storage-provisioner";

impl Backed {
    pub(super) async fn watch_claims(&self) {
        let (claims, watch) = mirror::<Claim>(&self.client, |claim| needs_attention(claim));
        let look = async {
            let mut done = HashSet::new();
            while claims.wait_until_ready().await.is_ok() {
                let before = std::mem::take(&mut done);
                for claim in &claims.state() {
                    let case = (claim.uid(), claim.annotations().get(HAND_TO_ANNOTATION).cloned());
                    let warn = |error: &Error| tracing::warn!(claim = claim.name_any(), "{error}");
                    if before.contains(&case) || self.attend(claim).await.inspect_err(warn).is_ok() {
                        done.insert(case);
                    }
                }
                tokio::time::sleep(SOON).await;
            }
        };
        tokio::join!(watch, look);
    }

    async fn attend(&self, claim: &Claim) -> Result<()> {
        let name = ClaimName { namespace: claim.namespace().unwrap_or_default(), name: claim.name_any() };
        let warning = match claim.annotations().get(HAND_TO_ANNOTATION) {
            Some(taker) => self.begin_exit(claim, &name, taker).await?.map(Warning::NotHandedOver),
            None => self.foreign_class(claim).await?.map(Warning::NotLardersClass),
        };
        if let Some(warning) = warning {
            self.events.warn(Some(&name), &warning).await;
        }
        Ok(())
    }

    /// The claim's class, if its volume is not or will not be Larder's.
    async fn foreign_class(&self, claim: &Claim) -> Result<Option<String>> {
        let class = claim.spec.as_ref().and_then(|spec| spec.storage_class_name.clone()).unwrap_or_default();
        let driver = match volume_name(claim) {
            Some(name) => ask(self.persistent_volumes().get_opt(name)).await?.and_then(|it| Some(it.spec?.csi?.driver)),
            None if class.is_empty() => None,
            None => match ask(Api::<StorageClass>::all(self.client.clone()).get_opt(&class)).await? {
                Some(found) => Some(found.provisioner),
                // Kubernetes says that it is missing, and it may turn out to be Larder's.
                None => return Ok(None),
            },
        };
        Ok((driver.as_deref() != Some(DRIVER)).then_some(class))
    }

    /// Records where the backing volume is to go, or says why not. On any other claim the annotation is only consent.
    async fn begin_exit(&self, claim: &Claim, name: &ClaimName, taker: &str) -> Result<Option<String>> {
        let Some(id) = volume_name(claim).and_then(Id::parse) else { return Ok(None) };
        let origin = self.volumes.get(&id).await?.and_then(|volume| volume.spec.origin.backed().cloned());
        let Some(origin) = origin.filter(|_| claim.annotations().get(PROVISIONER).is_none_or(|it| it == DRIVER)) else {
            return Ok(None);
        };
        // A claim can name any volume. Only the volume's own word counts.
        if !self.own_volume(&id).await?.is_some_and(|own| is_bound_to(&own, name)) {
            return Ok(None);
        }
        let taker = ClaimName { namespace: name.namespace.clone(), name: taker.into() };
        if let Some(Handover { claim: chosen, .. }) = origin.handed_to {
            return Ok((chosen != taker).then(|| format!("the volume is on its way to {} already", chosen.name)));
        }
        if !is_subdomain(&taker.name) || (taker != *name && self.events.claim(Some(&taker)).await?.is_some()) {
            return Ok(Some("set it to this claim's own name, or to one that no claim in the namespace has".into()));
        }
        let handover = Handover { volume: self.backing_volume(&id).await?.name_any(), claim: taker };
        let record = |volume: &mut CachedVolume| {
            let is_ready = volume.spec.state == Lifecycle::Ready;
            let origin = volume.spec.origin.backed_mut().filter(|_| is_ready).ok_or_else(|| Error::Busy(id.clone()))?;
            origin.handed_to.get_or_insert_with(|| handover.clone());
            Ok(())
        };
        self.volumes.update(&id, record).await.map(|_| None)
    }
}

fn needs_attention(claim: &Claim) -> bool {
    let annotations = claim.annotations();
    if annotations.contains_key(HAND_TO_ANNOTATION) {
        return volume_name(claim).is_some();
    }
    annotations.get(PROVISIONER).is_none_or(|it| it != DRIVER) && ClaimAnnotations::ask_for_a_cache(annotations)
}
