//! `larder bench`: what the cache would give on this disk, in front of a simulated origin.
//!
//! The cache runs in this process, so it needs no root. Its files have no names, and vanish however the process ends.

mod load;
mod origin;
mod report;
mod targets;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Args;

use self::load::{Action, Work};
use self::origin::Speed;
use self::report::{FOOTNOTE, Row, Setting};
use self::targets::{Kind, Targets};

const ROUNDS: u32 = 3;

/// The first of each is what the others are compared with.
const READERS: [Kind; 4] = [Kind::NoCache, Kind::CacheDisk, Kind::L2, Kind::L1];
const WRITERS: [Kind; 4] = [Kind::NoCache, Kind::CacheDisk, Kind::WriteThrough, Kind::WriteBack];

const WORKS: [Work; 5] = [
    Work { name: "Reads of 4 KiB, one at a time", action: Action::Read, size: 4 << 10, depth: 1 },
    Work { name: "Reads of 4 KiB, 32 at a time", action: Action::Read, size: 4 << 10, depth: 32 },
    Work { name: "Reads of 1 MiB, 4 at a time", action: Action::Read, size: 1 << 20, depth: 4 },
    Work { name: "Writes of 4 KiB, 32 at a time", action: Action::Write, size: 4 << 10, depth: 32 },
    Work { name: "Writes of 4 KiB, each flushed", action: Action::Commit, size: 4 << 10, depth: 1 },
];

#[derive(Args)]
pub struct BenchArgs {
    /// A folder on the disk that would hold the cache. It needs 1 GiB free, and nothing is left in it.
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// How long to measure for, in all
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    origin: Speed,
}

pub fn run(args: BenchArgs) -> anyhow::Result<()> {
    larder_io::block_on(measure(&args)).with_context(|| format!("--dir {}", args.dir.display()))
}

/// Text comes out as it is measured, and JSON at the end.
async fn measure(args: &BenchArgs) -> anyhow::Result<()> {
    let show = |text: &str| if args.json { Ok(()) } else { stdout().write_all(text.as_bytes()) };
    let targets = Targets::prepare(&args.dir, args.origin).await?;
    let setting = Setting { dir: &args.dir, origin: args.origin, warning: targets.warning };
    show(&setting.text())?;
    let length = Duration::from_secs(args.seconds.into()) / (ROUNDS * (WORKS.len() * READERS.len()) as u32);
    let mut rows = Vec::new();
    for work in WORKS {
        let kinds = if work.action == Action::Read { READERS } else { WRITERS };
        let mut row = Row { work, results: kinds.map(|kind| (kind, Vec::new())) };
        // They take turns, so that a slow spell of the machine falls on all of them.
        for _ in 0..ROUNDS {
            for (kind, turns) in &mut row.results {
                turns.push(targets.turn(*kind, work, length).await?);
            }
        }
        show(&row.text())?;
        rows.push(row);
    }
    Ok(if args.json { writeln!(stdout(), "{:#}", setting.json(&rows)) } else { show(FOOTNOTE) }?)
}
