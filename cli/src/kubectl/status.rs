//! `status`: what the API server knows. It asks no engine, so it works when they do not.

use clap::Args;
use kube::ResourceExt;
use larder_crds::names::{UNCACHED_POOL, WARMUP_LABEL};
use larder_crds::{CachePolicy, CachedVolume, VolumeStatistics};
use serde::Serialize;

use super::cluster::{Cluster, VolumeRef, list, title};
use crate::text::{Page, percent, size};

#[derive(Args)]
pub struct StatusArgs {
    /// Show only this claim, or cachedvolume/NAME
    claim: Option<VolumeRef>,
}

#[derive(Serialize)]
struct Status {
    policies: Vec<Policy>,
    volumes: Vec<Volume>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    pub name: String,
    ready_nodes: i32,
    desired_nodes: i32,
    volumes: i32,
    l1_size: String,
    l2_size: String,
    pub problem: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Volume {
    #[serde(skip)]
    title: String,
    namespace: Option<String>,
    claim: Option<String>,
    volume: String,
    node: Option<String>,
    policy: Option<String>,
    mode: Option<String>,
    may_be_dirty: bool,
    statistics: VolumeStatistics,
    problem: Option<String>,
}

impl From<&CachePolicy> for Policy {
    fn from(policy: &CachePolicy) -> Self {
        let status = policy.status.clone().unwrap_or_default();
        let is_amiss = |kind: &str, status: &str| kind != "InUse" && status != "True";
        let amiss = status.conditions.iter().find(|it| is_amiss(&it.type_, &it.status));
        let unseen = || status.conditions.is_empty().then(|| "the operator has not seen it yet".to_owned());
        Self {
            name: policy.name_any(),
            ready_nodes: status.ready_nodes,
            desired_nodes: status.desired_nodes,
            volumes: status.volumes,
            l1_size: policy.spec.l1.size.to_string(),
            l2_size: policy.spec.l2.size.to_string(),
            problem: amiss.map(|condition| condition.message.clone()).or_else(unseen),
        }
    }
}

impl From<CachedVolume> for Volume {
    fn from(record: CachedVolume) -> Self {
        let (title, volume, may_be_dirty) = (title(&record), record.name_any(), record.spec.may_be_dirty());
        let (namespace, claim) = record.spec.claim.map(|claim| (claim.namespace, claim.name)).unzip();
        let (node, policy) = record.spec.owner.map(|owner| (owner.node, owner.pool)).unzip();
        let status = record.status.unwrap_or_default();
        let (mode, statistics, problem) = (status.mode, status.statistics.unwrap_or_default(), status.problem);
        Self { title, namespace, claim, volume, node, policy, mode, may_be_dirty, statistics, problem }
    }
}

impl Status {
    fn render(&self, page: Page, with_namespace: bool) -> String {
        let policy = |it: &Policy| {
            let nodes = format!("{}/{}", it.ready_nodes, it.desired_nodes);
            vec![it.name.clone(), nodes, it.volumes.to_string(), it.l1_size.clone(), it.l2_size.clone()]
        };
        let skipped = usize::from(!with_namespace);
        let volume = |it: &Volume| {
            let cell = |text: &Option<String>| text.clone().unwrap_or("-".to_owned());
            let hits = it.statistics.hit_percent.filter(|_| it.policy.as_deref() != Some(UNCACHED_POOL));
            let hits = percent(hits.map(|hits| f64::from(hits) / 100.0));
            let dirty = if it.may_be_dirty { size(it.statistics.dirty_bytes.unsigned_abs()) } else { "-".to_owned() };
            let name = it.claim.clone().unwrap_or(it.volume.clone());
            [cell(&it.namespace), name, cell(&it.node), cell(&it.policy), cell(&it.mode), hits, dirty][skipped..]
                .to_vec()
        };
        let policies = match self.policies.is_empty() {
            true => page.paragraph("", "There is no CachePolicy, so nothing is cached."),
            false => page.table(&["POLICY", "NODES", "VOLUMES", "L1", "L2"], self.policies.iter().map(policy)),
        };
        let volumes = match self.volumes.is_empty() {
            true if with_namespace => page.paragraph("", "No claim has a volume of Larder's."),
            true => page.paragraph("", "No claim of this namespace has a volume of Larder's. -A shows all."),
            false => page.table(
                &["NAMESPACE", "CLAIM", "NODE", "POLICY", "MODE", "HITS", "DIRTY"][skipped..],
                self.volumes.iter().map(volume),
            ),
        };
        let of_policies = self.policies.iter().map(|it| (format!("Policy {}", it.name), &it.problem));
        let problems = of_policies.chain(self.volumes.iter().map(|it| (it.title.clone(), &it.problem)));
        let problems = problems
            .filter_map(|(subject, problem)| Some(page.paragraph("! ", &format!("{subject}: {}", problem.as_ref()?))));
        [policies, volumes].into_iter().chain(problems).collect::<Vec<_>>().join("\n")
    }
}

pub async fn run(cluster: &Cluster, args: StatusArgs) -> anyhow::Result<()> {
    let policies = list(cluster.api::<CachePolicy>(), "").await?.iter().map(Policy::from).collect();
    let mut volumes: Vec<Volume> = match &args.claim {
        Some(claim) => vec![cluster.volume(claim).await?.into()],
        None => list(cluster.api::<CachedVolume>(), &format!("!{WARMUP_LABEL}"))
            .await?
            .into_iter()
            .map(Volume::from)
            .collect(),
    };
    volumes.retain(|volume| args.claim.is_some() || cluster.shows(volume.namespace.as_deref()));
    volumes.sort_by(|a, b| a.title.cmp(&b.title));
    cluster
        .options
        .show(&Status { policies, volumes }, |status, page| status.render(page, cluster.options.all_namespaces))
}
