//! Taking a volume from an engine. Every detach passes through here, and nothing else can have dirty data dropped.

use larder_control::{FailureKind, VolumeStats};
use larder_crds::{CachedVolume, Lifecycle};

use super::Plugin;
use super::engines::{Engine, Keep, is_stuck};
use super::origins::fences;
use crate::error::{Error, Result};
use crate::events::Warning;
use crate::id::Id;
use crate::loss::{self, Cause, Stranded};
use crate::records::Record;

/// When a pool's dirty data may be dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Consent {
    Never,
    /// An accepted loss need not happen: what can still reach the origin does.
    IfStuck,
    AtOnce,
}

fn consent(volume: Option<&CachedVolume>, node: &str, pool: &str) -> Consent {
    // A finalizer keeps the record for as long as the volume exists.
    let Some(volume) = volume else { return Consent::IfStuck };
    let owned = volume.spec.owner.as_ref().is_some_and(|owner| owner.node == node && owner.pool == pool);
    // Nothing would stop an old owner's writes from landing on a later one's.
    let is_unfenced = !owned && volume.spec.has_abandoned(node, pool) && !fences(&volume.spec.origin);
    if volume.spec.state == Lifecycle::Deleting || is_unfenced {
        Consent::AtOnce
    } else if if owned { loss::is_accepted(volume) } else { volume.spec.has_abandoned(node, pool) } {
        Consent::IfStuck
    } else {
        Consent::Never
    }
}

impl Plugin {
    /// Succeeds only if the engine does not have the volume, and the origin has all its writes or their loss is accepted.
    pub(super) async fn detach(&self, id: &Id, volume: Option<&CachedVolume>, engine: &Engine) -> Result<()> {
        let held = volume.and_then(|it| Some((it, self.holding(it).filter(|owner| owner.pool == engine.pool)?)));
        let consent = consent(volume, &self.name, &engine.pool);
        if consent == Consent::AtOnce {
            return engine.detach_accepting_loss(id).await;
        }
        let Some((volume, owner)) = held else {
            return match engine.detach(id, Keep::Nothing).await {
                Err(error) if consent == Consent::IfStuck && is_hopeless(&error, engine.volume(id).await?) => {
                    tracing::warn!(%id, pool = engine.pool, "dropping the dirty data of an earlier generation");
                    engine.detach_accepting_loss(id).await
                }
                result => result,
            };
        };
        let stranded = |cause| Error::Stranded(Box::new(Stranded::new(volume, owner, cause)));
        let error = if engine.volume(id).await?.is_none() && is_forgotten(id, volume, engine) {
            stranded(Cause::Forgotten)
        } else {
            let Err(error) = detach_with_receipt(id, volume, engine).await else { return Ok(()) };
            error
        };
        if consent == Consent::IfStuck && is_hopeless(&error, engine.volume(id).await?) {
            engine.detach_accepting_loss(id).await?;
            self.events.warn(volume.spec.claim.as_ref(), &Warning::LossAccepted(self.name.clone())).await;
            return Ok(());
        }
        let error = match error.refusal() {
            Some(refusal) if refusal.kind == FailureKind::Lost => stranded(Cause::Unrecoverable(refusal.to_string())),
            Some(refusal) if refusal.kind == FailureKind::Dirty => Error::Destaging(refusal.to_string()),
            _ => error,
        };
        if !owner.leaving && matches!(error, Error::Stranded(_) | Error::Destaging(_)) {
            self.edit_as_owner(id, volume, |it| it.spec.owner.iter_mut().for_each(|it| it.leaving = true)).await?;
        }
        Err(error)
    }

    /// Uses up the word that was left for a pool which does not have the volume attached.
    pub(super) async fn acknowledge_abandonment(&self, id: &Id, engine: &Engine) -> Result<()> {
        // A log may have outlived the engine's record of it.
        engine.detach_accepting_loss(id).await?;
        let remove = |volume: &mut CachedVolume| {
            volume.spec.abandoned.retain(|cache| cache.node != self.name || cache.pool != engine.pool);
            Ok(())
        };
        self.volumes.update(id, remove).await.map(drop)
    }

