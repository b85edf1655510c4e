//! `larder explain`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use larder_control::{Client, Explanation, ExportKind, Mode, Share, VolumeName};

use crate::StateDir;
use crate::text::{print, size, table};

#[derive(Args)]
pub struct ExplainArgs {
    name: VolumeName,
    /// A file or directory, from the root of the mounted volume or under its mount point [default: all of the volume]
    #[arg(id = "file", value_name = "PATH")]
    path: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    state_dir: StateDir,
    /// Where the host's root directory is mounted
    #[arg(long, value_name = "DIR", default_value = "/", help_heading = "In a container")]
    host_root: PathBuf,
}

/// Keeps the shares that have some of the path, or for a file with no blocks yet, the one that will.
fn of_path(client: &Client, args: &ExplainArgs, path: &Path) -> anyhow::Result<Explanation> {
    let volume = client.stats(Some(args.name.clone()))?.volumes.pop().context("the volume has just been detached")?;
    anyhow::ensure!(
        volume.export != ExportKind::Nbd,
        "a path needs a mounted block device, and {} is an NBD export",
        args.name
    );
    let matchers = client.file_queries()?.into_iter().find(|query| query.name == args.name).map(|query| query.matchers);
    let located =
        larder_files::locate(Path::new(&volume.address), path, &matchers.unwrap_or_default(), &args.host_root)?;
    let mut all = client.explain(args.name.clone(), Some(Vec::new()))?;
    for ranges in located.ranges.chunks(Explanation::MAX_RANGES) {
        for (sum, part) in all.shares.iter_mut().zip(client.explain(args.name.clone(), Some(ranges.to_vec()))?.shares) {
            (sum.bytes, sum.cached_bytes) = (sum.bytes + part.bytes, sum.cached_bytes + part.cached_bytes);
            (sum.l1_bytes, sum.l2_bytes) = (sum.l1_bytes + part.l1_bytes, sum.l2_bytes + part.l2_bytes);
        }
    }
    let expected = located.ranges.is_empty().then(|| located.matcher.unwrap_or(all.shares.len().saturating_sub(1)));
    all.shares = all
        .shares
        .into_iter()
        .enumerate()
        .filter(|(index, share)| share.bytes > 0 || Some(*index) == expected)
        .map(|(_, share)| share)
        .collect();
    Ok(all)
}

fn row(share: &Share) -> [String; 6] {
    let tier = |mode, eviction: &str| match mode {
        Mode::Exclude => "Exclude".to_owned(),
        _ if eviction == "Adaptive" => format!("{mode:?}"),
        _ => format!("{mode:?}, {eviction}"),
    };
    let percent = (u128::from(share.cached_bytes) * 100).checked_div(share.bytes.into()).unwrap_or(0);
    [
        share.rule.map_or("none".to_owned(), |index| format!("rules[{index}]")),
        tier(share.l1_mode, &share.l1_eviction),
        tier(share.l2_mode, &share.l2_eviction),
        size(share.bytes),
        format!("{} ({percent}%)", size(share.cached_bytes)),
        size(share.l1_bytes),
    ]
}

pub fn render(Explanation { shares, files }: &Explanation) -> String {
    let mut text = table(["RULE", "L1", "L2", "SIZE", "CACHED", "IN RAM"], shares.iter().map(row));
    for share in shares {
        let name = share.rule.map_or("The policy".to_owned(), |index| format!("rules[{index}]"));
        if share.pin {
            text += &format!("What {} decides on is pinned.\n", name.to_lowercase());
        }
        if share.iops_limit > 0 {
            text += &format!("{name} allows {} requests a second.\n", share.iops_limit);
        }
        if share.bytes_per_second_limit > 0 {
            text += &format!("{name} allows {} a second.\n", size(share.bytes_per_second_limit));
        }
    }
    match files {
        Some(files) if let Some(problem) = &files.problem => text + &format!("Warning: {problem}\n"),
        Some(files) if !files.is_complete => {
            text + "Files are not all mapped: the volume is not mounted, or is being walked.\n"
        }
        _ => text,
    }
}

pub fn run(args: ExplainArgs) -> anyhow::Result<()> {
    let client = Client::new(&args.state_dir.path);
    let explanation = match &args.path {
        Some(path) => of_path(&client, &args, path)?,
        None => client.explain(args.name.clone(), None)?,
    };
    let text = if args.json { serde_json::to_string_pretty(&explanation)? + "\n" } else { render(&explanation) };
    print(&text)
}
