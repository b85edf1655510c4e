//! The commands that ask a running engine.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::Context;
use clap::{Args, ValueEnum};
use larder_control::{Attach, Client, ExportKind, VolumeName};

use crate::tuning::TuningArgs;
use crate::{StateDir, progress, report};

#[derive(Args)]
pub struct AttachArgs {
    /// What to call the volume
    name: VolumeName,
    /// A file, a block device, nbd://HOST[:PORT][/EXPORT], nbd+unix:///[EXPORT]?socket=PATH or rbd:POOL/IMAGE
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
    /// States that whoever holds the RBD image is lost for good: FENCE it, and give up any dirty data that it has
    #[arg(long)]
    take_over: bool,
    #[command(flatten)]
    tuning: TuningArgs,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Clone, Copy, ValueEnum)]
enum Export {
    /// The first of the others that the engine can use
    Auto,
    /// A block device of the ublk driver. The engine needs root and Linux 6.12.
    Ublk,
    /// A loop device. The engine needs root.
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
    /// Do not wait for dirty data: DROP it, and leave the origin as a power cut at some earlier time would have
    #[arg(long)]
    accept_loss: bool,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Args)]
pub struct FlushArgs {
    name: VolumeName,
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
    let AttachArgs { name, origin, parent_id, export, keep_cache, take_over, tuning, state_dir } = args;
    let export = match export {
        Export::Auto => None,
        Export::Ublk => Some(ExportKind::Ublk),
        Export::Fuse => Some(ExportKind::Fuse),
        Export::Nbd => Some(ExportKind::Nbd),
    };
    let attached = Client::new(state_dir.path).attach(Attach {
        name,
        origin: anchored(origin)?,
        parent_id,
        written: None,
        export,
        keep_cache,
        take_over,
        tuning: tuning.into(),
        learned: None,
    })?;
    if let Some(warning) = attached.warning {
        eprintln!("larder: warning: {warning}");
    }
    Ok(writeln!(stdout(), "{}", attached.address)?)
}

pub fn detach(args: DetachArgs) -> anyhow::Result<()> {
    let (client, name) = (Client::new(args.state_dir.path), args.name);
    if args.accept_loss {
        return Ok(client.detach_accepting_loss(name, args.forget)?);
    }
    progress::while_destaging(&client, &name, || client.detach(name.clone(), args.forget))
}

pub fn flush(args: FlushArgs) -> anyhow::Result<()> {
    let (client, name) = (Client::new(args.state_dir.path), args.name);
    progress::while_destaging(&client, &name, || client.flush(name.clone(), Duration::MAX))
}

pub fn stats(args: StatsArgs) -> anyhow::Result<()> {
    let stats = Client::new(args.state_dir.path).stats(args.name)?;
    let text = if args.json { serde_json::to_string_pretty(&stats)? + "\n" } else { report::render(&stats) };
    crate::text::print(&text)
}
