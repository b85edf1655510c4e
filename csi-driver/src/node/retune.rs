//! Keeping a staged volume on the terms that its policy and its claim give it now.
//!
//! The record says `mayBeDirty` whenever the engine is free to write back. Each step can be repeated after a crash.
//!
//! | Into write-back | Out of it |
//! |---|---|
//! | The record gets `mayBeDirty`. | The engine is forbidden it, and confirms that the origin has everything. |
//! | The receipt is removed. | The receipt is written. |
//! | The engine is allowed it. | The record loses `mayBeDirty`. |

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use kube::runtime::reflector::ObjectRef;
use larder_control::{FailureKind, VolumeStats};
use larder_crds::names::UNCACHED_POOL;
use larder_crds::{CachedVolume, Mode, VolumeOwner};

use super::Plugin;
use super::terms::{Terms, named_pool};
use crate::error::Result;
use crate::events::Warning;
use crate::id::Id;
use crate::loss::withdraw_acceptance;

/// The warnings about annotations that each volume's claim has been given.
#[derive(Default)]
pub struct Told(Mutex<HashMap<Id, Vec<Warning>>>);

impl Told {
    /// Notes the warnings that hold now, and gives those that are new.
    pub fn news(&self, id: &Id, mut warnings: Vec<Warning>) -> Vec<Warning> {
        let old = self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(id.clone(), warnings.clone());
        warnings.retain(|warning| old.as_ref().is_none_or(|old| !old.contains(warning)));
        warnings
    }

    pub fn retain(&self, keep: impl Fn(&Id) -> bool) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|id, _| keep(id));
    }
}

impl Plugin {
    /// `None` where the volume is to stay as it is: its policy is gone or wrong, or its claim has not been copied yet.
    pub(super) fn terms_now(&self, volume: &CachedVolume) -> Option<Terms> {
        let owner = self.holding(volume)?;
        let wishes = owner.wishes.as_ref()?;
        let mut terms = if owner.pool == UNCACHED_POOL {
            Terms::uncached(volume.spec.claim.as_ref(), wishes)
        } else {
            let policy = self.policies.get(&ObjectRef::new(&owner.pool))?;
            Terms::under(&policy, volume.spec.claim.as_ref(), wishes, volume.spec.capacity_bytes)?
        };
        let wanted = named_pool(&volume.spec, wishes);
        if wanted != owner.pool {
            terms.warnings.push(Warning::PolicyChangeWaits { wanted, pool: owner.pool.clone() });
        }
        Some(terms)
    }

    /// Costs no request unless something has changed. Leaving write-back may take long, and goes on in the background.
    pub(super) async fn follow_edits(self: &Arc<Self>, id: &Id, volume: &CachedVolume, served: &VolumeStats) {
        let (Some(terms), Some(owner)) = (self.terms_now(volume), self.holding(volume)) else { return };
        for warning in self.told.news(id, terms.warnings.clone()) {
            self.events.warn(volume.spec.claim.as_ref(), &warning).await;
        }
        if served.tuning == terms.tuning && *owner == recording(owner, &terms) {
            return;
        }
        let Some(held) = self.locks.hold_if_free(id) else { return };
        let (plugin, id) = (self.clone(), id.clone());
        tokio::spawn(async move {
            let _held = held;
            match plugin.retune(&id).await {
                Err(error) if !error.is_refusal(FailureKind::Dirty) => tracing::warn!(%id, "an edit waits: {error}"),
                _ => {}
            }
        });
    }

    async fn retune(&self, id: &Id) -> Result<()> {
        let volume = self.volumes.ready(id).await?;
        let owner = self.holding(&volume).filter(|owner| !owner.leaving);
        let (Some(owner), Some(terms)) = (owner, self.terms_now(&volume)) else { return Ok(()) };
        let engine = self.engines.of(&owner.pool)?;
        if engine.volume(id).await?.is_none_or(|served| served.fault.is_some()) {
            // Whatever the record and the receipt say of lost data must stand.
            return Ok(());
        }
        let record = |volume: &mut CachedVolume| {
            volume.spec.owner = volume.spec.owner.as_ref().map(|owner| recording(owner, &terms));
        };
        if terms.writes_back() {
            let allow = |volume: &mut CachedVolume| {
                record(volume);
                // Always a write, so that an earlier one to clear the flag can't land late.
                volume.spec.owner.iter_mut().for_each(|it| it.write_back_grants = it.write_back_grants.wrapping_add(1));
                withdraw_acceptance(volume);
            };
            self.edit_as_owner(id, &volume, allow).await?;
            engine.receipts().remove(id).await?;
            engine.tune(id, terms.tuning.clone()).await
        } else {
            engine.tune(id, terms.tuning.clone()).await?;
            if owner.may_be_dirty {
                let written = engine.receipts().write(id, volume.spec.generation).await;
                written.unwrap_or_else(|error| tracing::warn!(%id, "{error}"));
            }
            self.edit_as_owner(id, &volume, record).await
        }
    }
}

/// The owner as it should be recorded. A tier stays in `WriteBack` until the whole volume is known to be clean.
fn recording(owner: &VolumeOwner, terms: &Terms) -> VolumeOwner {
    let may_be_dirty = terms.writes_back();
    let mode = |old: Option<Mode>, new| old.filter(|&old| may_be_dirty && old == Mode::WriteBack).or(Some(new));
    let (l1_mode, l2_mode) = (mode(owner.l1_mode, terms.modes[0]), mode(owner.l2_mode, terms.modes[1]));
    VolumeOwner { l1_mode, l2_mode, may_be_dirty, ..owner.clone() }
}

#[cfg(test)]
mod tests {
    use larder_crds::ClaimWishes;

    use super::*;
    use crate::loss::tests::dirty_volume;

    #[test]
    fn a_tier_that_has_left_write_back_is_recorded_in_it_until_the_volume_is_clean() {
        let (owner, mut terms) =
            (dirty_volume(None).spec.owner.unwrap(), Terms::uncached(None, &ClaimWishes::default()));
        (terms.modes, terms.tuning.no_write_back) = ([Mode::WriteBack, Mode::ReadOnly], false);
        let dirty = recording(&owner, &terms);
        assert_eq!((dirty.may_be_dirty, dirty.l2_mode), (true, Some(Mode::WriteBack)));
        terms.forbid_write_back();
        let clean = recording(&dirty, &terms);
        assert_eq!((clean.may_be_dirty, clean.l2_mode), (false, Some(Mode::ReadOnly)));
    }

    #[test]
    fn a_warning_is_given_once_and_again_if_it_comes_back() {
        let (told, id) = (Told::default(), Id::parse("db").unwrap());
        let counts = [1, 1, 0, 1].map(|count| told.news(&id, vec![Warning::LossNotAccepted(1); count]).len());
        assert_eq!(counts, [1, 0, 0, 1]);
    }
}
