//! Dirty data that can't reach its origin, and an administrator's word that it may be dropped.
//!
//! That word is an annotation on the `CachedVolume`, which is cluster-scoped and so beyond a tenant's reach. It counts only
//! while it names the current generation, and goes whenever the owner changes or is found to be well.

use kube::{Client, ResourceExt};
use larder_crds::names::ACCEPT_LOSS_ANNOTATION;
use larder_crds::{AbandonedCache, CachedVolume, Mode, VolumeOwner};
use serde_json::json;

use crate::error::{Error, Result, clipped};
use crate::events::{Events, Warning};
use crate::id::Id;
use crate::nodes::Nodes;
use crate::records::{Record, Records};

/// Nodes that never return would otherwise make a record grow without bound.
const MAX_ABANDONED: usize = 16;

/// What may be lost, why, and the way on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the volume does not start, because node {node} may have had writes that the origin lacks ({at_stake}), and \
     {cause}. To go on without them, from an older but consistent state, stop its pods on that node and have an \
     administrator run `kubectl annotate cachedvolume {name} {ACCEPT_LOSS_ANNOTATION}={generation} --overwrite`"
)]
pub struct Stranded {
    name: String,
    generation: i64,
    node: String,
    at_stake: String,
    cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("that node is gone. If it comes back with its disks, it writes them out")]
    NodeGone,
    #[error("its engine no longer knows the volume: the node was replaced, or its state directory wiped")]
    Forgotten,
    /// In the engine's words.
    #[error("its engine can't write them out ({})", gist(.0))]
    Unrecoverable(String),
}

/// An engine's complaint ends with a command that is for use without Kubernetes.
fn gist(complaint: &str) -> &str {
    let cause = complaint.split_once(larder_control::LOSS_ADVICE).map_or(complaint, |(cause, _)| cause);
    &cause[..cause.floor_char_boundary(300)]
}

impl Stranded {
    pub fn new(volume: &CachedVolume, owner: &VolumeOwner, cause: Cause) -> Self {
        let kind = match owner.l2_mode {
            Some(Mode::WriteBack) => "flushed ones among them",
            _ => "none of them flushed",
        };
        let at_stake = match volume.status.as_ref().and_then(|status| status.statistics.as_ref()) {
            Some(last) if last.dirty_bytes > 0 => {
                format!(
                    "{kind}; it last reported {} bytes, the oldest {} s old",
                    last.dirty_bytes, last.dirty_age_seconds
                )
            }
            _ => format!("{kind}; any since its last report, which showed none"),
        };
        Self { name: volume.name_any(), generation: volume.spec.generation, node: owner.node.clone(), at_stake, cause }
    }
}

pub fn is_accepted(volume: &CachedVolume) -> bool {
    volume.annotations().get(ACCEPT_LOSS_ANNOTATION) == Some(&volume.spec.generation.to_string())
}

pub fn withdraw_acceptance(volume: &mut CachedVolume) {
    if let Some(annotations) = &mut volume.metadata.annotations {
        annotations.remove(ACCEPT_LOSS_ANNOTATION);
    }
}

/// Takes the volume from its owner if that was accepted, and leaves word for the owner in case it returns.
fn abandon(volume: &mut CachedVolume) -> bool {
    let accepted = is_accepted(volume);
    let Some(VolumeOwner { node, pool, .. }) = volume.spec.owner.take_if(|_| accepted) else { return false };
    let abandoned = &mut volume.spec.abandoned;
    abandoned.drain(..abandoned.len().saturating_sub(MAX_ABANDONED - 1));
    abandoned.push(AbandonedCache { node, pool, generation: volume.spec.generation });
    withdraw_acceptance(volume);
    true
}

/// Decides about volumes whose owner is another node.
#[derive(Clone)]
pub struct Orphans {
    volumes: Records<CachedVolume>,
    nodes: Nodes,
    events: Events,
}

impl Orphans {
    pub fn new(client: &Client, events: Events) -> Self {
        Self { volumes: Records::new(client), nodes: Nodes::new(client), events }
    }

