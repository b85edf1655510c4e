//! The file that an engine's policy is in.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use larder_crds::{CachePolicy, PoolSettings};
use larder_engine::Reloader;
use tokio::signal::unix::Signal;

/// More than any manifest that is accepted, so that an endless file is refused quickly.
const MAX_MANIFEST: u64 = 2 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct PolicyFile {
    path: PathBuf,
    /// What it held when it was last read, if it could be.
    seen: Option<Vec<u8>>,
}

fn contents(path: &Path) -> io::Result<Vec<u8>> {
    let mut manifest = Vec::new();
    File::open(path)?.take(MAX_MANIFEST).read_to_end(&mut manifest).map(|_| manifest)
}

impl PolicyFile {
    pub fn read(path: PathBuf) -> anyhow::Result<(Self, PoolSettings)> {
        let mut file = Self { path, seen: None };
        file.reread().map(|policy| (file, policy))
    }

    fn reread(&mut self) -> anyhow::Result<PoolSettings> {
        self.seen = None;
        let mut parse = || anyhow::Ok(CachePolicy::from_manifest(self.seen.insert(contents(&self.path)?))?.settings()?);
        parse().with_context(|| format!("--policy {}", self.path.display()))
    }

    /// Has the engine take up the file at each of `hangups`, and with `watch` whenever it changes.
    pub async fn follow(mut self, engine: Reloader, mut hangups: Signal, watch: bool) -> Infallible {
        loop {
            tokio::select! {
                _ = hangups.recv() => {}
                () = tokio::time::sleep(LOOK_EVERY), if watch => if contents(&self.path).ok() == self.seen { continue },
            }
            let (policy, engine, (done, ended)) =
                (self.reread(), engine.clone(), tokio::sync::oneshot::channel::<()>());
            // Not on a thread of the runtime, which would wait for it: a hung cache disk must not keep the engine from ending.
            let _ = std::thread::Builder::new().name("larder-reload".to_owned()).spawn(move || {
                if let Err(error) = policy.and_then(|policy| Ok(engine.apply(policy)?)) {
                    engine.refuse(&format!("{error:#}"));
                }
                drop(done);
            });
            let _ = ended.await;
        }
    }
}
