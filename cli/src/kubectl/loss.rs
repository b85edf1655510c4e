//! `accept-loss`.

use std::io::{IsTerminal, stdin};

use anyhow::{Context, ensure};
use clap::Args;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use larder_crds::CachedVolume;
use larder_crds::names::ACCEPT_LOSS_ANNOTATION;
use serde_json::json;

use super::actions::ClaimArg;
use super::cluster::{Cluster, title};
use crate::text::Page;

#[derive(Args)]
pub struct AcceptLossArgs {
    #[command(flatten)]
    of: ClaimArg,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

fn confirm(title: &str, problem: &str) -> anyhow::Result<()> {
    eprint!("{}", Page::of_stdout().paragraph("", &format!("{title}: {problem}")));
    ensure!(stdin().is_terminal(), "nothing was changed; to drop that data for good, add --yes");
    eprint!("\nTo drop that data for good, type {title}: ");
    let answer = stdin().lines().next().transpose()?.unwrap_or_default();
    ensure!(answer.trim() == title, "nothing was changed");
    Ok(())
}

pub async fn run(cluster: &Cluster, args: AcceptLossArgs) -> anyhow::Result<()> {
    let volume = cluster.volume(&args.of.claim).await?;
    let (title, generation) = (title(&volume), volume.spec.generation);
    let problem = volume.status.as_ref().and_then(|status| status.problem.as_deref());
    // Only that problem names the annotation. With any other, the data may yet reach the origin.
    let problem = problem.filter(|problem| problem.contains(ACCEPT_LOSS_ANNOTATION) && volume.spec.may_be_dirty());
    let problem = problem.with_context(|| {
        format!("no dirty data of {title} is stranded; if its node is lost, follow `kubectl larder doctor` first")
    })?;
    if !args.yes {
        confirm(&title, problem)?;
    }
    // The word holds only for what was shown. If the node has come back meanwhile, this is refused.
    let annotations = json!({ACCEPT_LOSS_ANNOTATION: generation.to_string()});
    let patch = json!({"metadata": {"resourceVersion": volume.resource_version(), "annotations": annotations}});
    cluster.api::<CachedVolume>().patch(&volume.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
    let done = json!({"subject": title, "volume": volume.name_any(), "generation": generation});
    let words =
        format!("{title}: The loss is accepted. Once its old pods are gone, it starts from what the origin has.");
    cluster.options.show(&done, |_, page| page.paragraph("", &words))
}
