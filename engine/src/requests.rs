//! What each control request does. These block, and hand the volume's part to its worker.

use std::sync::Arc;

use larder_control::{Attach, Attached, VolumeName};
use larder_origin::Address;

use crate::engine::Core;
use crate::error::VolumeError;
use crate::registry::{Entry, Fault, Turn};
use crate::volume::{MAX_PARENT_ID, Served};

impl Fault {
    fn of(error: &VolumeError) -> Self {
        Self { reason: error.to_string(), is_final: error.is_final() }
    }
}

impl Core {
    pub fn attach(self: &Arc<Self>, attach: Attach) -> Result<Attached, VolumeError> {
        let is_bad = |id: &String| id.is_empty() || id.len() > MAX_PARENT_ID || id.contains(char::is_control);
        if attach.parent_id.as_ref().is_some_and(is_bad) {
            return Err(VolumeError::BadParentId);
        }
        let address: Address = attach.origin.parse()?;
        let turn = self.registry.turn(&attach.name)?;
        if let Some(Entry { record, .. }) = turn.entry() {
            let same_export = attach.export.is_none_or(|export| export == record.export);
            if record.origin != address.to_string() || record.parent_id != attach.parent_id || !same_export {
                return Err(VolumeError::Conflict(attach.name));
            }
            return self.with_served(&turn, async |served| Ok(served.attached()));
        }
        // Opening would take the lease of a volume that is waiting to be served again.
        if let Some(other) =
            self.registry.entries().into_iter().find(|entry| entry.record.origin == address.to_string())
        {
            return Err(VolumeError::OriginInUse(other.record.name));
        }
        let (worker, core, name) = (turn.choose_worker(self.workers.len()), self.clone(), attach.name.clone());
        let (record, attached) = self.workers[worker].run(async move |worker| {
            let served = worker.attach(attach, address, |identity| core.registry.reserve(&name, identity)).await?;
            Ok((served.record.clone(), served.attached()))
        })?;
        turn.set(Entry { record, worker, fault: None });
        Ok(attached)
    }

    /// Makes sure that an attached volume is being served, and returns its worker.
    pub fn revive(&self, turn: &Turn<'_>) -> Result<usize, VolumeError> {
        let Entry { record, worker, fault } = turn.entry().ok_or_else(|| VolumeError::Unknown(turn.name.clone()))?;
        let Some(fault) = fault else { return Ok(worker) };
        if fault.is_final {
            return Err(VolumeError::NotServed(fault.reason));
        }
        let resuming = record.clone();
        match self.workers[worker].run(async move |worker| Ok(worker.resume(resuming).await?.record.clone())) {
            Ok(record) => {
                turn.set(Entry { record, worker, fault: None });
                Ok(worker)
            }
            Err(error) => {
                if Fault::of(&error) != fault {
                    tracing::warn!(volume = %turn.name, %error, "cannot serve an attached volume");
                }
                turn.set(Entry { record, worker, fault: Some(Fault::of(&error)) });
                Err(VolumeError::NotServed(error.to_string()))
            }
        }
    }

    fn with_served<T: Send + 'static>(
        &self,
        turn: &Turn<'_>,
        job: impl AsyncFnOnce(&Served) -> Result<T, VolumeError> + Send + 'static,
    ) -> Result<T, VolumeError> {
        let name = turn.name.clone();
        self.workers[self.revive(turn)?].run(async move |worker| job(&*worker.served(&name)?).await)
    }

    pub fn detach(&self, name: VolumeName, forget: bool) -> Result<(), VolumeError> {
        let turn = self.registry.turn(&name)?;
        let entry = turn.entry();
        let mut outcome = Err(VolumeError::Unknown(name.clone()));
        if let Some(entry) = &entry {
            let (worker, record, name) = (&self.workers[entry.worker], entry.record.clone(), name.clone());
            worker.run(async move |worker| worker.unexport(&record).await)?;
            outcome = worker.run(async move |worker| worker.release(name).await);
            if let Err(error @ VolumeError::State(_)) = outcome {
                // The record is still there, so the volume counts as attached until a detach gets through.
                turn.set(Entry { fault: Some(Fault { is_final: true, ..Fault::of(&error) }), ..entry.clone() });
                return Err(error);
            }
            turn.remove();
        }
        if forget && self.workers[0].run(async move |worker| worker.forget(name).await)? && entry.is_none() {
            return Ok(());
        }
        outcome
    }

    pub fn grow(&self, name: &VolumeName, size: u64) -> Result<Attached, VolumeError> {
        let turn = self.registry.turn(name)?;
        let attached = self.with_served(&turn, async move |served| served.grow(size).await)?;
        if let Some(mut entry) = turn.entry() {
            entry.record.size = attached.size;
            self.node.state.save_volume(&entry.record)?;
            turn.set(entry);
        }
        Ok(attached)
    }

    /// Every acknowledged write has reached the origin, so the cache has no part in this.
    pub fn snapshot(&self, name: &VolumeName, id: String) -> Result<(), VolumeError> {
        self.with_served(&self.registry.turn(name)?, async move |served| Ok(served.origin.snapshot(&id).await?))
    }
}
