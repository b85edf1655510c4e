//! The options that ask for something for one volume, and `larder tune`.

use clap::Args;
use larder_control::{Client, Mode, Tuning, VolumeName, Warm};
use larder_crds::{Amount, Size};

use crate::{StateDir, progress};

#[derive(Args)]
pub struct TuningArgs {
    /// In place of the policy's l1.mode: ReadOnly, WriteAround, WriteThrough, WriteBack or Exclude
    #[arg(long, value_name = "MODE", value_parser = named::<Mode>)]
    l1_mode: Option<Mode>,
    /// In place of the policy's l2.mode
    #[arg(long, value_name = "MODE", value_parser = named::<Mode>)]
    l2_mode: Option<Mode>,
    /// Fetch all of the volume at once, and never evict it
    #[arg(long)]
    pin: bool,
    /// The most of L2 that the volume may hold, such as 10Gi
    #[arg(long, value_name = "SIZE", value_parser = quantity)]
    max_cache: Option<u64>,
    /// Fetch all of the volume in the background, or what it or a clone of its parent read at the last start
    #[arg(long, value_name = "all|learned", value_parser = named::<Warm>)]
    warm: Option<Warm>,
}

fn named<T: serde::de::DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    serde_json::from_value(text.into())
}

pub fn quantity(text: &str) -> anyhow::Result<u64> {
    match Size::from(text).amount() {
        Ok(Amount::Bytes(bytes)) => Ok(bytes),
        Ok(Amount::Percent(_)) => anyhow::bail!("it is a percentage; write a quantity, such as 512Mi"),
        Err(error) => anyhow::bail!("it {error}"),
    }
}

impl From<TuningArgs> for Tuning {
    fn from(TuningArgs { l1_mode, l2_mode, pin, max_cache, warm }: TuningArgs) -> Self {
        Self { l1_mode, l2_mode, pin, max_cache, warm, ..Self::default() }
    }
}

#[derive(Args)]
pub struct TuneArgs {
    name: VolumeName,
    #[command(flatten)]
    tuning: TuningArgs,
    #[command(flatten)]
    state_dir: StateDir,
}

pub fn tune(args: TuneArgs) -> anyhow::Result<()> {
    let (client, name, tuning) = (Client::new(args.state_dir.path), args.name, Tuning::from(args.tuning));
    let is_a_claim = client.stats(Some(name.clone()))?.volumes.iter().any(|volume| volume.tuning.claim.is_some());
    anyhow::ensure!(!is_a_claim, "{name} belongs to a claim; change that claim's annotations instead");
    progress::while_destaging(&client, &name, || client.tune(name.clone(), tuning.clone()))
}
