//! One owner for each volume. No attacher stands between the scheduler and this plugin, so this is the only guard.
//!
//! The owner and its pool are recorded before an engine is asked to attach, and cleared only after that engine has
//! confirmed the detach. So at any crash the record names every place where the volume may be attached.
//! The same write says whether the owner may hold dirty data, and the engine confirms no detach while it does.

use std::path::Path;

use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use larder_control::{Attach, Tuning};
use larder_crds::{CachedVolume, CachedVolumeSpec, Lifecycle, VolumeOwner};

use super::Plugin;
use super::engines::Engine;
use super::learning::learns;
use super::pool::Choice;
use crate::error::{Error, Result};
use crate::events::Warning;
use crate::id::Id;
use crate::loss::{idle_status, withdraw_acceptance};
use crate::records::Record;

/// A volume that this node has just taken, and what its engine is to be asked for.
pub struct Taken {
    pub volume: CachedVolume,
    pub engine: Engine,
    tuning: Tuning,
    learned: Option<String>,
}

impl Taken {
    pub fn request(&self, id: &Id, origin: String) -> Attach {
        Attach { tuning: self.tuning.clone(), learned: self.learned.clone(), ..Attach::new(id.in_engine(), origin) }
    }
}

impl Plugin {
    /// The volume's owner, if it is this node.
    pub(super) fn holding<'a>(&self, volume: &'a CachedVolume) -> Option<&'a VolumeOwner> {
        volume.spec.owner.as_ref().filter(|owner| owner.node == self.name)
    }

    /// Makes this node the owner of a volume that it does not have attached.
    pub(super) async fn acquire(&self, id: &Id, staging: &Path) -> Result<Taken> {
        let seen = self.volumes.ready(id).await?;
        if let Some(home) = seen.spec.origin.home().filter(|&home| home != self.label) {
            return Err(Error::WrongNode(home.into()));
        }
        if self.holding(&seen).is_some() {
            return Err(Error::Busy(id.clone()));
        }
        let seen = self.orphans.free(id, seen).await?;
        let node = self.nodes.get(&self.name).await?;
        let choice = self.choose_pool(&seen, &node).await?;
        self.take(id, &seen, &node, choice, staging).await
    }

    /// The same, for a volume that was `seen` to be free.
    pub(super) async fn take(
        &self,
        id: &Id,
        seen: &CachedVolume,
        node: &Node,
        mut choice: Choice,
        staging: &Path,
    ) -> Result<Taken> {
        if seen.spec.has_abandoned(&self.name, &choice.pool) {
            // The pool was silent when it was to drop an earlier generation. The next try starts with that.
            return Err(Error::Busy(id.clone()));
        }
        let engine = self.engines.of(&choice.pool)?;
        if let Err(error) = engine.receipts().write(id, seen.spec.generation.saturating_add(1)).await {
            let warnings = vec![format!("writes go straight to the origin at first ({error})")];
            choice.warnings.push(Warning::CacheDegraded { pool: choice.pool.clone(), warnings });
            choice.terms.forbid_write_back();
        }
        let owner = VolumeOwner {
            node: self.name.clone(),
            node_uid: node.uid().unwrap_or_default(),
            pool: choice.pool.clone(),
            staging_path: staging.to_string_lossy().into(),
            wishes: choice.wishes.clone(),
            l1_mode: Some(choice.terms.modes[0]),
            l2_mode: Some(choice.terms.modes[1]),
            may_be_dirty: choice.terms.writes_back(),
            write_back_grants: 0,
            leaving: false,
        };
        let take = |volume: &mut CachedVolume| {
            if volume.uid() != seen.uid() || !take_over(&mut volume.spec, seen.spec.generation, &owner) {
                return Err(Error::Busy(id.clone()));
            }
            volume.spec.claim.clone_from(&choice.claim);
            volume.assign(&self.label);
            withdraw_acceptance(volume);
            Ok(())
        };
        let volume = self.volumes.update(id, take).await?;
        tracing::info!(%id, pool = choice.pool, generation = volume.spec.generation, "took the volume");
        let replaced = seen.spec.owner.as_ref().map(|owner| Warning::OwnerReplaced(owner.node.clone()));
        for warning in choice.terms.warnings.iter().chain(&choice.warnings).chain(&replaced) {
            self.events.warn(choice.claim.as_ref(), warning).await;
        }
        self.told.news(id, self.terms_now(&volume).unwrap_or_else(|| choice.terms.clone()).warnings);
        let learned = if learns(&owner) { self.recall(&volume).await } else { None };
        Ok(Taken { volume, engine, tuning: choice.terms.tuning, learned })
    }

    /// Keeps a node that registered anew under its old name, with its volumes running, from counting as replaced.
    pub(super) async fn reaffirm(&self, id: &Id, node_uid: &str) -> Result<()> {
        let renew = |volume: &mut CachedVolume| {
            if let Some(owner) = volume.spec.owner.as_mut().filter(|owner| owner.node == self.name) {
                owner.node_uid = node_uid.into();
            }
            Ok(())
        };
        self.volumes.update(id, renew).await.map(drop)
    }

    /// Gives up a volume that has been detached, unless it has had another owner since `held` was read.
    pub(super) async fn release(&self, id: &Id, held: &CachedVolume) -> Result<()> {
        let leave_word = self.leave(id, held).await?;
        let give_up = |volume: &mut CachedVolume| {
            leave_word(volume);
            volume.spec.owner = None;
            withdraw_acceptance(volume);
        };
        self.edit_as_owner(id, held, give_up).await?;
        tracing::info!(%id, "gave the volume up");
        // Should a crash come first, the monitor does this.
        self.volumes.report(id, idle_status()).await
    }

    pub(super) async fn edit_as_owner(
        &self,
        id: &Id,
        held: &CachedVolume,
        edit: impl Fn(&mut CachedVolume),
    ) -> Result<()> {
        let if_still_owner = |volume: &mut CachedVolume| {
            let same = volume.uid() == held.uid() && volume.spec.generation == held.spec.generation;
            if !same || self.holding(volume).is_none() {
                return Err(Error::Busy(id.clone()));
            }
            edit(volume);
            Ok(())
        };
        self.volumes.update(id, if_still_owner).await.map(drop)
    }
}

