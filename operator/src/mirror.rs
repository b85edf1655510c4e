//! Watches that keep only what the operator needs of each object, and wake it only when that changes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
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

/// By summary, how many objects have it. `None` until the first list is complete.
type Counts<T> = Option<BTreeMap<T, usize>>;

/// The watches of one term as leader. Dropping it ends them.
#[derive(Default)]
pub struct Watches {
    tasks: JoinSet<()>,
    pub changed: Arc<Notify>,
}

#[derive(Clone)]
pub struct Mirror<T>(watch::Receiver<Entries<T>>);

impl Watches {
    /// Mirrors the objects for which `summary` gives something, by their names.
    pub fn mirror<K, T>(&mut self, api: Api<K>, config: Config, summary: fn(K) -> Option<T>) -> Mirror<T>
    where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: PartialEq + Send + Sync + 'static,
    {
        self.mirror_by(K::name_any, api, config, summary)
    }

    /// The same, for objects that their names don't tell apart.
    pub fn mirror_by<K, T>(
        &mut self,
        key: fn(&K) -> String,
        api: Api<K>,
        config: Config,
        summary: fn(K) -> Option<T>,
    ) -> Mirror<T>
    where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: PartialEq + Send + Sync + 'static,
    {
        let mut listed = BTreeMap::new();
        Mirror(self.follow(api, config, None, move |entries, event| absorb(entries, &mut listed, event, key, summary)))
    }

    /// Counts the objects for which `summary` gives something.
    pub fn census<K, T>(&mut self, api: Api<K>, summary: fn(K) -> Option<T>) -> Census<T>
    where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: Clone + Ord + Send + Sync + 'static,
    {
        let (mut entries, mut listed) = (None, BTreeMap::new());
        let apply = move |counts: &mut _, event| count(counts, &mut entries, &mut listed, event, summary);
        Census(self.follow(api, Config::default(), None, apply))
    }

    /// Has `apply` bring `state` up to date with each event, and say whether that changed it.
    fn follow<K, S>(
        &mut self,
        api: Api<K>,
        config: Config,
        state: S,
        mut apply: impl FnMut(&mut S, Event<K>) -> bool + Send + 'static,
    ) -> watch::Receiver<S>
    where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        S: Send + Sync + 'static,
    {
        let (state, reader) = watch::channel(state);
        let changed = self.changed.clone();
        self.tasks.spawn(async move {
            let resource = api.resource_url().to_owned();
            let mut events = std::pin::pin!(watcher(api, config).default_backoff());
            while let Some(event) = events.next().await {
                match event {
                    Ok(event) => {
                        if state.send_if_modified(|state| apply(state, event)) {
                            changed.notify_one();
                        }
                    }
                    Err(error) => warn!(resource, %error, "cannot watch"),
                }
            }
        });
        reader
    }
}

/// Applies an event, and says whether anything changed. A list takes effect only once it is whole.
fn absorb<K, T: PartialEq>(
    entries: &mut Entries<T>,
    listed: &mut BTreeMap<String, T>,
    event: Event<K>,
    key: fn(&K) -> String,
    summary: fn(K) -> Option<T>,
) -> bool {
    match event {
        Event::Init => listed.clear(),
        Event::InitApply(object) => {
            let name = key(&object);
            listed.extend(summary(object).map(|summary| (name, summary)));
        }
        Event::InitDone => {
            entries.get_or_insert_default().retain(|name, _| listed.contains_key(name));
            for (name, summary) in std::mem::take(listed) {
                set(entries, name, Some(summary));
            }
            return true;
        }
        Event::Apply(object) => return set(entries, key(&object), summary(object)),
        Event::Delete(object) => return set(entries, key(&object), None),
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

/// How many objects have each summary. Neither reading it nor one object's change costs anything for the others.
pub struct Census<T>(watch::Receiver<Counts<T>>);

impl<T: Clone> Census<T> {
    pub fn read(&self) -> Counts<T> {
        self.0.borrow().clone()
    }
}

/// Like [`absorb`], also keeping `counts` true to `entries`.
fn count<K: Resource, T: Clone + Ord>(
    counts: &mut Counts<T>,
    entries: &mut Entries<T>,
    listed: &mut BTreeMap<String, T>,
    event: Event<K>,
    summary: fn(K) -> Option<T>,
) -> bool {
    let name = match &event {
        Event::Apply(object) | Event::Delete(object) => Some(object.name_any()),
        _ => None,
    };
    let of_object = |entries: &Entries<T>| Some(entries.as_ref()?.get(name.as_ref()?)?.0.clone());
    let old = of_object(entries);
    if !absorb(entries, listed, event, K::name_any, summary) {
        return false;
    }
    let counts = counts.get_or_insert_default();
    if name.is_none() {
        counts.clear();
        entries.iter().flatten().for_each(|(_, (summary, _))| *counts.entry(summary.clone()).or_default() += 1);
    }
    if let Some(Entry::Occupied(mut left)) = old.map(|old| counts.entry(old)) {
        *left.get_mut() -= 1;
        if *left.get() == 0 {
            left.remove();
        }
    }
    if let Some(new) = of_object(entries) {
        *counts.entry(new).or_default() += 1;
    }
    true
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
            let changed =
                absorb(&mut entries, &mut listed, event, ConfigMap::name_any, |object: ConfigMap| object.metadata.uid);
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

    #[test]
    fn a_census_follows_each_change_and_starts_over_with_a_whole_list() {
        let (mut counts, mut entries, mut listed) = (None, None, BTreeMap::new());
        let mut feed = |event| {
            let version = |object: ConfigMap| object.metadata.resource_version.filter(|version| version != "none");
            count(&mut counts, &mut entries, &mut listed, event, version);
            json!(counts)
        };
        assert_eq!(feed(Event::InitApply(object("a", "x"))), json!(null));
        assert_eq!(feed(Event::InitDone), json!({"x": 1}));
        for _ in 0..2 {
            assert_eq!(feed(Event::Apply(object("b", "x"))), json!({"x": 2}));
        }
        assert_eq!(feed(Event::Apply(object("a", "y"))), json!({"x": 1, "y": 1}));
        assert_eq!(feed(Event::Apply(object("b", "none"))), json!({"y": 1}));
        assert_eq!(feed(Event::Delete(object("b", "y"))), json!({"y": 1}));
        feed(Event::Init);
        assert_eq!(feed(Event::InitApply(object("c", "z"))), json!({"y": 1}));
        assert_eq!(feed(Event::InitDone), json!({"z": 1}));
        assert_eq!(feed(Event::Delete(object("c", "z"))), json!({}));
    }
}
