//! Warning Events on claims. Each message says what happened and what to do about it.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, Client, Resource};
use larder_crds::names::{
    ACCEPT_LOSS_ANNOTATION, ADOPT_ANNOTATION, DRIVER, HAND_TO_ANNOTATION, MAX_CACHE_ANNOTATION, POLICY_ANNOTATION,
    POOL_LABEL,
};
use larder_crds::{AnnotationWarning, ClaimName};

use crate::error::{Result, clipped};
use crate::loss::Stranded;
use crate::records::ask;

const UNCACHED: &str = "so the volume runs uncached";
const RESTART: &str = "then stop the volume's pods and start them again";

/// The variants' names are the Events' reasons.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error(
        "there is no CachePolicy \"{policy}\", {UNCACHED}: create it, or set {POLICY_ANNOTATION} to one of \
         [{}], {RESTART}", choices.join(", ")
    )]
    PolicyNotFound { policy: String, choices: Vec<String> },
    #[error(
        "CachePolicy \"{policy}\" is closed to namespace \"{namespace}\", {UNCACHED}: add the namespace to its \
         allowedNamespaces or choose another with {POLICY_ANNOTATION}, {RESTART}"
    )]
    PolicyClosed { policy: String, namespace: String },
    #[error(
        "CachePolicy \"{policy}\" is being deleted, {UNCACHED}: choose another with {POLICY_ANNOTATION}, {RESTART}"
    )]
    PolicyDeleting { policy: String },
    #[error(
        "CachePolicy \"{policy}\" does not select node {node}, {UNCACHED}: run the pod on a node that it selects or \
         change its nodeSelector and tolerations, {RESTART}"
    )]
    NodeNotSelected { policy: String, node: String },
    #[error(
        "the engine of CachePolicy \"{policy}\" does not answer on node {node}, {UNCACHED}: see `kubectl get pods -A \
         -l {POOL_LABEL}={policy}` and mend it, {RESTART}"
    )]
    EngineUnavailable { policy: String, node: String },
    #[error("CachePolicy \"{policy}\" is wrong, {UNCACHED}: see its status and mend it, {RESTART}")]
    PolicyInvalid { policy: String },
    #[error(
        "the claim asks for policy \"{wanted}\", and the volume stays in \"{pool}\" while it is staged: stop its pods, \
         wait until `kubectl get cachedvolumes` shows no node, and start them again"
    )]
    PolicyChangeWaits { wanted: String, pool: String },
    #[error(transparent)]
    InvalidAnnotation(AnnotationWarning),
    #[error(
        "{bytes} bytes of the volume are to be pinned and find no room in pool {pool}: pin less, raise \
         {MAX_CACHE_ANNOTATION} if it is set, or have an administrator enlarge the pool"
    )]
    PinsDoNotFit { pool: String, bytes: u64 },
    #[error("the policy's rules for files do not reach all of the volume's: {0}")]
    FilesNotMapped(String),
    #[error("the cache of pool {pool} is not running as its policy says: {}", warnings.join("; "))]
    CacheDegraded { pool: String, warnings: Vec<String> },
    #[error("the volume's I/O waits for the engine of pool {pool}: see `kubectl get pods -A -l {POOL_LABEL}={pool}`")]
    VolumePaused { pool: String },
    #[error("the volume is not being served ({0}): delete its pods, and it comes back with the next one")]
    VolumeFault(String),
    #[error("the filesystem is still smaller than its volume, and growing it is tried again at the next start: {0}")]
    FilesystemNotGrown(String),
    #[error("node {0} is gone and had not let go of the volume: writes that it had not flushed are lost")]
    OwnerReplaced(String),
    #[error(
        "the volume stays on its node until the origin has its dirty data: {bytes} bytes are left, which takes about \
         {seconds} s"
    )]
    Destaging { bytes: u64, seconds: i64 },
    #[error("dirty data is kept and tried again, and does not reach the origin until you mend that: {0}")]
    DestageFailing(String),
    #[error(transparent)]
    DirtyDataStranded(Stranded),
    #[error("an administrator accepted the loss of what node {0} had not written to the origin")]
    LossAccepted(String),
    #[error(
        "the annotation {ACCEPT_LOSS_ANNOTATION} was removed from the CachedVolume, because it does not name the current \
         generation ({0}) or nothing is lost: a loss can't be accepted in advance"
    )]
    LossNotAccepted(i64),
    #[error("behind this claim, {object} reports: {message}")]
    BackingTrouble { object: String, message: String },
    #[error(
        "the claim asks for a cache and gets none, because its class {0:?} is not Larder's: use a class whose provisioner \
         is {DRIVER}, with the parameters `origin: storageClass` and `backingClass: {0}`. A new claim of that class can \
         take over a Block claim's data with {ADOPT_ANNOTATION}"
    )]
    NotLardersClass(String),
    #[error("the annotation {HAND_TO_ANNOTATION} is not followed: {0}")]
    NotHandedOver(String),
    #[error("{0}")]
    NoBackingSnapshots(String),
}

