//! Runs, for each pool, the thread that tells its engine where the files are that its rules speak of.
//!
//! That reads the volumes themselves. In an engine, a thread blocked on its own device would keep the engine from ending.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use larder_crds::names::UNCACHED_POOL;

use super::Plugin;
use super::engines::Engine;

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Dropping it stops the thread. It is never waited for, since it may itself be waiting for a volume.
struct Follower {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Follower {
    fn start(engine: &Engine, host_root: &Path) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let (client, stopped) = (engine.client(), stop.clone());
        let options = larder_files::Options { host_root: host_root.into(), until_idle: false };
        let follow = move || larder_files::follow(client, options, &stopped);
        Ok(Self { stop, thread: thread::Builder::new().name("files".into()).spawn(follow)? })
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

/// It needs no API server, so files are followed while that is away.
pub async fn run(plugin: Arc<Plugin>, host_root: PathBuf) {
    let mut followers = HashMap::<String, Follower>::new();
    loop {
        let engines = plugin.engines.all();
        followers.retain(|pool, it| !it.thread.is_finished() && engines.iter().any(|engine| engine.pool == *pool));
        for engine in engines.iter().filter(|engine| engine.pool != UNCACHED_POOL) {
            if !followers.contains_key(&engine.pool) {
                match Follower::start(engine, &host_root) {
                    Ok(follower) => drop(followers.insert(engine.pool.clone(), follower)),
                    Err(error) => tracing::warn!(pool = engine.pool, "rules for files wait for a thread: {error}"),
                }
            }
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
