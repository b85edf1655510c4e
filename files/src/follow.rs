//! Keeps a thread for each volume whose files an engine asks about.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use larder_control::{Client, FileQuery};

use crate::volume;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const ENGINE_TIMEOUT: Duration = Duration::from_secs(10);
/// A thread that takes longer to end is stuck on its device, and is left behind.
const STOP_LIMIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Options {
    /// Where the node's `etc/passwd` is.
    pub host_root: PathBuf,
    /// Whether to end once the engine has no query, or does not answer.
    pub until_idle: bool,
}

struct Worker {
    query: FileQuery,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

/// Keeps an engine's maps of files current, through restarts of the engine, until `stop` is set.
pub fn follow(client: Client, options: Options, stop: &AtomicBool) {
    let client = client.with_timeout(ENGINE_TIMEOUT);
    let mut workers = Vec::new();
    while !stop.load(Ordering::Relaxed) {
        match client.file_queries() {
            Ok(queries) if queries.is_empty() && options.until_idle => break,
            Ok(queries) => assign(&mut workers, queries, &client, &options),
            Err(_) if options.until_idle => break,
            Err(error) => tracing::trace!(%error, "cannot ask the engine which files to map"),
        }
        thread::sleep(POLL_INTERVAL);
    }
    workers.iter().for_each(|worker| worker.stop.store(true, Ordering::Relaxed));
    let deadline = Instant::now() + STOP_LIMIT;
    while workers.iter().any(|worker| !worker.thread.is_finished()) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(10));
    }
}

fn assign(workers: &mut Vec<Worker>, queries: Vec<FileQuery>, client: &Client, options: &Options) {
    workers.retain(|worker| !worker.thread.is_finished());
    for worker in workers.iter().filter(|worker| !queries.contains(&worker.query)) {
        worker.stop.store(true, Ordering::Relaxed);
    }
    for query in queries {
        // A new edition waits for the thread of the old, so that a device that hangs does not collect threads.
        if workers.iter().any(|worker| worker.query.name == query.name && worker.query.device == query.device) {
            continue;
        }
        let stop = Arc::new(AtomicBool::new(false));
        let run = {
            let (client, query, root, stop) = (client.clone(), query.clone(), options.host_root.clone(), stop.clone());
            move || volume::run(&client, &query, &root, &stop)
        };
        match thread::Builder::new().name("map-files".into()).spawn(run) {
            Ok(thread) => workers.push(Worker { query, stop, thread }),
            Err(error) => tracing::warn!(volume = %query.name, %error, "cannot start a thread to map files"),
        }
    }
}
