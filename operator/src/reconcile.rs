//! The leader's loop: look, plan, write, wait.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{ConfigMap, PodTemplateSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::jiff::Timestamp;
use kube::runtime::watcher::Config;
use kube::{Api, Client, Resource, ResourceExt};
use larder_crds::{CachePolicy, CacheWarmup};
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use crate::mirror::{Census, Mirror, Watches};
use crate::plan::{Change, Memory, Step, Written, plan};
use crate::settings::Settings;
use crate::usage::{Staged, Usage};
use crate::view::{NodeView, PodState, PodView, View, template_of};
use crate::workloads::{SELECTOR, engine_set_name};
use crate::writer::Writer;
use crate::{ANCHOR, Error, warmups};

/// Some steps fall due with time alone.
const TICK: Duration = Duration::from_secs(2);
/// Gathers a burst of changes into one pass, and lets the watches bring back the last pass's writes.
const PAUSE: Duration = Duration::from_millis(200);
const WRITE_TIME: Duration = Duration::from_secs(30);
/// How long a change that failed is left alone.
const BACKOFF: Duration = Duration::from_secs(10);

pub async fn run(client: Client, namespace: &str, settings: &Settings) -> Infallible {
    let writer = Writer::new(client.clone(), namespace);
    let mut watches = Watches::default();
    let mirrors = Mirrors::start(&mut watches, &writer, client.clone(), namespace);
    let by_uid = |warmup: &CacheWarmup| warmup.uid().unwrap_or_default();
    let warmups = watches.mirror_by(by_uid, Api::all(client.clone()), Config::default(), Some);
    let (policies, nodes) = (mirrors.policies.clone(), mirrors.nodes.clone());
    tokio::select! {
        never = keep_pools(&watches, mirrors, &writer, settings) => never,
        never = warmups::run(&client, &warmups, &policies, &nodes) => never,
    }
}

async fn keep_pools(watches: &Watches, mirrors: Mirrors, writer: &Writer, settings: &Settings) -> Infallible {
    let mut state = State::default();
    loop {
        if let Some(mut view) = mirrors.view() {
            state.catch_up(&mut view);
            for step in plan(&view, &state.memory, settings, Timestamp::now()) {
                state.take(writer, step).await;
            }
        }
        _ = timeout(TICK, watches.changed.notified()).await;
        sleep(PAUSE).await;
    }
}

struct Mirrors {
    anchor: Mirror<OwnerReference>,
    policies: Mirror<CachePolicy>,
    nodes: Mirror<NodeView>,
    volumes: Census<Staged>,
    daemon_sets: Mirror<DaemonSet>,
    pods: Mirror<PodView>,
    revisions: Mirror<PodTemplateSpec>,
}

impl Mirrors {
    fn start(watches: &mut Watches, apis: &Writer, client: Client, namespace: &str) -> Self {
        let (all, ours) = (Config::default, || Config::default().labels(SELECTOR));
        let anchor = all().fields(&format!("metadata.name={ANCHOR}"));
        let anchors = Api::<ConfigMap>::namespaced(client.clone(), namespace);
        Self {
            anchor: watches
                .mirror(anchors, anchor, |map| map.owner_ref(&()).filter(|_| map.meta().deletion_timestamp.is_none())),
            policies: watches.mirror(apis.policies.clone(), all(), Some),
            nodes: watches.mirror(apis.nodes.clone(), all(), |node| Some(NodeView::of(node))),
            volumes: watches.census(apis.volumes.clone(), Staged::of),
            // Not by label, since a label can be taken off.
            daemon_sets: watches.mirror(apis.daemon_sets.clone(), all(), Some),
            pods: watches.mirror(apis.pods.clone(), ours(), PodView::of),
            revisions: watches.mirror(Api::namespaced(client, namespace), ours(), template_of),
        }
    }

    /// Nothing until every kind has been listed: no volumes seen must never pass for no volumes.
    fn view(&self) -> Option<View> {
        let nodes = self.nodes.read()?;
        Some(View {
            anchor: self.anchor.read()?.remove(ANCHOR)?,
            policies: self.policies.read()?,
            usage: Usage::count(&self.volumes.read()?, &nodes),
            nodes,
            daemon_sets: self.daemon_sets.read()?,
            pods: self.pods.read_with(|pod, unchanged_for| PodView { unchanged_for, ..pod })?,
            revisions: self.revisions.read()?,
        })
    }
}

#[derive(Default)]
struct State {
    memory: Memory,
    /// The UIDs of pods whose deletion the watch may not have reported yet.
    deleted: BTreeSet<String>,
    /// By a change's description, when it failed.
    failed: BTreeMap<String, Instant>,
}

impl State {
    fn catch_up(&mut self, view: &mut View) {
        self.failed.retain(|_, when| when.elapsed() < BACKOFF);
        self.deleted.retain(|uid| view.pods.values().any(|pod| pod.uid == *uid));
        for pod in view.pods.values_mut().filter(|pod| self.deleted.contains(&pod.uid)) {
            pod.state = PodState::Terminating;
        }
    }

    async fn take(&mut self, writer: &Writer, Step { change, notice }: Step) {
        let what = describe(&change);
        if self.failed.contains_key(&what) {
            return;
        }
        match timeout(WRITE_TIME, writer.make(&change)).await.unwrap_or(Err(Error::Timeout)) {
            Ok(written) => self.remember(change, written),
            Err(error) if error.is_stale() => return debug!(%error, "overtaken: {what}"),
            Err(error) => {
                warn!(%error, "cannot {what}");
                if let Change::WriteDaemonSet { desired, .. } = change {
                    self.memory.note(desired.name_any(), Err(error.to_string()));
                }
                self.failed.insert(what, Instant::now());
                return;
            }
        }
        info!("{what}");
        if let Some(notice) = notice
            && let Err(error) = timeout(WRITE_TIME, writer.publish(notice)).await.unwrap_or(Err(Error::Timeout))
        {
            warn!(%error, "cannot publish an Event");
        }
    }

    fn remember(&mut self, made: Change, written: Option<Written>) {
        match (made, written) {
            (_, Some(written)) => self.memory.note(written.desired.name_any(), Ok(written)),
            (Change::DeletePod { uid, .. }, _) => drop(self.deleted.insert(uid)),
            (Change::Release { pool, .. }, _) => self.memory.forget(&engine_set_name(&pool)),
            _ => {}
        }
    }
}

fn describe(change: &Change) -> String {
    match change {
        Change::WriteDaemonSet { desired, .. } => format!("write the DaemonSet {}", desired.name_any()),
        Change::LabelNode { node, pool, value } => {
            format!("mark the pool {pool} as {} on {node}", value.unwrap_or("gone"))
        }
        Change::CreatePod(pod) => format!("create the pod {}", pod.name_any()),
        Change::DeletePod { name, .. } => format!("delete the pod {name}"),
        Change::ResizePod { name, memory, .. } => format!("give the pod {name} {}Mi of memory", memory >> 20),
        Change::EditPod { name, .. } => format!("give the pod {name} its edited policy"),
        Change::AddFinalizer(policy) => format!("add the finalizer to {}", policy.name_any()),
        Change::WriteStatus(policy, _) => format!("write the status of {}", policy.name_any()),
        Change::Release { pool, .. } => format!("release the pool {pool}"),
    }
}
