//! `larder map-files`, which a standalone engine runs while a rule for files applies to one of its volumes.
//!
//! It is a process of its own because it waits for the engine's devices, and would keep a killed engine from ending.

use std::convert::Infallible;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use larder_control::Client;
use larder_engine::Engine;
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::StateDir;

const LOOK_EVERY: Duration = Duration::from_millis(250);

pub fn run(state_dir: StateDir) -> anyhow::Result<()> {
    // The next engine starts its own.
    set_parent_process_death_signal(Some(Signal::KILL))?;
    larder_files::follow(
        Client::new(state_dir.path),
        larder_files::Options { host_root: "/".into(), until_idle: true },
        &AtomicBool::new(false),
    );
    Ok(())
}

pub async fn supervise(engine: &Engine, state_dir: &Path) -> Infallible {
    let mut child: Option<Child> = None;
    loop {
        child.take_if(|child| !matches!(child.try_wait(), Ok(None)));
        if child.is_none() && engine.wants_files() {
            let started =
                crate::this_program().args(["map-files", "--state-dir"]).arg(state_dir).stdin(Stdio::null()).spawn();
            child = started.inspect_err(|error| tracing::warn!(%error, "cannot start to map files")).ok();
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
