//! Watches that keep only what the operator needs of each object, and wake it only when that changes.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{Config, Event, watcher};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tracing::warn;

/// By name, each object's summary and when that last changed. `None` until the first list is complete.
type Entries<T> = Option<BTreeMap<String, (T, Instant)>>;

/// The watches of one term as leader. Dropping it ends them.
#[derive(Default)]
pub struct Watches {
    tasks: JoinSet<()>,
    pub changed: Arc<Notify>,
}

pub struct Mirror<T>(watch::Receiver<Entries<T>>);

impl Watches {
    /// Mirrors the objects for which `summary` gives something.
    pub fn mirror<K, T>(&mut self, api: Api<K>, config: Config, summary: fn(K) -> Option<T>) -> Mirror<T>
    where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: PartialEq + Send + Sync + 'static,
    {
        let (entries, mirror) = watch::channel(None);
        let changed = self.changed.clone();
        self.tasks.spawn(async move {
            let resource = api.resource_url().to_owned();
            let mut events = std::pin::pin!(watcher(api, config).default_backoff());
            let mut listed = BTreeMap::new();
            while let Some(event) = events.next().await {
                match event {
                    Ok(event) => {
                        if entries.send_if_modified(|entries| absorb(entries, &mut listed, event, summary)) {
                            changed.notify_one();
                        }
                    }
                    Err(error) => warn!(resource, %error, "cannot watch"),
                }
            }
        });
        Mirror(mirror)
    }
}

/// Applies an event, and says whether anything changed. A list takes effect only once it is whole.
fn absorb<K: Resource, T: PartialEq>(
    entries: &mut Entries<T>,
    listed: &mut BTreeMap<String, T>,
    event: Event<K>,
    summary: fn(K) -> Option<T>,
) -> bool {
    match event {
        Event::Init => listed.clear(),
        Event::InitApply(object) => {
            let name = object.name_any();
            listed.extend(summary(object).map(|summary| (name, summary)));
        }
        Event::InitDone => {
            entries.get_or_insert_default().retain(|name, _| listed.contains_key(name));
            for (name, summary) in std::mem::take(listed) {
                set(entries, name, Some(summary));
            }
            return true;
        }
        Event::Apply(object) => return set(entries, object.name_any(), summary(object)),
        Event::Delete(object) => return set(entries, object.name_any(), None),
    }
    false
}

fn set<T: PartialEq>(entries: &mut Entries<T>, name: String, summary: Option<T>) -> bool {
    let entries = entries.get_or_insert_default();
    let differs = entries.get(&name).map(|(old, _)| old) != summary.as_ref();
    match summary {
        Some(summary) if differs => drop(entries.insert(name, (summary, Instant::now()))),
        Some(_) => {}
        None => drop(entries.remove(&name)),
    }
    differs
}

impl<T: Clone> Mirror<T> {
    /// Every summary by name, once the first list is complete.
    pub fn read(&self) -> Option<BTreeMap<String, T>> {
        self.read_with(|summary, _| summary)
    }

    /// Like [`Self::read`], also telling for how long each summary has been as it is.
    pub fn read_with<U>(&self, map: impl Fn(T, Duration) -> U) -> Option<BTreeMap<String, U>> {
        let entries = self.0.borrow();
        let all = entries.as_ref()?.iter();
        Some(all.map(|(name, (summary, since))| (name.clone(), map(summary.clone(), since.elapsed()))).collect())
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::ConfigMap;
    use serde_json::{from_value, json};

    use super::*;

    fn object(name: &str, version: &str) -> ConfigMap {
        from_value(json!({"metadata": {"name": name, "uid": name, "resourceVersion": version}})).unwrap()
    }

    #[test]
    fn only_whole_lists_and_real_changes_are_seen() {
        let (mut entries, mut listed) = (None, BTreeMap::new());
        let mut feed = |event| {
            let changed = absorb(&mut entries, &mut listed, event, |object: ConfigMap| object.metadata.uid);
            (changed, entries.as_ref().map(|entries| entries.keys().cloned().collect::<String>()))
        };
        assert_eq!(feed(Event::InitApply(object("a", "1"))), (false, None));
        assert_eq!(feed(Event::InitDone), (true, Some("a".into())));
        assert_eq!(feed(Event::Apply(object("a", "2"))), (false, Some("a".into())));
        feed(Event::Init);
        assert_eq!(feed(Event::InitApply(object("b", "3"))), (false, Some("a".into())));
        assert_eq!(feed(Event::InitDone), (true, Some("b".into())));
        assert_eq!(feed(Event::Delete(object("b", "4"))), (true, Some(String::new())));
    }
}