impl Warning {
    pub fn reason(&self) -> &'static str {
        match self {
            Self::PolicyNotFound { .. } => "PolicyNotFound",
            Self::PolicyClosed { .. } => "PolicyClosed",
            Self::PolicyDeleting { .. } => "PolicyDeleting",
            Self::NodeNotSelected { .. } => "NodeNotSelected",
            Self::EngineUnavailable { .. } => "EngineUnavailable",
            Self::PolicyInvalid { .. } => "PolicyInvalid",
            Self::PolicyChangeWaits { .. } => "PolicyChangeWaits",
            Self::PinsDoNotFit { .. } => "PinsDoNotFit",
            Self::FilesNotMapped(_) => "FilesNotMapped",
            Self::InvalidAnnotation(_) => "InvalidAnnotation",
            Self::CacheDegraded { .. } => "CacheDegraded",
            Self::VolumePaused { .. } => "VolumePaused",
            Self::VolumeFault(_) => "VolumeFault",
            Self::FilesystemNotGrown(_) => "FilesystemNotGrown",
            Self::OwnerReplaced(_) => "OwnerReplaced",
            Self::Destaging { .. } => "Destaging",
            Self::DestageFailing(_) => "DestageFailing",
            Self::DirtyDataStranded(_) => "DirtyDataStranded",
            Self::LossAccepted(_) => "LossAccepted",
            Self::LossNotAccepted(_) => "LossNotAccepted",
            Self::BackingTrouble { .. } => "BackingTrouble",
            Self::NotLardersClass(_) => "NotLardersClass",
            Self::NotHandedOver(_) => "NotHandedOver",
            Self::NoBackingSnapshots(_) => "NoBackingSnapshots",
        }
    }
}

#[derive(Clone)]
pub struct Events {
    client: Client,
    instance: String,
}

impl Events {
    pub fn new(client: &Client, instance: &str) -> Self {
        Self { client: client.clone(), instance: instance.into() }
    }

    pub async fn claim(&self, claim: Option<&ClaimName>) -> Result<Option<PersistentVolumeClaim>> {
        let Some(ClaimName { namespace, name }) = claim else { return Ok(None) };
        ask(Api::namespaced(self.client.clone(), namespace).get_opt(name)).await
    }

    /// No volume is held up because an Event could not be written.
    pub async fn warn(&self, claim: Option<&ClaimName>, warning: &Warning) {
        tracing::warn!(?claim, reason = warning.reason(), "{warning}");
        if let Err(error) = self.publish_event(claim, warning).await {
            tracing::warn!(?claim, "an Event was not written: {error}");
        }
    }

    async fn publish_event(&self, claim: Option<&ClaimName>, warning: &Warning) -> Result<()> {
        let Some(claim) = self.claim(claim).await? else { return Ok(()) };
        let event = Event {
            type_: EventType::Warning,
            reason: warning.reason().into(),
            note: Some(clipped(&warning.to_string()).into()),
            action: "ServeVolume".into(),
            secondary: None,
        };
        // A recorder folds Events of one reason into the first, whatever they say, so none is used twice.
        let reporter = Reporter { controller: DRIVER.into(), instance: Some(self.instance.clone()) };
        ask(Recorder::new(self.client.clone(), reporter).publish(&event, &claim.object_ref(&()))).await
    }
}
