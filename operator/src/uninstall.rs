//! What `helm uninstall` runs first. It can be repeated after a crash at any step.

use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{DeleteParams, ListParams};
use kube::{Api, Client, ResourceExt};
use larder_crds::names::{NODE_LABEL_PREFIX, PARENT_LABEL_PREFIX, POLICY_FINALIZER};
use tokio::time::sleep;
use tracing::info;

use crate::writer::Writer;
use crate::{ANCHOR, Error};

const ROUNDS: usize = 10;
const PAUSE: Duration = Duration::from_secs(1);

pub async fn run(client: Client, namespace: &str) -> Result<(), Error> {
    let writer = Writer::new(client.clone(), namespace);
    writer.refuse_if_staged(None).await?;
    // The operator rests from here on, and the garbage collector takes what it made.
    let anchors = Api::<ConfigMap>::namespaced(client, namespace);
    unless_stale(anchors.delete(ANCHOR, &DeleteParams::background()).await.map(drop).map_err(Error::from))?;
    // The operator may be in the middle of a pass, so go on until a round finds nothing.
    for _ in 0..ROUNDS {
        sleep(PAUSE).await;
        if !remove_marks(&writer).await? {
            info!("Larder is off the nodes; policies, volumes and their data stay");
            return Ok(());
        }
    }
    Err(Error::Timeout)
}

/// Removes the finalizers, statuses and node labels that nobody would be left to keep true. Says whether there were any.
async fn remove_marks(writer: &Writer) -> Result<bool, Error> {
    let mut found = false;
    for policy in writer.policies.list(&ListParams::default()).await? {
        if policy.finalizers().iter().any(|finalizer| finalizer == POLICY_FINALIZER) {
            found = true;
            unless_stale(writer.set_finalizer(&policy, false).await)?;
        } else if policy.status.is_some() {
            found = true;
            unless_stale(writer.set_status(&policy, None).await)?;
        }
    }
    for node in writer.nodes.list(&ListParams::default()).await? {
        let is_ours = |key: &&String| key.starts_with(NODE_LABEL_PREFIX) || key.starts_with(PARENT_LABEL_PREFIX);
        for key in node.labels().keys().filter(is_ours) {
            found = true;
            unless_stale(writer.set_label(&node.name_any(), key, None).await)?;
        }
    }
    Ok(found)
}

fn unless_stale(outcome: Result<(), Error>) -> Result<(), Error> {
    outcome.or_else(|error| if error.is_stale() { Ok(()) } else { Err(error) })
}
