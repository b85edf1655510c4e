//! Reading `CachedVolume`s and `CachedSnapshot`s, and changing them by compare-and-swap.

use std::fmt::Debug;
use std::time::Duration;

use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use larder_crds::names::DATA_FINALIZER;
use larder_crds::{CachedSnapshot, CachedVolume, Lifecycle, VolumeOrigin, VolumeSource};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::capacity::Capacity;
use crate::error::{Error, Result};
use crate::id::Id;

/// Names the node that looks after a record. Each node watches only its own.
pub const NODE_LABEL: &str = "larder.dev/node";

const API_TIMEOUT: Duration = Duration::from_secs(20);
const SWAP_ATTEMPTS: usize = 10;

/// Bounds a request to the API server.
pub async fn ask<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(API_TIMEOUT, request).await.map_err(|_| Error::ApiTimeout)??)
}

/// What the two kinds of record have in common.
pub trait Record:
    Resource<DynamicType = ()> + Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static
{
    fn state(&self) -> Lifecycle;
    fn set_state(&mut self, state: Lifecycle);
    fn origin(&self) -> &VolumeOrigin;
    fn origin_mut(&mut self) -> &mut VolumeOrigin;
    fn problem(&self) -> Option<&str>;

    /// The volume that has to be cut to make this.
    fn cut_from(&self) -> Option<&str>;

    fn node(&self) -> &str {
        self.labels().get(NODE_LABEL).map_or("", String::as_str)
    }

    fn assign(&mut self, node: &str) {
        self.labels_mut().insert(NODE_LABEL.into(), node.into());
    }

    fn unprotect(&mut self) {
        self.finalizers_mut().retain(|finalizer| finalizer != DATA_FINALIZER);
    }

    fn missing(name: &str) -> Error {
        Error::NotFound { kind: Self::kind(&()).into(), name: name.into() }
    }

    /// The id in a request's `field`, which must be one that Larder could have issued.
    fn id(field: &'static str, id: &str) -> Result<Id> {
        Id::given(field, id)?.ok_or_else(|| Self::missing(id))
    }
}

impl Record for CachedVolume {
    fn state(&self) -> Lifecycle {
        self.spec.state
    }

    fn set_state(&mut self, state: Lifecycle) {
        self.spec.state = state;
    }

    fn origin(&self) -> &VolumeOrigin {
        &self.spec.origin
    }

    fn origin_mut(&mut self) -> &mut VolumeOrigin {
        &mut self.spec.origin
    }

    fn problem(&self) -> Option<&str> {
        self.status.as_ref()?.problem.as_deref()
    }

    fn cut_from(&self) -> Option<&str> {
        match &self.spec.source {
            Some(VolumeSource::Volume(source)) => Some(source),
            _ => None,
        }
    }
}

impl Record for CachedSnapshot {
    fn state(&self) -> Lifecycle {
        self.spec.state
    }

    fn set_state(&mut self, state: Lifecycle) {
        self.spec.state = state;
    }

    fn origin(&self) -> &VolumeOrigin {
        &self.spec.origin
    }

    fn origin_mut(&mut self) -> &mut VolumeOrigin {
        &mut self.spec.origin
    }

    fn problem(&self) -> Option<&str> {
        self.status.as_ref()?.problem.as_deref()
    }

    fn cut_from(&self) -> Option<&str> {
        Some(&self.spec.volume)
    }
}

/// Every read goes to the API server: a decision about ownership can't rest on a cache.
#[derive(Clone)]
pub struct Records<R>(pub Api<R>);

impl<R: Record> Records<R> {
    pub fn new(client: &Client) -> Self {
        Self(Api::all(client.clone()))
    }

    pub async fn get(&self, id: &Id) -> Result<Option<R>> {
        ask(self.0.get_opt(id.as_str())).await
    }

    /// The record of something that has been made, and is not being deleted.
    pub async fn ready(&self, id: &Id) -> Result<R> {
        self.get(id).await?.filter(|record| record.state() == Lifecycle::Ready).ok_or_else(|| R::missing(id.as_str()))
    }

    /// Stores a new record, for `node` to act on.
    pub async fn create(&self, id: &Id, mut record: R, node: &str) -> Result<()> {
        record.assign(node);
        crate::trace::stamp(&mut record);
        record.finalizers_mut().push(DATA_FINALIZER.into());
        match ask(self.0.create(&PostParams::default(), &record)).await {
            Err(Error::Api(kube::Error::Api(status))) if status.is_already_exists() => Err(Error::Busy(id.clone())),
            result => result.map(drop),
        }
    }

