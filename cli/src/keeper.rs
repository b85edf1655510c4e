//! `larder keeper`, and how it and an engine in another container avoid stopping together.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use larder_crds::pods::ENGINE_PATIENCE;
use larder_engine::Engine;
use larder_export::{Keeper, KeeperServer};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

/// If both are told to stop at once, the keeper should be the one to go, since the engine can serve without it.
const HEAD_START: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct KeeperArgs {
    socket: PathBuf,
    /// Run until SIGTERM, and then until every engine has its descriptors
    #[arg(long)]
    lasting: bool,
}

pub fn run(KeeperArgs { socket, lasting }: KeeperArgs) -> anyhow::Result<()> {
    if !lasting {
        return Ok(larder_export::serve_keeper(&socket, true)?);
    }
    crate::cluster::serve(async {
        let (mut terminate, keeper) = (signal(SignalKind::terminate())?, KeeperServer::default());
        let serving = keeper.clone();
        let stopped = async {
            terminate.recv().await;
            if let Err(pool) = keeper.ask_to_stop() {
                tracing::warn!(pool, "staying until the pool's engine is back, since its volumes would fail");
            }
            while keeper.ask_to_stop().is_err() {
                sleep(RETRY).await;
            }
        };
        tokio::select! {
            () = stopped => Ok(()),
            outcome = tokio::task::spawn_blocking(move || serving.serve(&socket, false)) => {
                outcome?.context("the keeper failed")
            }
        }
    })
}

/// Returns once the engine can stop without failing a device, or has waited as long as it may. It serves meanwhile.
pub async fn await_cover(engine: &Engine, keeper: &Keeper) {
    let (deadline, mut told) = (Instant::now() + ENGINE_PATIENCE, false);
    if engine.has_devices() {
        sleep(HEAD_START).await;
    }
    while !keeper.ask_to_leave() && engine.has_devices() {
        if Instant::now() > deadline {
            return tracing::error!("stopping with no keeper, so the devices that are in use fail");
        }
        if !std::mem::replace(&mut told, true) {
            tracing::warn!("serving on until a keeper is running, or no volume is attached");
        }
        sleep(RETRY).await;
    }
}
