//! The commands that are about one claim, or one pool.

use clap::Args;
use kube::ResourceExt;
use larder_control::{Curves, Explanation, VolumeName};
use larder_crds::names::HOST_ROOT;
use larder_telemetry::CURVES_PATH;
use serde::Serialize;

use super::cluster::{Cluster, VolumeRef, name, title};
use super::engines::Engine;
use crate::advise::{Advice, Sizes};
use crate::tuning;

#[derive(Args)]
pub struct ClaimArg {
    /// A claim's name, or cachedvolume/NAME
    pub claim: VolumeRef,
}

#[derive(Args)]
struct ClaimOrPool {
    /// A claim's name, or cachedvolume/NAME
    #[arg(required_unless_present = "policy", conflicts_with_all = ["policy", "node"])]
    claim: Option<VolumeRef>,
    /// In place of a claim, this policy's pool on each node
    #[arg(long, value_parser = name)]
    policy: Option<String>,
    /// Only that policy's pool on this node
    #[arg(long, value_parser = name)]
    node: Option<String>,
}

#[derive(Args)]
pub struct ExplainArgs {
    #[command(flatten)]
    of: ClaimArg,
    /// A file or directory, from the root of the volume [default: all of it]
    path: Option<String>,
}

#[derive(Args)]
pub struct AdviseArgs {
    #[command(flatten)]
    of: ClaimOrPool,
    #[command(flatten)]
    sizes: Sizes,
}

#[derive(Args)]
pub struct WarmArgs {
    #[command(flatten)]
    of: ClaimArg,
    /// Fetch at most so much a second, such as 50Mi
    #[arg(long, value_name = "SIZE", value_parser = tuning::quantity)]
    rate: Option<u64>,
}

#[derive(Args)]
pub struct PurgeArgs {
    #[command(flatten)]
    of: ClaimOrPool,
    /// With --policy, only this parent, as its metrics name it
    #[arg(long, value_name = "ID", conflicts_with = "claim")]
    parent: Option<String>,
}

/// An engine, and one of its volumes unless all its pool is meant.
struct Target {
    engine: Engine,
    volume: Option<VolumeName>,
    title: String,
}

#[derive(Serialize)]
struct Done {
    subject: String,
    node: String,
    message: String,
}

#[derive(Serialize)]
struct List<T> {
    items: Vec<T>,
}

impl Target {
    async fn of_claim(cluster: &Cluster, claim: &VolumeRef) -> anyhow::Result<Self> {
        let volume = cluster.volume(claim).await?;
        Ok(Self {
            engine: cluster.engine_of(&volume).await?,
            volume: Some(volume.name_any().parse()?),
            title: title(&volume),
        })
    }

    async fn all(cluster: &Cluster, of: &ClaimOrPool) -> anyhow::Result<Vec<Self>> {
        if let Some(claim) = &of.claim {
            return Ok(vec![Self::of_claim(cluster, claim).await?]);
        }
        let whole =
            |engine: Engine| Self { title: format!("Pool {} on {}", engine.pool, engine.node), engine, volume: None };
        Ok(cluster.engines(of.policy.as_deref(), of.node.as_deref()).await?.into_iter().map(whole).collect())
    }

    async fn run(&self, command: &str, flags: &[String], more: Option<&str>) -> anyhow::Result<String> {
        let operands: Vec<_> = self.volume.as_ref().map(VolumeName::as_str).into_iter().chain(more).collect();
        self.engine.run(command, flags, &operands).await
    }

    fn done(self, message: &str) -> Done {
        let message = self.volume.map_or(message.to_owned(), |volume| message.replace(volume.as_str(), "It"));
        Done { subject: self.title, node: self.engine.node, message: message.trim().to_owned() }
    }
}

fn tell(cluster: &Cluster, items: Vec<Done>) -> anyhow::Result<()> {
    cluster.options.show(&List { items }, |done, page| {
        done.items.iter().map(|it| page.paragraph("", &format!("{}: {}", it.subject, it.message))).collect()
    })
}

pub async fn explain(cluster: &Cluster, args: ExplainArgs) -> anyhow::Result<()> {
    let (target, flags) =
        (Target::of_claim(cluster, &args.of.claim).await?, ["--json".to_owned(), format!("--host-root={HOST_ROOT}")]);
    let explanation: Explanation = serde_json::from_str(&target.run("explain", &flags, args.path.as_deref()).await?)?;
    cluster.options.show(&explanation, |explanation, _| crate::explain::render(explanation))
}

pub async fn advise(cluster: &Cluster, args: AdviseArgs) -> anyhow::Result<()> {
    let mut items = Vec::new();
    for Target { engine, volume, title } in Target::all(cluster, &args.of).await? {
        items.push(Advice::new(title, &engine.get::<Curves>(CURVES_PATH).await?, volume.as_ref(), &args.sizes)?);
    }
    cluster
        .options
        .show(&List { items }, |all, page| all.items.iter().map(|it| it.render(page)).collect::<Vec<_>>().join("\n"))
}

pub async fn flush(cluster: &Cluster, args: ClaimArg) -> anyhow::Result<()> {
    let target = Target::of_claim(cluster, &args.claim).await?;
    target.run("flush", &[], None).await?;
    tell(cluster, vec![target.done("The origin has every write from before this command.")])
}

pub async fn warm(cluster: &Cluster, args: WarmArgs) -> anyhow::Result<()> {
    let target = Target::of_claim(cluster, &args.of.claim).await?;
    let message = target.run("warm", args.rate.map(|rate| format!("--rate={rate}")).as_slice(), None).await?;
    tell(cluster, vec![target.done(&message)])
}

/// A node that refuses does not keep the others from it.
pub async fn purge(cluster: &Cluster, PurgeArgs { of, parent }: PurgeArgs) -> anyhow::Result<()> {
    let flag = of.claim.is_none().then(|| parent.map_or("--all".to_owned(), |id| format!("--parent={id}")));
    let (mut done, mut failures) = (Vec::new(), Vec::new());
    for target in Target::all(cluster, &of).await? {
        match target.run("purge", flag.as_slice(), None).await {
            Ok(message) => done.push(target.done(&message)),
            Err(error) => failures.push(format!("{}: {error:#}", target.title)),
        }
    }
    tell(cluster, done)?;
    anyhow::ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}