    /// Succeeds only if the origin may be used without the volume's owner: there is none, or it is gone and either held
    /// nothing dirty or has been given up. The answer is the record as it is then.
    pub async fn free(&self, id: &Id, seen: CachedVolume) -> Result<CachedVolume> {
        let Some(owner) = &seen.spec.owner else { return Ok(seen) };
        if !self.nodes.has_lost(owner).await? {
            let error = if owner.leaving { Error::LeavingElsewhere } else { Error::OwnedElsewhere };
            return Err(error(owner.node.clone()));
        }
        if !owner.may_be_dirty {
            return Ok(seen);
        }
        if !is_accepted(&seen) {
            return Err(self.announce(id, &seen, Stranded::new(&seen, owner, Cause::NodeGone)).await?);
        }
        let give_up = |volume: &mut CachedVolume| {
            let same = volume.uid() == seen.uid() && volume.spec.generation == seen.spec.generation;
            if same && abandon(volume) { Ok(()) } else { Err(Error::Busy(id.clone())) }
        };
        self.volumes.report(id, idle_status()).await?;
        let freed = self.volumes.update(id, give_up).await?;
        self.events.warn(seen.spec.claim.as_ref(), &Warning::LossAccepted(owner.node.clone())).await;
        Ok(freed)
    }

    async fn announce(&self, id: &Id, volume: &CachedVolume, stranded: Stranded) -> Result<Error> {
        let problem = stranded.to_string();
        if volume.problem() != Some(clipped(&problem))
            && self.volumes.report_if_unchanged(id, volume, json!({"problem": clipped(&problem)})).await?
        {
            self.events.warn(volume.spec.claim.as_ref(), &Warning::DirtyDataStranded(stranded.clone())).await;
        }
        Ok(Error::Stranded(Box::new(stranded)))
    }
}

/// The patch for the status of a volume that no node has. Its traffic stays, so that a finished pod can be asked about.
pub fn idle_status() -> serde_json::Value {
    let statistics = json!({"dirtyBytes": 0, "dirtyAgeSeconds": 0, "flushSeconds": 0});
    json!({"mode": null, "export": null, "exportReason": null, "problem": null, "pinShortfallBytes": null, "statistics": statistics})
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A volume that node `a` has in write-back, in generation 7.
    pub fn dirty_volume(accepted: Option<&str>) -> CachedVolume {
        let owner = json!({
            "node": "a", "nodeUid": "1", "pool": "fast", "stagingPath": "/s", "l2Mode": "WriteBack", "mayBeDirty": true,
        });
        let origin = json!({"directory": {"path": "/nfs"}});
        let spec = json!({"origin": origin, "capacityBytes": 4096, "state": "Ready", "generation": 7, "owner": owner});
        let mut volume = CachedVolume::new("db", serde_json::from_value(spec).unwrap());
        volume.annotations_mut().extend(accepted.map(|value| (ACCEPT_LOSS_ANNOTATION.into(), value.into())));
        volume
    }

    #[test]
    fn only_the_current_generation_accepts_a_loss() {
        for value in [None, Some(""), Some("true"), Some("6"), Some("8"), Some("77")] {
            let mut volume = dirty_volume(value);
            assert!(!abandon(&mut volume));
            assert_eq!(volume, dirty_volume(value));
        }
    }

    #[test]
    fn an_acceptance_is_used_up_and_leaves_word_for_the_old_owner() {
        let mut volume = dirty_volume(Some("7"));
        let earlier = AbandonedCache { node: "z".into(), pool: "fast".into(), generation: 1 };
        volume.spec.abandoned = vec![earlier; MAX_ABANDONED];
        assert!(abandon(&mut volume));
        assert!(volume.spec.owner.is_none() && volume.annotations().is_empty());
        let word = AbandonedCache { node: "a".into(), pool: "fast".into(), generation: 7 };
        assert_eq!((volume.spec.abandoned.len(), volume.spec.abandoned.last()), (MAX_ABANDONED, Some(&word)));
    }

    #[test]
    fn the_command_fits_in_an_event_whatever_the_engine_says() {
        let mut volume = dirty_volume(None);
        volume.metadata.name = Some("v".repeat(100));
        let owner = VolumeOwner { node: "n".repeat(100), ..volume.spec.owner.clone().unwrap() };
        let message = Stranded::new(&volume, &owner, Cause::Unrecoverable("é".repeat(5000))).to_string();
        assert!(clipped(&message).ends_with("larder.dev/accept-loss=7 --overwrite`"), "{message}");
        assert_eq!(gist("no log; `larder detach --accept-loss` gives them up"), "no log");
    }
}
