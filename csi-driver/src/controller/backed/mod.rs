//! `origin: storageClass`: the claims, snapshots and pods that stand behind such volumes, in Larder's own namespace.
//!
//! CSI calls only write records and wait. Loops here bring the objects into line with the records, and remember nothing,
//! so a crash at any step leaves only work to do. A record is made before its objects, and removed after them.

mod claims;
mod handover;
mod holders;
mod objects;
mod order;
mod snapshot;
mod topology;
mod troubles;
mod volume;

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim as Claim, Pod};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use larder_crds::{Amount, CachedSnapshot, CachedVolume, Lifecycle, Size};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use self::objects::PodSettings;
pub use self::order::Wish;
use crate::capacity::signed;
use crate::error::{Error, Result, clipped};
use crate::events::Events;
use crate::id::Id;
use crate::nodes::Nodes;
use crate::records::{Record, Records, ask};

const SOON: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(5);
const AT_ONCE: u16 = 16;

pub struct Backed {
    client: Client,
    namespace: String,
    settings: PodSettings,
    volumes: Records<CachedVolume>,
    snapshots: Records<CachedSnapshot>,
    nodes: Nodes,
    events: Events,
}

/// How far a step has got.
enum Progress<T = ()> {
    Done(T),
    /// For what.
    Waiting(String),
    /// Why waiting will not help.
    Refused(String),
}

impl Backed {
    pub fn new(client: &Client, namespace: String, settings: PodSettings) -> Self {
        Self {
            client: client.clone(),
            namespace,
            settings,
            volumes: Records::new(client),
            snapshots: Records::new(client),
            nodes: Nodes::new(client),
            events: Events::new(client, "controller"),
        }
    }

    pub async fn run(self: Arc<Self>) {
        fn volume_of(object: impl ResourceExt) -> Option<ObjectRef<CachedVolume>> {
            object.annotations().get(objects::VOLUME_KEY).map(|name| ObjectRef::new(name))
        }
        let (all, ours) = (watcher::Config::default(), watcher::Config::default().labels(objects::VOLUME_KEY));
        let config = controller::Config::default().concurrency(AT_ONCE);
        let volumes = Controller::new(self.volumes.0.clone(), all.clone())
            .watches(self.pods(), ours.clone(), volume_of)
            .watches(self.claims(), ours, volume_of)
            .with_config(config.clone())
            .run(volume::reconcile, retry, self.clone());
        let snapshots = Controller::new(self.snapshots.0.clone(), all).with_config(config);
        let snapshots = snapshots.run(snapshot::reconcile, retry, self.clone());
        tokio::join!(volumes.for_each(log), snapshots.for_each(log), self.pass_on_troubles(), self.watch_claims());
    }

    fn pods(&self) -> Api<Pod> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    fn claims(&self) -> Api<Claim> {
        self.claims_in(&self.namespace)
    }

    fn claims_in(&self, namespace: &str) -> Api<Claim> {
        Api::namespaced(self.client.clone(), namespace)
    }

    fn persistent_volumes(&self) -> Api<PersistentVolume> {
        Api::all(self.client.clone())
    }

    async fn volume_of(&self, claim: &Claim) -> Result<Option<PersistentVolume>> {
        let is_bound = claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"));
        match volume_name(claim).filter(|_| is_bound) {
            Some(name) => ask(self.persistent_volumes().get_opt(name)).await,
            None => Ok(None),
        }
    }

    async fn backing_volume(&self, id: &Id) -> Result<PersistentVolume> {
        let missing = || Error::Backing(format!("the backing claim {}/{id} is missing or not bound", self.namespace));
        self.volume_of(&ask(self.claims().get_opt(id.as_str())).await?.ok_or_else(missing)?).await?.ok_or_else(missing)
    }

    /// Deletes a claim, and takes Larder's protection from it.
    async fn remove_claim(&self, claim: &Claim) -> Result<()> {
        let api = self.claims_in(&claim.namespace().unwrap_or_default());
        if claim.finalizers().iter().any(|it| it == objects::FINALIZER) {
            let unprotect =
                json!({"metadata": {"uid": claim.uid(), "$deleteFromPrimitiveList/finalizers": [objects::FINALIZER]}});
            ask(api.patch(&claim.name_any(), &PatchParams::default(), &Patch::Strategic(unprotect))).await?;
        }
        remove(&api, claim).await
    }
}

