//! Makes a plan's changes. Each write names the version or the UID that it was decided on, where that matters.

use std::collections::BTreeSet;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::{Event, Recorder};
use kube::{Api, Client, ResourceExt};
use larder_crds::names::{NODE_LABEL_PREFIX, POLICY_FINALIZER};
use larder_crds::{CachePolicy, CachePolicyStatus, CachedVolume};
use serde_json::json;

use crate::Error;
use crate::plan::{Change, Notice, Written};
use crate::workloads::{ENGINE, MANIFEST_ANNOTATION, REVISION_LABEL, engine_set_name};

/// The API server's limit on an Event's text, in bytes.
const MAX_NOTE: usize = 1024;

pub struct Writer {
    client: Client,
    pub daemon_sets: Api<DaemonSet>,
    pub pods: Api<Pod>,
    pub nodes: Api<Node>,
    pub policies: Api<CachePolicy>,
    pub volumes: Api<CachedVolume>,
}

impl Writer {
    pub fn new(client: Client, namespace: &str) -> Self {
        Self {
            daemon_sets: Api::namespaced(client.clone(), namespace),
            pods: Api::namespaced(client.clone(), namespace),
            nodes: Api::all(client.clone()),
            policies: Api::all(client.clone()),
            volumes: Api::all(client.clone()),
            client,
        }
    }

    /// Returns the outcome if the change wrote a DaemonSet.
    pub async fn make(&self, change: &Change) -> Result<Option<Written>, Error> {
        match change {
            Change::WriteDaemonSet { desired, live } => return self.write(desired, live.as_deref()).await.map(Some),
            Change::LabelNode { node, pool, value } => self.label(node, pool, *value).await?,
            Change::CreatePod(pod) => drop(self.pods.create(&PostParams::default(), pod).await?),
            Change::DeletePod { name, uid } => {
                let preconditions = Preconditions { uid: Some(uid.clone()), resource_version: None };
                self.pods.delete(name, &DeleteParams::default().preconditions(preconditions)).await?;
            }
            Change::ResizePod { name, uid, memory } => {
                let container =
                    json!({"name": ENGINE, "resources": {"requests": {"memory": format!("{}Mi", memory >> 20)}}});
                let patch = Patch::Strategic(json!({"metadata": {"uid": uid}, "spec": {"containers": [container]}}));
                self.pods.patch_subresource("resize", name, &PatchParams::default(), &patch).await?;
            }
            Change::EditPod { name, uid, hash, manifest } => {
                let metadata = json!({"uid": uid, "labels": {REVISION_LABEL: hash}, "annotations": {MANIFEST_ANNOTATION: manifest}});
                self.pods
                    .patch_metadata(name, &PatchParams::default(), &Patch::Merge(json!({"metadata": metadata})))
                    .await?;
            }
            Change::AddFinalizer(policy) => self.set_finalizer(policy, true).await?,
            Change::WriteStatus(policy, status) => self.set_status(policy, Some(status)).await?,
            Change::Release { pool, policy } => self.release(pool, policy.as_deref()).await?,
        }
        Ok(None)
    }

    /// Replaces the whole spec, which a patch or an apply would not: they leave the fields that others have added.
    async fn write(&self, desired: &DaemonSet, live: Option<&DaemonSet>) -> Result<Written, Error> {
        let stored = match live {
            None => self.daemon_sets.create(&PostParams::default(), desired).await?,
            Some(live) => {
                let mut next = DaemonSet { metadata: live.metadata.clone(), ..desired.clone() };
                next.labels_mut().extend(desired.labels().clone());
                next.metadata.owner_references = desired.metadata.owner_references.clone();
                self.daemon_sets.replace(&live.name_any(), &PostParams::default(), &next).await?
            }
        };
        Ok(Written { desired: desired.clone(), uid: stored.metadata.uid, generation: stored.metadata.generation })
    }

    pub async fn label(&self, node: &str, pool: &str, value: Option<&str>) -> Result<(), Error> {
        self.set_label(node, &format!("{NODE_LABEL_PREFIX}{pool}"), value).await
    }

    pub async fn set_label(&self, node: &str, key: &str, value: Option<&str>) -> Result<(), Error> {
        let patch = json!({"metadata": {"labels": {key: value}}});
        self.nodes.patch_metadata(node, &PatchParams::default(), &Patch::Merge(patch)).await?;
        Ok(())
    }

    pub async fn set_status(&self, policy: &CachePolicy, status: Option<&CachePolicyStatus>) -> Result<(), Error> {
        let patch = json!({"metadata": {"resourceVersion": policy.resource_version()}, "status": status});
        self.policies.patch_status(&policy.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        Ok(())
    }

    pub async fn set_finalizer(&self, policy: &CachePolicy, present: bool) -> Result<(), Error> {
        let others = policy.finalizers().iter().map(String::as_str).filter(|&name| name != POLICY_FINALIZER);
        let finalizers: Vec<&str> = others.chain(present.then_some(POLICY_FINALIZER)).collect();
        let patch = json!({"metadata": {"resourceVersion": policy.resource_version(), "finalizers": finalizers}});
        self.policies.patch_metadata(&policy.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        Ok(())
    }

    /// Every other step is undone when a late watch reports a volume. This one can't be, so it asks the API server.
    async fn release(&self, pool: &str, policy: Option<&CachePolicy>) -> Result<(), Error> {
        self.refuse_if_staged(Some(pool)).await?;
        // A crash after this leaves the finalizer, which brings the operator back here.
        let deleted = self.daemon_sets.delete(&engine_set_name(pool), &DeleteParams::background()).await;
        match (deleted.map_err(Error::from), policy) {
            (Err(error), _) if !error.is_stale() => Err(error),
            (_, Some(policy)) => self.set_finalizer(policy, false).await,
            (_, None) => Ok(()),
        }
    }

    /// Fails if a volume is staged on a node of the cluster or may be dirty on any, in this pool or in any.
    pub async fn refuse_if_staged(&self, pool: Option<&str>) -> Result<(), Error> {
        const NAMED: usize = 5;
        let nodes = self.nodes.list_metadata(&ListParams::default()).await?;
        let nodes: BTreeSet<String> = nodes.iter().map(ResourceExt::name_any).collect();
        let volumes = self.volumes.list(&ListParams::default()).await?;
        let staged = volumes.iter().filter_map(|volume| {
            let owner = volume.spec.owner.as_ref().filter(|owner| owner.may_be_dirty || nodes.contains(&owner.node))?;
            let claim = volume.spec.claim.as_ref().map(|claim| format!("{}/{}", claim.namespace, claim.name));
            let name = claim.unwrap_or_else(|| volume.name_any());
            pool.is_none_or(|pool| pool == owner.pool).then(|| format!("{name} on {}", owner.node))
        });
        match staged.collect::<Vec<_>>() {
            names if names.is_empty() => Ok(()),
            names if names.len() <= NAMED => Err(Error::InUse(names.join(", "))),
            names => Err(Error::InUse(format!("{} and {} more", names[..NAMED].join(", "), names.len() - NAMED))),
        }
    }

    pub async fn publish(&self, Notice { about, kind, reason, mut message }: Notice) -> Result<(), Error> {
        message.truncate(message.floor_char_boundary(MAX_NOTE));
        let event = Event { type_: kind, reason, note: Some(message), action: "Reconcile".to_owned(), secondary: None };
        // A recorder that is kept folds Events of one reason into the first, whatever their text.
        Ok(Recorder::new(self.client.clone(), "larder-operator".into()).publish(&event, &about).await?)
    }
}
