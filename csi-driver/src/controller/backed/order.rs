//! What a CSI call checks before it writes a record, so that a request which can't be met makes nothing. And growth.

use std::time::Duration;

use k8s_openapi::api::storage::v1::StorageClass;
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use larder_crds::names::DRIVER;
use larder_crds::{BackedOrigin, CachedSnapshot, CachedVolume, Contents, Parent};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::volume::UNDELIVERED;
use super::{Backed, SOON, capacity};
use crate::error::{Error, RequestError, Result};
use crate::id::Id;
use crate::records::ask;

/// How long one call waits for the backing driver.
const PATIENCE: Duration = Duration::from_secs(30);

/// What a new volume is to begin as.
pub enum Wish {
    Blank,
    Restore(Box<CachedSnapshot>),
    Clone(Box<CachedVolume>),
}

impl Backed {
    /// Completes the record of a new volume.
    pub async fn prepare(&self, volume: &mut CachedVolume, wish: &Wish) -> Result<()> {
        let claim = self.events.claim(volume.spec.claim.as_ref()).await?;
        let adopted = self.adoption(claim.as_ref(), volume).await?;
        let Some(origin) = volume.spec.origin.backed_mut() else { return Ok(()) };
        self.check_class(origin).await?;
        let is_blank = match wish {
            Wish::Blank => adopted.is_none(),
            Wish::Clone(source) => source.spec.contents == Contents::Blank,
            Wish::Restore(source) => {
                let (size_bytes, written) = (source.spec.size_bytes, Some(String::new()));
                origin.parent = source.uid().map(|uid| Parent { uid, size_bytes, written });
                source.spec.origin.backed().is_some_and(|source| source.blank)
            }
        };
        origin.adopted = adopted;
        volume.spec.contents = if is_blank { Contents::Blank } else { Contents::Used };
        volume.annotations_mut().extend(claim.and_then(|claim| claim.uid()).map(|uid| (UNDELIVERED.into(), uid)));
        Ok(())
    }

    async fn check_class(&self, BackedOrigin { class: name, .. }: &BackedOrigin) -> Result<()> {
        let refuse = |why: &str| Err(Error::NotPrepared(format!("the parameter \"backingClass\" is {name:?}, {why}")));
        let Some(class) = ask(Api::<StorageClass>::all(self.client.clone()).get_opt(name)).await? else {
            return refuse("and there is no such StorageClass: create it, or name another");
        };
        let origin = class.parameters.as_ref().and_then(|parameters| parameters.get("origin"));
        if class.provisioner == DRIVER && origin.is_some_and(|origin| origin == "storageClass") {
            return refuse(
                "which is this class itself or another with a backing class: name the one that holds the data",
            );
        }
        Ok(())
    }

    /// Returns once the backing driver's controller has grown the volume. Its node does the rest under the holder.
    pub async fn grow(&self, id: &Id, size: i64) -> Result<()> {
        let name = format!("the backing claim {}/{id}", self.namespace);
        if capacity(&self.backing_volume(id).await?) >= size {
            return Ok(());
        }
        let request = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size.to_string()}}}}));
        let claim = match ask(self.claims().patch(id.as_str(), &PatchParams::default(), &request)).await {
            Err(Error::Api(kube::Error::Api(status))) if matches!(status.code, 403 | 422) => {
                let why =
                    format!("{name} can't grow, which takes allowVolumeExpansion in its class: {}", status.message);
                return Err(RequestError::Backing(why).into());
            }
            patched => patched?,
        };
        let deadline = Instant::now() + PATIENCE;
        while capacity(&self.backing_volume(id).await?) < size {
            if Instant::now() > deadline {
                let why = self.last_warning(&claim).await?.unwrap_or_else(|| "see its driver".into());
                return Err(Error::Backing(format!("{name} has not grown yet: {why}")));
            }
            sleep(SOON / 2).await;
        }
        Ok(())
    }
}
