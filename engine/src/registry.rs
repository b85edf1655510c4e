//! Which volumes there are, on which worker, and whose turn it is to change one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_control::VolumeName;
use larder_crds::PoolSettings;
use parking_lot::{Condvar, Mutex};

use crate::error::VolumeError;
use crate::state::VolumeRecord;

/// How long a request waits for an earlier one about the same volume.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Entry {
    pub record: VolumeRecord,
    pub worker: usize,
    /// Why the volume is not being served.
    pub fault: Option<Fault>,
    /// The last one that it is known to follow.
    pub policy: Arc<PoolSettings>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Fault {
    pub reason: String,
    pub is_final: bool,
    /// Whether it is that dirty data cannot reach the origin.
    pub is_loss: bool,
}

#[derive(Default)]
struct Inner {
    entries: BTreeMap<VolumeName, Entry>,
    turns: BTreeSet<VolumeName>,
    /// Volumes that are being attached: their worker, and their origin's identity once that is known.
    arriving: BTreeMap<VolumeName, (usize, Option<String>)>,
    closed: bool,
}

#[derive(Default)]
pub struct Registry {
    inner: Mutex<Inner>,
    turn_ended: Condvar,
}

/// The sole right to attach, detach or otherwise change one volume.
pub struct Turn<'a> {
    registry: &'a Registry,
    pub name: VolumeName,
}

impl Registry {
    pub fn entries(&self) -> Vec<Entry> {
        self.inner.lock().entries.values().cloned().collect()
    }

    pub fn names(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<VolumeName> {
        self.inner.lock().entries.iter().filter(|(_, entry)| is_wanted(entry)).map(|(name, _)| name.clone()).collect()
    }

    pub fn entry(&self, name: &VolumeName) -> Option<Entry> {
        self.inner.lock().entries.get(name).cloned()
    }

    pub fn turn(&self, name: &VolumeName) -> Result<Turn<'_>, VolumeError> {
        self.turn_within(name, PATIENCE)
    }

    pub fn turn_within(&self, name: &VolumeName, patience: Duration) -> Result<Turn<'_>, VolumeError> {
        let mut inner = self.inner.lock();
        self.turn_ended.wait_while_for(&mut inner, |inner| inner.turns.contains(name) && !inner.closed, patience);
        if inner.closed {
            return Err(VolumeError::Stopping);
        }
        if !inner.turns.insert(name.clone()) {
            return Err(VolumeError::Occupied(name.clone()));
        }
        Ok(Turn { registry: self, name: name.clone() })
    }

    /// Gives an origin to a volume that is being attached. Files have locks, but an NBD export has only this.
    pub fn reserve(&self, name: &VolumeName, identity: &str) -> Result<(), VolumeError> {
        let mut inner = self.inner.lock();
        let attached = inner.entries.iter().map(|(name, entry)| (name, Some(&entry.record.identity)));
        let mut all = attached.chain(inner.arriving.iter().map(|(name, (_, identity))| (name, identity.as_ref())));
        if let Some((holder, _)) = all.find(|(_, held)| held.is_some_and(|held| held == identity)) {
            return Err(VolumeError::OriginInUse(holder.clone()));
        }
        drop(all);
        inner.arriving.entry(name.clone()).or_default().1 = Some(identity.to_owned());
        Ok(())
    }

    /// Gives no more turns. Returns whether those that were running ended by `deadline`.
    pub fn close(&self, deadline: Instant) -> bool {
        let mut inner = self.inner.lock();
        inner.closed = true;
        self.turn_ended.notify_all();
        self.turn_ended.wait_while_until(&mut inner, |inner| !inner.turns.is_empty(), deadline);
        inner.turns.is_empty()
    }
}

impl Turn<'_> {
    pub fn entry(&self) -> Option<Entry> {
        self.registry.entry(&self.name)
    }

    /// Chooses, for a volume that has none, the one of `workers` with the fewest volumes.
    pub fn choose_worker(&self, workers: usize) -> usize {
        let mut inner = self.registry.inner.lock();
        let taken =
            || inner.entries.values().map(|entry| entry.worker).chain(inner.arriving.values().map(|arrival| arrival.0));
        let worker = (0..workers).min_by_key(|&worker| taken().filter(|&other| other == worker).count()).unwrap_or(0);
        inner.arriving.insert(self.name.clone(), (worker, None));
        worker
    }

    pub fn set(&self, entry: Entry) {
        self.registry.inner.lock().entries.insert(self.name.clone(), entry);
    }

    pub fn remove(&self) {
        self.registry.inner.lock().entries.remove(&self.name);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut inner = self.registry.inner.lock();
        inner.turns.remove(&self.name);
        inner.arriving.remove(&self.name);
        self.registry.turn_ended.notify_all();
    }
}
