//! `larder warm` and `larder purge`.

use std::io::{Write, stdout};

use anyhow::Context;
use clap::Args;
use larder_control::{Client, PurgeTarget, VolumeName};

use crate::progress::{self, Meter};
use crate::text::size;
use crate::{StateDir, tuning};

#[derive(Args)]
pub struct WarmArgs {
    name: VolumeName,
    /// Fetch at most so much a second, such as 50Mi
    #[arg(long, value_name = "SIZE", value_parser = tuning::quantity)]
    rate: Option<u64>,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Args)]
pub struct PurgeArgs {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Target {
    /// The volume whose own lines to drop
    name: Option<VolumeName>,
    /// Drop a parent's lines instead
    #[arg(long, value_name = "ID")]
    parent: Option<String>,
    /// Drop every line of the pool
    #[arg(long)]
    all: bool,
}

pub fn warm(WarmArgs { name, rate, state_dir }: WarmArgs) -> anyhow::Result<()> {
    let (client, mut meter) = (Client::new(state_dir.path), Meter::default());
    client.warm(name.clone(), rate)?;
    let warming = loop {
        let warming = client.stats(Some(name.clone()))?.volumes.pop().and_then(|volume| volume.warming);
        let warming = warming.context("the warm-up was ended, by a purge or a restart of the engine; run it again")?;
        if warming.is_over {
            break warming;
        }
        let (done, total) = (warming.done_bytes, warming.total_bytes);
        meter.show(done, total, &format!("{} of {}, {} fetched", size(done), size(total), size(warming.fetched_bytes)));
        std::thread::sleep(progress::REDRAW);
    };
    drop(meter);
    if let Some(problem) = warming.problem {
        anyhow::bail!("{name} is not all cached after fetching {}: {problem}", size(warming.fetched_bytes));
    }
    Ok(writeln!(
        stdout(),
        "{name} is warm. Of its {}, {} had to be fetched.",
        size(warming.total_bytes),
        size(warming.fetched_bytes)
    )?)
}

pub fn purge(PurgeArgs { target, state_dir }: PurgeArgs) -> anyhow::Result<()> {
    let target =
        target.name.map(PurgeTarget::Volume).or(target.parent.map(PurgeTarget::Parent)).unwrap_or(PurgeTarget::Pool);
    let purged = Client::new(state_dir.path).purge(target)?;
    Ok(writeln!(stdout(), "Dropped {} from L1 and {} from L2.", size(purged.l1_bytes), size(purged.l2_bytes))?)
}
