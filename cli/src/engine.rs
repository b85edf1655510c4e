//! `larder engine`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use larder_control::Client;
use larder_engine::{Engine, Settings};
use larder_export::Keeper;
use rustix::process::{Resource, Rlimit, configure_io_flusher_behavior, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::{StateDir, mapper, policy_file::PolicyFile};

#[derive(Args)]
pub struct EngineArgs {
    /// A CachePolicy manifest, as kubectl takes it
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// Take up every change of that file, as on SIGHUP
    #[arg(long)]
    watch_policy: bool,
    #[command(flatten)]
    state_dir: StateDir,
    /// Threads that carry I/O [default: one for each core, up to 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    threads: Option<u8>,
    /// Serve Prometheus metrics at /metrics on this address
    #[arg(long, value_name = "IP:PORT")]
    metrics_address: Option<SocketAddr>,
    /// Instead of serving the pool, remove its cache files and its state
    #[arg(long)]
    remove: bool,
    /// Leave descriptors with the keeper on this socket, rather than start one
    #[arg(long, value_name = "SOCKET", help_heading = "In a container")]
    keeper: Option<PathBuf>,
    /// Where the host's root directory is mounted. It is put before l2.path.
    #[arg(long, value_name = "DIR", help_heading = "In a container")]
    host_root: Option<PathBuf>,
}

/// Each volume takes several descriptors, and the usual soft limit is 1024.
fn allow_many_files() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Tells the kernel that this process serves block devices, so that its own need for memory never waits for a write to
/// one of them. Every thread that is started later inherits that.
fn keep_out_of_reclaim() {
    if let Err(error) = configure_io_flusher_behavior(true) {
        tracing::info!(%error, "without CAP_SYS_RESOURCE, a machine that is out of memory can stall the engine");
    }
}

fn own_keeper(state_dir: &Path) -> anyhow::Result<Keeper> {
    let socket = std::path::absolute(state_dir).context("--state-dir")?.join("keeper.sock");
    Ok(Keeper::spawning(socket.clone(), move || {
        let mut command = crate::this_program();
        command.arg("keeper").arg(&socket);
        command
    }))
}

/// Volumes must be served whether or not they can be watched, so an address that is taken is only tried again.
async fn serve_metrics(address: SocketAddr, engine: Client) {
    let mut told = false;
    loop {
        let bound = match TcpListener::bind(address).await {
            // A kernel may lack IPv6.
            Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
                TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
            }
            bound => bound,
        };
        match bound {
            Ok(listener) => match larder_telemetry::serve_engine(listener, engine).await {},
            Err(error) if !std::mem::replace(&mut told, true) => tracing::error!(
                "there are no metrics, since --metrics-address {address} cannot be had ({error}); free it, or choose another"
            ),
            Err(_) => {}
        }
        tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    }
}

pub fn run(args: EngineArgs) -> anyhow::Result<()> {
    let (file, policy) = PolicyFile::read(args.policy)?;
    let state_dir = args.state_dir.path;
    if args.remove {
        return Ok(larder_engine::remove_pool(&policy, &state_dir, args.host_root.as_deref())?);
    }
    allow_many_files();
    keep_out_of_reclaim();
    let is_external = args.keeper.is_some();
    let keeper = match args.keeper {
        Some(socket) => Keeper::external(socket, &policy.name),
        None => own_keeper(&state_dir)?,
    };
    let mut settings = Settings::new(policy, state_dir.clone(), keeper.clone());
    settings.host_root = args.host_root;
    settings.threads = args.threads.and_then(|threads| NonZero::new(threads.into()));

    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let hangups = signal(SignalKind::hangup())?;
        let engine = Engine::start(settings)?;
        keeper.fetch_all();
        if let Some(address) = args.metrics_address {
            tokio::spawn(serve_metrics(address, Client::new(&state_dir)));
        }
        let terminated = async {
            terminate.recv().await;
            if is_external {
                crate::keeper::await_cover(&engine, &keeper).await;
            }
        };
        tokio::select! {
            () = terminated => {}
            _ = interrupt.recv() => {}
            never = file.follow(engine.reloader(), hangups, args.watch_policy) => match never {},
            // In a container, the node plugin does that.
            never = mapper::supervise(&engine, &state_dir), if !is_external => match never {},
        }
        engine.stop();
        Ok(())
    })
}