fn retry<R>(_: Arc<R>, _: &Error, _: Arc<Backed>) -> Action {
    Action::requeue(RETRY)
}

async fn log<T>(outcome: Result<T, controller::Error<Error, watcher::Error>>) {
    match outcome {
        Err(controller::Error::ReconcilerFailed(error, record)) => tracing::warn!(id = record.name, "{error}"),
        Err(controller::Error::QueueError(error)) => tracing::warn!("can't watch: {error}"),
        _ => {}
    }
}

/// Writes into a record how its making or deleting has gone. `finish` is given what is done.
async fn conclude<R: Record, T>(
    records: &Records<R>,
    id: &Id,
    record: &R,
    outcome: Result<Progress<T>>,
    finish: impl Fn(&mut R, &T),
) -> Result<Action> {
    let problem = match &outcome {
        Ok(Progress::Done(_)) => None,
        Ok(Progress::Waiting(reason) | Progress::Refused(reason)) => Some(clipped(reason).to_owned()),
        Err(error) => Some(clipped(&error.to_string()).to_owned()),
    };
    if problem.as_deref() != record.problem() {
        records.report(id, json!({"problem": problem})).await?;
    }
    let progress = outcome?;
    let settle = |found: &mut R| {
        if found.uid() == record.uid() && found.state() == Lifecycle::Creating {
            match &progress {
                Progress::Done(made) => finish(found, made),
                Progress::Refused(_) => found.set_state(Lifecycle::Failed),
                Progress::Waiting(_) => {}
            }
        }
        Ok(())
    };
    match (&progress, record.state()) {
        (Progress::Waiting(_), _) => {}
        (Progress::Done(_), Lifecycle::Deleting) => records.remove(id, record).await?,
        _ => drop(records.update(id, settle).await?),
    }
    Ok(Action::requeue(SOON))
}

/// Whether a record is still to be made. Asked after making its object, since another replica may have removed it.
async fn is_wanted<R: Record>(records: &Records<R>, id: &Id) -> Result<bool> {
    Ok(records.get(id).await?.is_some_and(|now| matches!(now.state(), Lifecycle::Creating | Lifecycle::Ready)))
}

/// Makes an object, unless there is one of that name.
async fn create<K: Clone + Debug + Serialize + DeserializeOwned>(api: &Api<K>, manifest: Value) -> Result<()> {
    let object = serde_json::from_value(manifest).map_err(kube::Error::SerdeError)?;
    match ask(api.create(&PostParams::default(), &object)).await {
        Err(Error::Api(kube::Error::Api(status))) if status.is_already_exists() => Ok(()),
        result => result.map(drop),
    }
}

/// Deletes this very object, and no later one of its name.
async fn remove<K: Resource + Clone + Debug + DeserializeOwned>(api: &Api<K>, object: &K) -> Result<()> {
    if object.meta().deletion_timestamp.is_some() {
        return Ok(());
    }
    let same = DeleteParams::default().preconditions(Preconditions { uid: object.uid(), resource_version: None });
    match ask(api.delete(&object.name_any(), &same)).await {
        Err(Error::Api(kube::Error::Api(status))) if status.is_not_found() || status.is_conflict() => Ok(()),
        result => result.map(drop),
    }
}

fn volume_name(claim: &Claim) -> Option<&str> {
    claim.spec.as_ref()?.volume_name.as_deref()
}

fn bytes(quantity: &str) -> Option<i64> {
    match Size::from(quantity).amount() {
        Ok(Amount::Bytes(bytes)) => Some(signed(bytes)),
        _ => None,
    }
}

fn capacity(volume: &PersistentVolume) -> i64 {
    let storage = volume.spec.as_ref().and_then(|spec| spec.capacity.as_ref()?.get("storage"));
    storage.and_then(|Quantity(text)| bytes(text)).unwrap_or(0)
}
