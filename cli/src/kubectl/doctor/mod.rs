//! `doctor`: gathers what there is to see, and shows what [`checks`] makes of it.

mod checks;

use std::collections::HashMap;

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::{Node, Pod};
use k8s_openapi::api::storage::v1::{CSINode, StorageClass};
use kube::Api;
use larder_control::Stats;
use larder_crds::names::SNAPSHOT_GROUP;
use larder_crds::pods::{ENGINE, SELECTOR};
use larder_crds::{CachePolicy, CachedVolume};
use larder_telemetry::STATS_PATH;
use serde::Serialize;

use super::cluster::{Cluster, list};
use super::engines::{AT_ONCE, Engine};
use crate::text::Page;

#[derive(Default)]
struct Seen {
    /// Larder's own, and its pods there.
    namespace: String,
    pods: Vec<Pod>,
    nodes: Vec<Node>,
    registrations: Vec<CSINode>,
    classes: Vec<StorageClass>,
    has_snapshots: bool,
    policies: Vec<CachePolicy>,
    volumes: Vec<CachedVolume>,
    /// What each engine that is ready and has a port said, by its pod's name.
    answers: HashMap<String, anyhow::Result<Stats>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// Volumes work, though less well or less safely than they could.
    Warning,
    Failure,
}

#[derive(Debug, Serialize)]
struct Finding {
    subject: String,
    level: Level,
    message: String,
    /// Absent if the message has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

#[derive(Serialize)]
struct Report {
    findings: Vec<Finding>,
}

impl Seen {
    async fn gather(cluster: &Cluster) -> anyhow::Result<Self> {
        let namespace = cluster.larder_namespace().await?;
        let api = Api::<Pod>::namespaced(cluster.client.clone(), &namespace);
        let (pods, nodes, registrations, classes, policies, volumes, groups) = tokio::try_join!(
            list(api.clone(), SELECTOR),
            list(cluster.api(), ""),
            list(cluster.api(), ""),
            list(cluster.api(), ""),
            list(cluster.api(), ""),
            list(cluster.api(), ""),
            cluster.client.list_api_groups(),
        )?;
        let has_snapshots = groups.groups.iter().any(|group| group.name == SNAPSHOT_GROUP);
        let has_port = |pod: &Pod| pod.spec.iter().flat_map(|spec| &spec.containers).any(|it| it.ports.is_some());
        let engines = pods.iter().filter(|pod| checks::is_a(pod, ENGINE) && checks::is_ready(pod) && has_port(pod));
        let ask = async |engine: Engine| (engine.pod.clone(), engine.get(STATS_PATH).await);
        let answers =
            stream::iter(engines.map(|pod| Engine::of(&api, pod))).map(ask).buffer_unordered(AT_ONCE).collect().await;
        Ok(Self { namespace, pods, nodes, registrations, classes, has_snapshots, policies, volumes, answers })
    }
}

impl Report {
    fn count(&self, level: Level) -> usize {
        self.findings.iter().filter(|finding| finding.level == level).count()
    }

    fn render(&self, page: Page) -> String {
        let mut text = String::new();
        for findings in self.findings.chunk_by(|a, b| a.subject == b.subject) {
            text += &page.paragraph("", &findings[0].subject);
            for Finding { level, message, fix, .. } in findings {
                let lead = match level {
                    Level::Ok => "  ok    ",
                    Level::Warning => "  WARN  ",
                    Level::Failure => "  FAIL  ",
                };
                text += &page.paragraph(lead, message);
                text.extend(fix.iter().map(|fix| page.paragraph("        Fix: ", fix)));
            }
        }
        text + &format!("\nFailures: {}. Warnings: {}.\n", self.count(Level::Failure), self.count(Level::Warning))
    }
}

pub async fn run(cluster: &Cluster) -> anyhow::Result<()> {
    let report = Report { findings: checks::all(&Seen::gather(cluster).await?) };
    cluster.options.show(&report, Report::render)?;
    anyhow::ensure!(report.count(Level::Failure) == 0, "not all is well");
    Ok(())
}