    /// Applies `edit` to the record as it is at the instant of the write, or not at all. The answer is the new record.
    pub async fn update(&self, id: &Id, edit: impl Fn(&mut R) -> Result<()>) -> Result<R> {
        for _ in 0..SWAP_ATTEMPTS {
            let old = self.get(id).await?.ok_or_else(|| R::missing(id.as_str()))?;
            let mut new = old.clone();
            edit(&mut new)?;
            // Only the difference is sent, so fields that a later release added are kept.
            let Some(mut patch) = difference(&json!(old), &json!(new)) else { return Ok(old) };
            patch["metadata"]["resourceVersion"] = json!(old.resource_version());
            match ask(self.0.patch(id.as_str(), &PatchParams::default(), &Patch::Merge(patch))).await {
                Err(Error::Api(kube::Error::Api(status))) if status.is_conflict() || status.is_not_found() => {}
                result => return result,
            }
        }
        Err(Error::Busy(id.clone()))
    }

    /// Merges `status` into the record's.
    pub async fn report(&self, id: &Id, status: Value) -> Result<()> {
        let patch = Patch::Merge(json!({"status": status}));
        ask(self.0.patch_status(id.as_str(), &PatchParams::default(), &patch)).await.map(drop)
    }

    /// The same, unless the record has changed since it was `seen`. Says whether it had not.
    pub async fn report_if_unchanged(&self, id: &Id, seen: &R, status: Value) -> Result<bool> {
        let patch = Patch::Merge(json!({"metadata": {"resourceVersion": seen.resource_version()}, "status": status}));
        match ask(self.0.patch_status(id.as_str(), &PatchParams::default(), &patch)).await {
            Err(Error::Api(kube::Error::Api(status))) if status.is_conflict() || status.is_not_found() => Ok(false),
            result => result.map(|_| true),
        }
    }

    /// Removes a record that has no data. A later record of the same name is left alone.
    pub async fn remove(&self, id: &Id, record: &R) -> Result<()> {
        let unprotect = |found: &mut R| {
            if found.uid() != record.uid() {
                return Err(R::missing(id.as_str()));
            }
            found.unprotect();
            Ok(())
        };
        let same = DeleteParams::default().preconditions(Preconditions { uid: record.uid(), resource_version: None });
        let removed = async {
            self.update(id, unprotect).await?;
            ask(self.0.delete(id.as_str(), &same)).await.map(drop)
        };
        match removed.await {
            Err(Error::NotFound { .. }) => Ok(()),
            Err(Error::Api(kube::Error::Api(status))) if status.is_not_found() || status.is_conflict() => Ok(()),
            result => result,
        }
    }
}

impl Records<CachedVolume> {
    /// Raises a volume's capacity into the range.
    pub async fn enlarge(&self, id: &Id, capacity: Capacity) -> Result<CachedVolume> {
        self.update(id, |volume| {
            volume.spec.capacity_bytes = capacity.at_least(volume.spec.capacity_bytes)?;
            Ok(())
        })
        .await
    }
}

/// The JSON merge patch that turns `old` into `new`, or `None` if they are equal.
pub fn difference(old: &Value, new: &Value) -> Option<Value> {
    let (Value::Object(old), Value::Object(new)) = (old, new) else { return (old != new).then(|| new.clone()) };
    let removed = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let changed = new
        .iter()
        .filter_map(|(key, value)| Some((key.clone(), difference(old.get(key).unwrap_or(&Value::Null), value)?)));
    let patch: serde_json::Map<_, _> = removed.chain(changed).collect();
    (!patch.is_empty()).then(|| patch.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_holds_only_what_changed() {
        let old = json!({"spec": {"owner": {"node": "a"}, "generation": 1, "state": "Ready"}, "list": [1, 2]});
        let new = json!({"spec": {"claim": {"name": "db"}, "generation": 2, "state": "Ready"}, "list": [1]});
        let patch = json!({"spec": {"owner": null, "claim": {"name": "db"}, "generation": 2}, "list": [1]});
        assert_eq!(difference(&old, &new), Some(patch));
        assert_eq!(difference(&old, &old), None);
    }
}