/// Sets the owner, if nobody has taken or condemned the volume since it was found free at `generation`.
/// An owner that may hold dirty data is never simply replaced.
fn take_over(spec: &mut CachedVolumeSpec, generation: i64, owner: &VolumeOwner) -> bool {
    let unchanged = spec.generation == generation && spec.state == Lifecycle::Ready && !spec.may_be_dirty();
    if unchanged {
        spec.generation = generation.saturating_add(1);
        spec.owner = Some(owner.clone());
    }
    unchanged
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn spec(state: &str) -> CachedVolumeSpec {
        let origin = json!({"directory": {"path": "/nfs"}});
        serde_json::from_value(json!({"origin": origin, "capacityBytes": 4096, "state": state})).unwrap()
    }

    fn owner(node: &str) -> VolumeOwner {
        VolumeOwner { node: node.into(), ..VolumeOwner::default() }
    }

    #[test]
    fn of_two_nodes_that_found_a_volume_free_only_one_gets_it() {
        let mut spec = spec("Ready");
        assert!(take_over(&mut spec, 0, &owner("a")));
        assert!(!take_over(&mut spec, 0, &owner("b")));
        assert_eq!((spec.owner, spec.generation), (Some(owner("a")), 1));
    }

    #[test]
    fn an_owner_that_may_hold_dirty_data_is_not_replaced() {
        assert!(!take_over(&mut crate::loss::tests::dirty_volume(None).spec, 7, &owner("b")));
    }

    #[test]
    fn a_volume_that_is_being_deleted_gets_no_owner() {
        assert!(!take_over(&mut spec("Deleting"), 0, &owner("a")));
    }

    #[test]
    fn a_record_that_does_not_say_blank_is_not_blank() {
        assert_eq!(spec("Ready").contents, larder_crds::Contents::Used);
    }
}
