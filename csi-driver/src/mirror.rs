//! Watches that keep only the objects which need something, so that looking at them costs nothing for the rest.

use std::fmt::Debug;
use std::future::ready;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use kube::runtime::WatchStreamExt;
use kube::runtime::reflector::{self, Store as Mirror};
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;

pub trait Watched: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}

impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

/// What happens to every object of a kind. It never ends.
pub fn changes<K: Watched>(client: &Client) -> impl Stream<Item = Event<K>> + use<K> {
    let events = watcher(Api::all(client.clone()), watcher::Config::default()).default_backoff();
    let warn = |error: &watcher::Error| tracing::warn!("can't watch {}s: {error}", K::kind(&()));
    let slim = events.modify(|object: &mut K| object.meta_mut().managed_fields = None);
    slim.filter_map(move |event| ready(event.inspect_err(warn).ok()))
}

/// The objects of a kind that `keep` accepts, which may also trim them, and the task that keeps them current.
pub fn mirror<K: Watched>(
    client: &Client,
    keep: impl Fn(&mut K) -> bool + Send + 'static,
) -> (Mirror<K>, BoxFuture<'static, ()>) {
    let (mirror, mut writer) = reflector::store();
    let task = changes(client).for_each(move |mut event| {
        let is_kept = match &mut event {
            Event::Apply(object) | Event::InitApply(object) => keep(object),
            _ => true,
        };
        match event {
            Event::InitApply(_) if !is_kept => {}
            Event::Apply(object) if !is_kept => writer.apply_watcher_event(&Event::Delete(object)),
            event => writer.apply_watcher_event(&event),
        }
        ready(())
    });
    (mirror, Box::pin(task))
}
