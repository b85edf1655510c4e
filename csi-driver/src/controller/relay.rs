//! Copies a claim's annotations and labels into the record of its staged volume whenever they change.
//!
//! A node watches only its own records. This is how it hears of an edit without watching every claim, or asking again
//! and again.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::time::Duration;

use futures_util::future::Either;
use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::PersistentVolumeClaim as Claim;
use kube::runtime::watcher::Event;
use kube::{Client, ResourceExt};
use larder_crds::{CachedVolume, ClaimName, ClaimWishes};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use crate::error::{Error, Result};
use crate::events::Events;
use crate::id::{Id, digest};
use crate::mirror::changes;
use crate::records::Records;

const RETRY: Duration = Duration::from_secs(5);
const BATCH: usize = 500;

/// A volume and a claim. Any claim can name a volume, so they are a pair only if each names the other.
type Pair = (Id, ClaimName);

/// A pair, and the digest of its wishes if it has any to follow.
type Entry = (Pair, Option<String>);

/// A digest of each pair's wishes, as one side has them.
#[derive(Default)]
struct Side(HashMap<Pair, String>);

impl Side {
    /// Gives the pair that the event was about, if that is still there.
    fn absorb<K>(&mut self, event: Event<K>, read: fn(&K) -> Option<Entry>) -> Option<Pair> {
        let (pair, wishes) = match event {
            Event::Apply(object) | Event::InitApply(object) => read(&object)?,
            Event::Delete(object) => (read(&object)?.0, None),
            Event::Init => {
                self.0.clear();
                return None;
            }
            Event::InitDone => return None,
        };
        self.0.remove(&pair);
        self.0.insert(pair.clone(), wishes?);
        Some(pair)
    }
}

fn of_claim(claim: &Claim) -> Option<Entry> {
    let id = Id::parse(claim.spec.as_ref()?.volume_name.as_ref()?)?;
    let name = ClaimName { namespace: claim.namespace()?, name: claim.name_any() };
    Some(((id, name), Some(digest(json!(ClaimWishes::of(&claim.metadata)).to_string()))))
}

fn of_volume(volume: &CachedVolume) -> Option<Entry> {
    let wishes = volume.spec.owner.as_ref().map(|owner| digest(json!(owner.wishes).to_string()));
    Some(((Id::parse(&volume.name_any())?, volume.spec.claim.clone()?), wishes))
}

pub async fn run(client: Client) {
    let (events, records) = (Events::new(&client, "controller"), Records::new(&client));
    let both = stream::select(changes(&client).map(Either::Left), changes(&client).map(Either::Right));
    let mut batches = pin!(both.ready_chunks(BATCH));
    let (mut asked, mut copied) = (Side::default(), Side::default());
    let (mut failed, mut retry) = (HashSet::new(), Instant::now() + RETRY);
    loop {
        let batch = timeout_at(retry, batches.next()).await.ok().flatten().unwrap_or_default();
        let absorb = |event| match event {
            Either::Left(event) => asked.absorb(event, of_claim),
            Either::Right(event) => copied.absorb(event, of_volume),
        };
        let mut due: HashSet<Pair> = batch.into_iter().filter_map(absorb).collect();
        if Instant::now() >= retry {
            due.extend(failed.drain());
            retry = Instant::now() + RETRY;
        }
        due.retain(|pair| asked.0.get(pair).zip(copied.0.get(pair)).is_some_and(|(asked, copied)| asked != copied));
        for pair in due {
            if let Err(error) = copy(&events, &records, &pair).await {
                tracing::warn!(id = %pair.0, "an edit of its claim is not passed on yet: {error}");
                failed.insert(pair);
            }
        }
    }
}

/// The watches only say where to look. What is copied is what the API server has now.
async fn copy(events: &Events, records: &Records<CachedVolume>, (id, name): &Pair) -> Result<()> {
    let Some(claim) = events.claim(Some(name)).await? else { return Ok(()) };
    let write = |volume: &mut CachedVolume| {
        if let Some(owner) = volume.spec.owner.as_mut().filter(|_| volume.spec.claim.as_ref() == Some(name)) {
            owner.wishes = Some(ClaimWishes::of(&claim.metadata));
        }
        Ok(())
    };
    match records.update(id, write).await {
        Ok(_) | Err(Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}