    /// Frees the lines and records that a pool kept for a volume which has been deleted or has moved on.
    pub(super) async fn forget(&self, id: &Id, engine: &Engine) -> Result<()> {
        let is_ours = |volume: CachedVolume| {
            self.holding(&volume).is_some() || (volume.node() == self.label && volume.state() == Lifecycle::Ready)
        };
        if self.volumes.get(id).await?.is_some_and(is_ours) || engine.volume(id).await?.is_some() {
            return Ok(());
        }
        engine.detach(id, Keep::Nothing).await?;
        engine.receipts().remove(id).await
    }
}

/// For an engine that does not list a volume which the record says it has: whether dirty data may have gone with it.
pub fn is_forgotten(id: &Id, volume: &CachedVolume, engine: &Engine) -> bool {
    volume.spec.may_be_dirty() && !engine.receipts().has(id, volume.spec.generation)
}

/// Whether waiting will not help. A device that is in use is no such case.
fn is_hopeless(error: &Error, served: Option<VolumeStats>) -> bool {
    match error.refusal().map(|refusal| refusal.kind) {
        Some(FailureKind::Lost) => true,
        Some(FailureKind::Busy) => false,
        Some(_) => served.as_ref().is_some_and(is_stuck),
        None => matches!(error, Error::Stranded(_)),
    }
}

async fn detach_with_receipt(id: &Id, volume: &CachedVolume, engine: &Engine) -> Result<()> {
    if engine.has_no_state() {
        return Ok(());
    }
    // A full disk must not keep a volume here. Without a receipt nothing would come back for its lines.
    let written = engine.receipts().write(id, volume.spec.generation).await;
    let keep = written.inspect_err(|error| tracing::warn!(%id, "{error}")).map_or(Keep::Nothing, |()| Keep::Lines);
    let result = engine.detach(id, keep).await;
    if result.as_ref().is_err_and(voids_receipt) {
        engine.receipts().remove(id).await?;
    }
    result
}

/// Whether the engine may have let go of a volume whose last writes failed. After any other error it either lists the
/// volume still, or an earlier request that outlasted its caller is about to detach it whole.
fn voids_receipt(error: &Error) -> bool {
    error.refusal().is_some_and(|refusal| !matches!(refusal.kind, FailureKind::Busy | FailureKind::Dirty))
}

#[cfg(test)]
mod tests {
    use larder_crds::AbandonedCache;

    use super::*;
    use crate::loss::tests::dirty_volume;

    #[test]
    fn an_owner_drops_nothing_unless_its_own_generation_is_named() {
        for (accepted, expected) in [(None, Consent::Never), (Some("6"), Consent::Never), (Some("7"), Consent::IfStuck)]
        {
            assert_eq!(consent(Some(&dirty_volume(accepted)), "a", "fast"), expected);
        }
        for (node, pool) in [("b", "fast"), ("a", "other")] {
            assert_eq!(consent(Some(&dirty_volume(Some("7"))), node, pool), Consent::Never);
        }
    }

    #[test]
    fn an_earlier_acceptance_covers_only_the_pool_that_was_abandoned() {
        let mut volume = dirty_volume(None);
        let abandoned = |node: &str| AbandonedCache { node: node.into(), pool: "fast".into(), generation: 3 };
        volume.spec.abandoned = vec![abandoned("a"), abandoned("b")];
        let found =
            [("a", "fast"), ("b", "fast"), ("b", "other")].map(|(node, pool)| consent(Some(&volume), node, pool));
        assert_eq!(found, [Consent::Never, Consent::IfStuck, Consent::Never]);
        volume.spec.origin = larder_crds::VolumeOrigin::StorageClass(Box::default());
        assert_eq!(["a", "b"].map(|node| consent(Some(&volume), node, "fast")), [Consent::Never, Consent::AtOnce]);
    }

    fn refused(kind: FailureKind) -> Error {
        Error::Engine { pool: "fast".into(), cause: kind.because("").into() }
    }

    #[test]
    fn a_detach_that_waits_behind_a_slow_one_leaves_its_receipt() {
        let kinds = [FailureKind::Busy, FailureKind::Dirty, FailureKind::Failed, FailureKind::Lost];
        assert_eq!(kinds.map(|kind| voids_receipt(&refused(kind))), [false, false, true, true]);
    }

    #[test]
    fn a_destage_that_is_only_slow_is_waited_for() {
        assert!(!is_hopeless(&refused(FailureKind::Dirty), None));
        assert!(!is_hopeless(&Error::NoEngine { pool: "fast".into() }, None));
        assert!(is_hopeless(&refused(FailureKind::Lost), None));
    }
}
