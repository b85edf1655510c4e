//! Carrying what a volume read at its start from one node's engine to the next. All of it only ever costs speed.

use std::time::Duration;

use k8s_openapi::api::core::v1::PersistentVolume;
use k8s_openapi::api::storage::v1::StorageClass;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{OwnerReference, Time};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::api::PostParams;
use kube::{Api, Resource, ResourceExt};
use larder_crds::{
    CachedSnapshot, CachedVolume, ClaimAnnotations, LearnedStart, LearnedStartSpec, VolumeOwner, VolumeSource, Warm,
};
use tokio::time::timeout;

use super::Plugin;
use crate::error::{Error, Result};
use crate::id::Id;
use crate::records::ask;

/// No pod waits longer for it.
const PATIENCE: Duration = Duration::from_secs(5);

/// A thousand clones that start together would otherwise each replace what the last one stored.
const SHARED_LIFE: SignedDuration = SignedDuration::from_mins(10);

/// Where reads are kept. The garbage collector removes them with their owner.
struct Shelf {
    name: String,
    owner: OwnerReference,
    /// For how long a whole start stays before another replaces it.
    life: SignedDuration,
}

impl Shelf {
    fn own(volume: &CachedVolume) -> Option<Self> {
        let owner = volume.owner_ref(&())?;
        Some(Self { name: format!("volume-{}", owner.uid), owner, life: SignedDuration::ZERO })
    }

    fn of_clones(source: Option<impl Resource<DynamicType = ()>>) -> Option<Self> {
        let owner = source?.owner_ref(&())?;
        Some(Self { name: format!("clones-{}", owner.uid), owner, life: SHARED_LIFE })
    }
}

pub fn learns(owner: &VolumeOwner) -> bool {
    owner.wishes.as_ref().is_some_and(|it| ClaimAnnotations::parse(&it.annotations).warm == Some(Warm::Learned))
}

impl Plugin {
    /// What the volume read at its last start, or else what another clone of its source did.
    pub(super) async fn recall(&self, volume: &CachedVolume) -> Option<String> {
        let read = async |shelf: Option<Shelf>| match shelf {
            Some(shelf) => Ok(ask(self.starts().get_opt(&shelf.name)).await?.map(|start| start.spec.reads)),
            None => Ok::<_, Error>(None),
        };
        let recalled = async {
            match read(Shelf::own(volume)).await? {
                None => read(self.shared_shelf(volume).await?).await,
                own => Ok(own),
            }
        };
        let recalled = timeout(PATIENCE, recalled).await.unwrap_or(Err(Error::ApiTimeout));
        recalled
            .inspect_err(|error| tracing::warn!(id = volume.name_any(), "nothing is fetched ahead: {error}"))
            .ok()?
    }

    /// Stores what the volume's engine has learned, for the volume and for the other clones of its source.
    pub(super) async fn memorise(&self, id: &Id, volume: &CachedVolume) {
        let stored = async {
            let Some(owner) = self.holding(volume).filter(|owner| learns(owner)) else { return Ok(()) };
            let Some(learned) = self.engines.of(&owner.pool)?.learned(id).await? else { return Ok(()) };
            let learned_at = Time(Timestamp::now());
            let start = LearnedStartSpec { reads: learned.reads, is_final: learned.is_final, learned_at };
            for shelf in [Shelf::own(volume), self.shared_shelf(volume).await?].into_iter().flatten() {
                self.shelve(shelf, &start).await?;
            }
            Ok(())
        };
        if let Err(error) = timeout(PATIENCE, stored).await.unwrap_or(Err(Error::ApiTimeout)) {
            tracing::warn!(%id, "what it read at its start is not stored: {error}");
        }
    }

    async fn shelve(&self, shelf: Shelf, start: &LearnedStartSpec) -> Result<()> {
        let (starts, how) = (self.starts(), PostParams::default());
        let written = match ask(starts.get_opt(&shelf.name)).await? {
            Some(old) if !is_better(start, &old.spec, shelf.life) => return Ok(()),
            Some(old) => ask(starts.replace(&shelf.name, &how, &LearnedStart { spec: start.clone(), ..old })).await,
            None => {
                let mut new = LearnedStart::new(&shelf.name, start.clone());
                new.owner_references_mut().push(shelf.owner);
                ask(starts.create(&how, &new)).await
            }
        };
        match written {
            // Another clone was quicker.
            Err(Error::Api(kube::Error::Api(status))) if status.code == 409 => Ok(()),
            written => written.map(drop),
        }
    }

    /// A golden image has no record, so its class stands for it.
    async fn shared_shelf(&self, volume: &CachedVolume) -> Result<Option<Shelf>> {
        let client = || self.client.clone();
        Ok(match &volume.spec.source {
            None => None,
            Some(VolumeSource::Volume(name)) => Shelf::of_clones(ask(self.volumes.0.get_opt(name)).await?),
            Some(VolumeSource::Snapshot(name)) => {
                Shelf::of_clones(ask(Api::<CachedSnapshot>::all(client()).get_opt(name)).await?)
            }
            Some(VolumeSource::GoldenImage(_)) => {
                let own = ask(Api::<PersistentVolume>::all(client()).get_opt(&volume.name_any())).await?;
                let Some(class) = own.and_then(|own| own.spec?.storage_class_name) else { return Ok(None) };
                Shelf::of_clones(ask(Api::<StorageClass>::all(client()).get_opt(&class)).await?)
            }
        })
    }

    fn starts(&self) -> Api<LearnedStart> {
        Api::all(self.client.clone())
    }
}

/// Part of a start never replaces a whole one, or a longer part.
fn is_better(new: &LearnedStartSpec, old: &LearnedStartSpec, life: SignedDuration) -> bool {
    match (old.is_final, new.is_final) {
        (true, true) => new.reads != old.reads && new.learned_at.0.duration_since(old.learned_at.0).abs() >= life,
        (true, false) => false,
        (false, true) => true,
        (false, false) => new.reads.len() > old.reads.len(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start(reads: &str, is_final: bool, second: i64) -> LearnedStartSpec {
        LearnedStartSpec { reads: reads.into(), is_final, learned_at: Time(Timestamp::from_second(second).unwrap()) }
    }

    #[test]
    fn a_start_replaces_a_shorter_part_at_once_and_a_whole_one_only_in_time() {
        let replaces = |new, old| is_better(&new, &old, SHARED_LIFE);
        assert!(replaces(start("ab", false, 0), start("a", false, 0)));
        assert!(!replaces(start("b", false, 900), start("ab", false, 0)));
        assert!(replaces(start("b", true, 0), start("ab", false, 0)));
        assert!(!replaces(start("abc", false, 900), start("a", true, 0)));
        assert_eq!([599, 600].map(|second| replaces(start("b", true, second), start("a", true, 0))), [false, true]);
    }
}
