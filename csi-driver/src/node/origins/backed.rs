//! Volumes in a claim of another StorageClass. The controller makes the claim, and a holder on the owner's node.

use std::time::Duration;

use kube::ResourceExt;
use larder_control::{Attach, Attached, Written};
use larder_crds::{BackedOrigin, CachedVolume, Lifecycle, Parent};
use tokio::time::{Instant, sleep};

use super::Emptiness;
use crate::capacity::unsigned;
use crate::error::{Error, Result};
use crate::holder::Key;
use crate::host::Doing;
use crate::id::Id;
use crate::node::Plugin;
use crate::node::ownership::Taken;
use crate::records::{Record, Records};

/// Longer than the kubelet waits for one call: a stage that gives up starts over with a new holder.
const ATTACH_PATIENCE: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(100);

pub async fn attach(plugin: &Plugin, id: &Id, taken: &Taken, origin: &BackedOrigin) -> Result<(Attached, Emptiness)> {
    let Taken { volume, engine, .. } = taken;
    let (key, deadline) =
        (Key { id: id.clone(), generation: volume.spec.generation }, Instant::now() + ATTACH_PATIENCE);
    while plugin.lender.loans.device(&key).is_none() {
        if Instant::now() > deadline {
            return Err(Error::NotHeld(key));
        }
        sleep(POLL).await;
    }
    let parent = origin.parent.as_ref().and_then(|parent| Some((parent.uid.clone(), decode(parent)?)));
    let carried = origin.parent.as_ref().and_then(|parent| parent.written.clone());
    if carried.is_some() {
        // It is out of date from the first write on.
        plugin.edit_as_owner(id, volume, |volume| set_written(volume, None)).await?;
    }
    let (parent_id, written) = parent.unzip();
    let attached = engine.attach(Attach { parent_id, written, ..taken.request(id, plugin.lender.address(&key)) }).await;
    if attached.is_err() && carried.is_some() {
        // Nobody has learnt of a device, so nothing was written.
        plugin.edit_as_owner(id, volume, |volume| set_written(volume, carried.clone())).await?;
    }
    Ok((attached?, Emptiness::Unknown))
}

/// Lets the holder end, and gives what this owner has to say of the regions written.
pub async fn leave(plugin: &Plugin, id: &Id, held: &CachedVolume, origin: &BackedOrigin) -> Result<Option<String>> {
    let (key, loans) = (Key { id: id.clone(), generation: held.spec.generation }, &plugin.lender.loans);
    loans.end(&key).doing("write in", &loans.0)?;
    let is_taken = origin.parent.as_ref().is_some_and(|parent| parent.written.is_none());
    let Some(owner) = plugin.holding(held).filter(|_| is_taken) else { return Ok(None) };
    let written = plugin.engines.of(&owner.pool)?.written(id, plugin.lender.address(&key)).await;
    let written = written.inspect_err(|error| tracing::warn!(%id, "it no longer shares its parent: {error}"));
    Ok(written.ok().flatten().as_ref().map(encode))
}

pub fn set_written(volume: &mut CachedVolume, written: Option<String>) {
    if let Some(parent) = volume.spec.origin.backed_mut().and_then(|origin| origin.parent.as_mut()) {
        parent.written = written;
    }
}

/// Brings the backing volume of a copy's source up to date, and tells the controller, which has the copy made.
pub async fn flush_source<R: Record>(plugin: &Plugin, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
    let is_due = record.state() == Lifecycle::Creating && record.origin().backed().is_some_and(|it| !it.source_flushed);
    let Some(source) = record.cut_from().filter(|_| is_due) else { return Ok(()) };
    let flushed = plugin.settle(&CachedVolume::id("the source", source)?, None).await.map(drop);
    let is_gone = matches!(flushed, Err(Error::NotFound { .. }));
    let tell = |found: &mut R| {
        if found.uid() == record.uid() && found.state() == Lifecycle::Creating {
            found.origin_mut().backed_mut().into_iter().for_each(|origin| origin.source_flushed |= flushed.is_ok());
            if is_gone {
                found.set_state(Lifecycle::Failed);
            }
        }
        Ok(())
    };
    records.update(id, tell).await?;
    flushed
}

fn encode(written: &Written) -> String {
    written.ranges.iter().map(|[first, end]| format!("{first}-{end}")).collect::<Vec<_>>().join(",")
}

/// What can't be read says nothing.
fn decode(parent: &Parent) -> Option<Written> {
    let range = |text: &str| {
        let (first, end) = text.split_once('-')?;
        Some([first.parse().ok()?, end.parse().ok()?]).filter(|[first, end]| first < end)
    };
    let ranges: Vec<_> = parent.written.as_ref()?.split_terminator(',').map(range).collect::<Option<_>>()?;
    (ranges.len() <= Written::MAX_RANGES).then(|| Written { image_size: unsigned(parent.size_bytes), ranges })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(written: Option<&str>) -> Option<Written> {
        decode(&Parent { uid: "u".into(), size_bytes: 1 << 20, written: written.map(Into::into) })
    }

    #[test]
    fn written_regions_survive_the_record_and_damage_is_never_taken_for_none() {
        for ranges in [vec![], vec![[0, 65536], [1 << 45, 1 << 46]]] {
            let written = Written { image_size: 1 << 20, ranges };
            assert_eq!(read(Some(&encode(&written))), Some(written));
        }
        for damaged in [None, Some(","), Some("5"), Some("9-1"), Some("0-4096,x"), Some(&"0-1,".repeat(2000))] {
            assert_eq!(read(damaged), None, "{damaged:?}");
        }
    }
}
