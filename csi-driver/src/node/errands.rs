//! Making and deleting the volumes and snapshots that the controller assigns to this node.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use kube::ResourceExt;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::Store as Mirror;
use kube::runtime::watcher;
use larder_crds::Lifecycle;
use serde_json::json;
use tracing::info_span;

use super::Plugin;
use super::making::Errand;
use crate::error::{Error, Result, clipped};
use crate::id::Id;
use crate::records::{NODE_LABEL, Records};
use crate::trace::{following, traced};

const RETRY: Duration = Duration::from_secs(3);
const AT_ONCE: u16 = 16;

/// This node's records as the watch last saw them, and the task that acts on them.
pub fn watch<R: Errand>(plugin: Arc<Plugin>) -> (Mirror<R>, impl Future<Output = ()>) {
    let own = watcher::Config::default().labels(&format!("{NODE_LABEL}={}", plugin.label));
    let controller = Controller::new(Records::<R>::new(&plugin.client).0, own)
        .with_config(controller::Config::default().concurrency(AT_ONCE));
    let mirror = controller.store();
    let task = controller.run(reconcile, |_, _, _| Action::requeue(RETRY), plugin).for_each(|result| async {
        match result {
            Err(controller::Error::ReconcilerFailed(error, record)) => tracing::warn!(id = record.name, "{error}"),
            Err(controller::Error::QueueError(error)) => tracing::warn!("can't watch {}s: {error}", R::kind(&())),
            _ => {}
        }
    });
    (mirror, task)
}

async fn reconcile<R: Errand>(seen: Arc<R>, plugin: Arc<Plugin>) -> Result<Action> {
    let is_errand = |record: &R| matches!(record.state(), Lifecycle::Creating | Lifecycle::Deleting);
    let Some(id) = Id::parse(&seen.name_any()).filter(|_| is_errand(&seen)) else { return Ok(Action::await_change()) };
    let records = Records::<R>::new(&plugin.client);
    // The watch may be behind, and what it saw long done.
    if let Some(record) = records.get(&id).await?.filter(|record| is_errand(record) && record.node() == plugin.label) {
        let is_new = record.state() == Lifecycle::Creating;
        let span = info_span!("errand", otel.name = if is_new { "make" } else { "delete" }, %id, node = plugin.name);
        let result = traced(following(&record, is_new, span), plugin.run_errand(&records, &id, &record)).await;
        if let Err(error) = result {
            report(&records, &id, &record, Some(&error)).await?;
            return Err(error);
        }
    }
    Ok(Action::await_change())
}

pub async fn make_or_delete<R: Errand>(plugin: &Plugin, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
    match record.state() {
        Lifecycle::Creating => create(plugin, records, id, record).await,
        _ => delete(plugin, records, id, record).await,
    }
}

async fn create<R: Errand>(plugin: &Plugin, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
    let made = match record.make(plugin, id).await {
        Ok(made) => Some(made),
        Err(error) if error.is_passing() || record.exists(plugin, id).await => return Err(error),
        Err(error) => {
            tracing::warn!(%id, "giving up on making it: {error}");
            report(records, id, record, Some(&error)).await?;
            None
        }
    };
    let settle = |found: &mut R| {
        if found.uid() == record.uid() && found.state() == Lifecycle::Creating {
            match &made {
                Some(made) => found.complete(made),
                // Another node that has the errand by now may do better.
                None if found.node() == plugin.label => found.set_state(Lifecycle::Failed),
                None => {}
            }
        }
        Ok(())
    };
    match records.update(id, settle).await {
        Ok(settled) if made.is_some() && settled.state() == Lifecycle::Ready => {
            report(records, id, &settled, None).await
        }
        // Another node had the errand meanwhile and it was deleted, so nobody else knows of what was just made.
        Err(Error::NotFound { .. }) if made.is_some() => record.erase(plugin, id).await,
        result => result.map(drop),
    }
}

/// The record goes last, so a crash leaves it to be done again.
async fn delete<R: Errand>(plugin: &Plugin, records: &Records<R>, id: &Id, record: &R) -> Result<()> {
    record.erase(plugin, id).await?;
    tracing::info!(%id, "deleted");
    records.remove(id, record).await
}

async fn report<R: Errand>(records: &Records<R>, id: &Id, record: &R, error: Option<&Error>) -> Result<()> {
    let problem = error.map(|error| clipped(&error.to_string()).to_owned());
    if problem.as_deref() == record.problem() { Ok(()) } else { records.report(id, json!({"problem": problem})).await }
}
