//! The commands that ask a running engine.

use std::io::{Write, stdout};

use anyhow::Context;
use clap::{Args, ValueEnum};
use larder_control::{Attach, Client, ExportKind, VolumeName};

use crate::{StateDir, report};

#[derive(Args)]
pub struct AttachArgs {
    /// What to call the volume
    name: VolumeName,
    /// A file, a block device, nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH
    #[arg(long, value_name = "PATH|URI")]
    origin: String,
    /// States that, at its first attach, the origin is an exact copy of the immutable image ID
    #[arg(long, value_name = "ID")]
    parent_id: Option<String>,
    /// How to reach the volume
    #[arg(long, value_enum, default_value_t = Export::Auto)]
    export: Export,
    /// States that nothing has written to the origin since it was detached, so what was cached of it still holds
    #[arg(long)]
    keep_cache: bool,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Clone, Copy, ValueEnum)]
enum Export {
    /// fuse if the engine can, and otherwise nbd
    Auto,
    /// A block device. The engine needs root.
    Fuse,
    /// An NBD server on a Unix socket
    Nbd,
}

#[derive(Args)]
pub struct DetachArgs {
    name: VolumeName,
    /// Also drop all that is kept about the origin, so that its next attach counts as its first
    #[arg(long)]
    forget: bool,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Args)]
pub struct StatsArgs {
    /// Show only this volume
    name: Option<VolumeName>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    state_dir: StateDir,
}

/// A relative path is the caller's, and would mean something else in the engine's directory.
fn anchored(origin: String) -> anyhow::Result<String> {
    let has_scheme = origin.split('/').next().is_some_and(|start| start.contains(':'));
    if origin.starts_with('/') || (has_scheme && !std::path::Path::new(&origin).exists()) {
        return Ok(origin);
    }
    let path = std::path::absolute(origin).context("--origin")?;
    path.into_os_string().into_string().ok().context("--origin: the current directory's name is not UTF-8")
}

pub fn attach(args: AttachArgs) -> anyhow::Result<()> {
    let AttachArgs { name, origin, parent_id, export, keep_cache, state_dir } = args;
    let export = match export {
        Export::Auto => None,
        Export::Fuse => Some(ExportKind::Fuse),
        Export::Nbd => Some(ExportKind::Nbd),
    };
    let attached = Client::new(state_dir.path).attach(Attach {
        name,
        origin: anchored(origin)?,
        parent_id,
        export,
        keep_cache,
    })?;
    if let Some(warning) = attached.warning {
        eprintln!("larder: warning: {warning}");
    }
    Ok(writeln!(stdout(), "{}", attached.address)?)
}

pub fn detach(args: DetachArgs) -> anyhow::Result<()> {
    Ok(Client::new(args.state_dir.path).detach(args.name, args.forget)?)
}

pub fn stats(args: StatsArgs) -> anyhow::Result<()> {
    let stats = Client::new(args.state_dir.path).stats(args.name)?;
    let text = if args.json { serde_json::to_string_pretty(&stats)? + "\n" } else { report::render(&stats) };
    Ok(stdout().write_all(text.as_bytes())?)
}
