//! What each control request does. These block, and hand the volume's part to its worker.

use std::sync::Arc;
use std::time::Duration;

use larder_control::{Attach, Attached, Tuning, VolumeName, Written};
use larder_origin::Address;

use crate::engine::Core;
use crate::error::VolumeError;
use crate::l2::L2Files;
use crate::registry::{Entry, Fault, Turn};
use crate::volume::{MAX_PARENT_ID, Served};

impl Fault {
    fn of(error: &VolumeError) -> Self {
        Self {
            reason: error.to_string(),
            is_final: error.is_final(),
            is_loss: matches!(error, VolumeError::Lost { .. }),
        }
    }

    pub fn into_error(self) -> VolumeError {
        if self.is_loss { VolumeError::StillLost(self.reason) } else { VolumeError::NotServed(self.reason) }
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
            if record.origin != address.to_string()
                || record.parent_id != attach.parent_id
                || !same_export
                || record.tuning() != attach.tuning
            {
                return Err(VolumeError::Conflict(attach.name));
            }
            return self.with_served(&turn, async |served| Ok(served.attached()));
        }
        self.refuse_nameless_log(&attach.name)?;
        // Opening would take the lease of a volume that is waiting to be served again.
        if let Some(other) =
            self.registry.entries().into_iter().find(|entry| entry.record.origin == address.to_string())
        {
            return Err(VolumeError::OriginInUse(other.record.name));
        }
        let (worker, core, name) = (turn.choose_worker(self.workers.len()), self.clone(), attach.name.clone());
        let policy = self.node.policy();
        let (record, attached) = self.workers[worker].run(async move |worker| {
            let served = worker.attach(attach, address, |identity| core.registry.reserve(&name, identity)).await?;
            Ok((served.record(), served.attached()))
        })?;
        turn.set(Entry { record, worker, fault: None, policy });
        Ok(attached)
    }

    /// Makes sure that an attached volume is being served, and returns its worker.
    pub fn revive(&self, turn: &Turn<'_>) -> Result<usize, VolumeError> {
        let Entry { record, worker, fault, .. } =
            turn.entry().ok_or_else(|| VolumeError::Unknown(turn.name.clone()))?;
        let Some(fault) = fault else { return Ok(worker) };
        if fault.is_final {
            return Err(fault.into_error());
        }
        let (resuming, policy) = (turn.name.clone(), self.node.policy());
        match self.workers[worker].run(async move |worker| Ok(worker.resume(resuming).await?.record())) {
            Ok(record) => {
                turn.set(Entry { record, worker, fault: None, policy });
                Ok(worker)
            }
            Err(error) => {
                if Fault::of(&error) != fault {
                    tracing::warn!(volume = %turn.name, %error, "cannot serve an attached volume");
                }
                turn.set(Entry { record, worker, fault: Some(Fault::of(&error)), policy });
                Err(Fault::of(&error).into_error())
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

    pub fn detach(&self, name: VolumeName, forget: bool, accept_loss: bool) -> Result<(), VolumeError> {
        let turn = self.registry.turn(&name)?;
        let was_attached = turn.entry().is_some();
        let outcome = if was_attached {
            self.detach_attached(&turn, accept_loss)
        } else {
            Err(VolumeError::Unknown(name.clone()))
        };
        if turn.entry().is_some() {
            return outcome;
        }
        if !accept_loss {
            self.refuse_nameless_log(&name)?;
        }
        let found_any = self.workers[0].run(async move |worker| {
            let had_logs = accept_loss && worker.remove_stray_logs(name.clone()).await?;
            Ok((forget && worker.forget(name).await?) || had_logs)
        })?;
        if found_any && !was_attached { Ok(()) } else { outcome }
    }

    fn refuse_nameless_log(&self, name: &VolumeName) -> Result<(), VolumeError> {
        let mut logs = self.node.l2.get().into_iter().flat_map(L2Files::logs_in_use);
        if self.node.state.has_nameless_log(name) || logs.any(|(owner, _)| owner == name.as_str()) {
            let reason = "the volume's record is damaged or missing".to_owned();
            return Err(VolumeError::Lost { reason, is_final: true });
        }
        Ok(())
    }

    fn detach_attached(&self, turn: &Turn<'_>, accept_loss: bool) -> Result<(), VolumeError> {
        let Some(Entry { worker, fault, .. }) = turn.entry() else { return Ok(()) };
        let (worker, [a, b, c]) = (&self.workers[worker], [(); 3].map(|()| turn.name.clone()));
        if fault.is_some()
            && !accept_loss
            && worker.run(async move |worker| Ok(worker.may_be_dirty(&worker.stored(&a).await?).await))?
        {
            self.revive(turn).map_err(|error| match error {
                VolumeError::NotServed(reason) => VolumeError::Stranded(reason),
                other => other,
            })?;
        }
        worker.run(async move |worker| worker.unexport(&b, accept_loss).await)?;
        let outcome = worker.run(async move |worker| worker.release(c, accept_loss).await);
        match (&outcome, turn.entry()) {
            // The record is still there, so the volume counts as attached until a detach gets through.
            (Err(error @ (VolumeError::State(_) | VolumeError::Dirty(_))), Some(entry)) => {
                turn.set(Entry { fault: Some(Fault::of(error)), ..entry })
            }
            _ => turn.remove(),
        }
        outcome
    }

    /// It keeps no other request for the volume waiting.
    pub fn flush(&self, name: VolumeName, wait: Duration) -> Result<(), VolumeError> {
        let worker = self.revive(&self.registry.turn(&name)?)?;
        self.workers[worker].run(async move |worker| worker.flush(&name, wait).await)
    }

    pub fn grow(&self, name: &VolumeName, size: u64) -> Result<Attached, VolumeError> {
        let (turn, name) = (self.registry.turn(name)?, name.clone());
        self.workers[self.revive(&turn)?].run(async move |worker| worker.grow(&*worker.served(&name)?, size).await)
    }

    /// Has a volume served, and follow the present policy and `tuning`, or else the tuning that it has.
    fn retune(&self, turn: &Turn<'_>, tuning: Option<Tuning>) -> Result<(), VolumeError> {
        let (worker, name, policy) = (self.revive(turn)?, turn.name.clone(), self.node.policy());
        let Some(entry) = turn.entry().filter(|entry| tuning.is_some() || !Arc::ptr_eq(&entry.policy, &policy)) else {
            return Ok(());
        };
        let (record, outcome) = self.workers[worker].run(async move |worker| {
            let served = worker.served(&name)?;
            let outcome = worker.tune(&served, tuning).await;
            Ok((served.record(), outcome))
        })?;
        turn.set(Entry { record, policy: if outcome.is_ok() { policy } else { entry.policy }, ..entry });
        outcome
    }

    pub fn follow_policy(&self, turn: &Turn<'_>) -> Result<(), VolumeError> {
        self.retune(turn, None)
    }

    pub fn tune(&self, name: &VolumeName, tuning: Tuning) -> Result<(), VolumeError> {
        let turn = self.registry.turn(name)?;
        self.retune(&turn, Some(tuning))?;
        self.with_served(&turn, async |served| served.leave_write_back().await)
    }

    pub fn written(&self, name: VolumeName, origin: String) -> Result<Option<Written>, VolumeError> {
        let turn = self.registry.turn(&name)?;
        if turn.entry().is_some() {
            return Ok(None);
        }
        self.workers[0].run(async move |worker| worker.written(name, origin).await)
    }

    pub fn snapshot(&self, name: &VolumeName, id: String) -> Result<(), VolumeError> {
        self.with_served(&self.registry.turn(name)?, async move |served| served.snapshot(id).await)
    }
}
