//! What goes wrong with the objects behind a volume is told to its claim, whose user can't see them.

use std::collections::hash_map::{Entry, HashMap};
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use k8s_openapi::api::core::v1::{Event, PersistentVolumeClaim as Claim};
use kube::api::ListParams;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};
use tokio::time::Instant;

use super::Backed;
use crate::error::Result;
use crate::events::Warning;
use crate::holder::Key;
use crate::id::Id;
use crate::records::ask;

/// A trouble that goes on is told again this often. The API server keeps an Event for an hour.
const REPEAT_AFTER: Duration = Duration::from_secs(600);

/// Whether a sidecar's message is of a driver's refusal, after which nothing is under way and nothing will change.
pub fn is_final(message: &str) -> bool {
    let code = message.split_once("rpc error: code = ").and_then(|(_, rest)| rest.split(' ').next());
    matches!(code, Some("InvalidArgument" | "OutOfRange" | "ResourceExhausted" | "Unimplemented"))
        || message.contains("does not support block volume")
}

impl Backed {
    fn own_events(&self) -> Api<Event> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub(super) async fn last_warning(&self, claim: &Claim) -> Result<Option<String>> {
        let selector = format!("type=Warning,involvedObject.uid={}", claim.uid().unwrap_or_default());
        let events = ask(self.own_events().list(&ListParams::default().fields(&selector))).await?;
        Ok(events.into_iter().max_by_key(|event| event.last_timestamp.clone()).and_then(|event| event.message))
    }

    pub(super) async fn pass_on_troubles(&self) {
        let warnings = watcher(self.own_events(), watcher::Config::default().fields("type=Warning"));
        let (mut warnings, mut told) = (pin!(warnings.default_backoff()), HashMap::<_, Instant>::new());
        while let Some(warning) = warnings.next().await {
            match warning {
                // Those that a list finds may be long over. One that is not is soon counted again.
                Ok(watcher::Event::Apply(event)) => {
                    told.retain(|_, at| at.elapsed() < REPEAT_AFTER);
                    if let Entry::Vacant(untold) = told.entry(event.uid()) {
                        match self.pass_on(&event).await {
                            Ok(()) => _ = untold.insert(Instant::now()),
                            Err(error) => tracing::warn!("an Event was not passed on: {error}"),
                        }
                    }
                }
                Ok(_) => {}
                Err(error) => tracing::warn!("can't watch Events: {error}"),
            }
        }
    }

    async fn pass_on(&self, event: &Event) -> Result<()> {
        let [kind, name] =
            [&event.involved_object.kind, &event.involved_object.name].map(|it| it.as_deref().unwrap_or(""));
        let id = match (kind, Id::parse(name)) {
            ("PersistentVolumeClaim", id) => id,
            ("Pod", _) => name.parse::<Key>().ok().map(|key| key.id),
            ("VolumeSnapshot", Some(id)) => self.snapshots.get(&id).await?.and_then(|it| Id::parse(&it.spec.volume)),
            _ => None,
        };
        let Some(id) = id else { return Ok(()) };
        if let Some(volume) = self.volumes.get(&id).await?.filter(|volume| volume.spec.origin.backed().is_some()) {
            let [reason, message] = [&event.reason, &event.message].map(|it| it.as_deref().unwrap_or(""));
            let (object, message) = (format!("{kind} {}/{name}", self.namespace), format!("{reason}: {message}"));
            self.events.warn(volume.spec.claim.as_ref(), &Warning::BackingTrouble { object, message }).await;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_out_is_not_taken_for_a_refusal() {
        let says =
            |code: &str| format!("failed: rpc error: code = {code} desc = rpc error: code = InvalidArgument desc");
        assert!(is_final(&says("InvalidArgument")) && is_final(&says("ResourceExhausted")));
        assert!(!is_final(&says("DeadlineExceeded")) && !is_final(&says("Unavailable")) && !is_final("not ready"));
    }
}
