//! Having a node make or delete something, and waiting for it.

use std::time::Duration;

use larder_crds::{Lifecycle, VolumeOrigin};
use tokio::time::{Instant, sleep};

use super::Controller;
use crate::error::{Error, Result};
use crate::id::Id;
use crate::nodes::label_of;
use crate::records::{Record, Records};

/// How long one call waits. The sidecar then calls again, and shows why as an Event.
const PATIENCE: Duration = Duration::from_secs(30);

/// How long a node gets before work that any node can do goes to another.
const TURN: Duration = Duration::from_secs(8);
const FIRST_POLL: Duration = Duration::from_millis(40);
const SLOWEST_POLL: Duration = Duration::from_secs(1);

impl Controller {
    /// Waits for a record in `Creating` to be made. One that its node gave up on is removed, so that the next call
    /// starts afresh and nothing is left if none comes.
    pub(super) async fn made<R: Record>(
        &self,
        records: &Records<R>,
        id: &Id,
        failure: impl Fn(String, String) -> Error,
    ) -> Result<R> {
        match self.wait_while(records, id, Lifecycle::Creating).await? {
            Some(record) if record.state() == Lifecycle::Ready => Ok(record),
            Some(record) if record.state() == Lifecycle::Failed => {
                if record.origin().backed().is_some() {
                    // A backing claim or snapshot may have been begun.
                    self.delete(records, id, |_| Ok(())).await?;
                } else {
                    records.remove(id, &record).await?;
                }
                Err(failure(record.node().into(), record.problem().unwrap_or("see its node plugin's log").into()))
            }
            _ => Err(Error::Busy(id.clone())),
        }
    }

    /// Has a record's data deleted and the record removed, unless `check` objects.
    pub(super) async fn delete<R: Record>(
        &self,
        records: &Records<R>,
        id: &Id,
        check: impl Fn(&mut R) -> Result<()>,
    ) -> Result<()> {
        let condemn = |record: &mut R| check(record).map(|()| record.set_state(Lifecycle::Deleting));
        let record = match records.update(id, condemn).await {
            Err(Error::NotFound { .. }) => return Ok(()),
            result => result?,
        };
        if let Some(home) = record.origin().home()
            && !self.nodes.has_label(home).await?
        {
            // The data went with its node. The record stays, so that the space is freed should the node return.
            tracing::warn!(%id, node = home, "the node that holds the data is gone");
            let unprotect = |record: &mut R| {
                record.unprotect();
                Ok(())
            };
            return records.update(id, unprotect).await.map(drop);
        }
        self.wait_while(records, id, Lifecycle::Deleting).await.map(drop)
    }

    async fn wait_while<R: Record>(&self, records: &Records<R>, id: &Id, state: Lifecycle) -> Result<Option<R>> {
        let start = Instant::now();
        let (mut turn_ends, mut pause) = (start + TURN, FIRST_POLL);
        loop {
            let record = match records.get(id).await? {
                Some(record) if record.state() == state => record,
                settled => return Ok(settled),
            };
            if start.elapsed() > PATIENCE {
                if let Some(problem) = record.origin().backed().and(record.problem()) {
                    return Err(Error::Backing(problem.into()));
                }
                let problem = record.problem().unwrap_or("check that it and its node plugin are running").into();
                return Err(Error::Pending { node: record.node().into(), problem });
            }
            if Instant::now() > turn_ends {
                self.reassign(records, id, &record).await?;
                turn_ends = Instant::now() + TURN;
            }
            sleep(pause).await;
            pause = (pause * 3 / 2).min(SLOWEST_POLL);
        }
    }

    /// The old node may still be at it. That is safe, since the origin does each step once however often it is asked.
    async fn reassign<R: Record>(&self, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
        let node = match self.only_node_for(record).await? {
            Some(node) => node,
            None if self.is_at_work_on_ceph(record).await? => return Ok(()),
            None => self.nodes.pick(Some(record.node())).await?,
        };
        let assign = |found: &mut R| {
            if found.state() == record.state() {
                found.assign(&node);
            }
            Ok(())
        };
        match records.update(id, assign).await {
            Ok(_) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Deleting a large image takes long, and a second node would have to fence the first before it could help.
    async fn is_at_work_on_ceph<R: Record>(&self, record: &R) -> Result<bool> {
        let is_untroubled = matches!(record.origin(), VolumeOrigin::Rbd(_)) && record.problem().is_none();
        Ok(is_untroubled && self.nodes.able().await?.iter().any(|label| label == record.node()))
    }

    /// The node that has the record's directory, or that has attached the volume to be cut. `None` if any will do.
    pub(super) async fn only_node_for<R: Record>(&self, record: &R) -> Result<Option<String>> {
        if let Some(home) = record.origin().home() {
            return Ok(Some(home.into()));
        }
        let source = record.cut_from().filter(|_| record.state() == Lifecycle::Creating).and_then(Id::parse);
        let Some(source) = source else { return Ok(None) };
        match self.volumes.get(&source).await?.and_then(|volume| volume.spec.owner) {
            Some(owner) if !self.nodes.has_lost(&owner).await? => Ok(Some(label_of(&owner.node))),
            _ => Ok(None),
        }
    }
}
