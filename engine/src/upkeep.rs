//! What an engine does unasked: it retries volumes that are not being served or follow an old policy, saves the
//! cache's index, minds the cache disk's free space, and tries one that has failed.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use larder_io::{Disk, block_on};

use crate::engine::Core;
use crate::worker::Node;

const RETRY_EVERY: Duration = Duration::from_secs(2);
/// What a power cut can cost the parent cache.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(10);
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// Tries every volume that may yet be served and tunes those that are behind, each on a thread of its own, since an origin can take long to answer.
pub fn catch_up(core: &Arc<Core>) -> Vec<JoinHandle<()>> {
    let policy = core.node.policy();
    let waiting = core
        .registry
        .names(|entry| entry.fault.as_ref().map_or(!Arc::ptr_eq(&entry.policy, &policy), |fault| !fault.is_final));
    let revive = |name| {
        let core = core.clone();
        thread::Builder::new().name("larder-resume".to_owned()).spawn(move || {
            // The outcome is in the registry.
            let _ = core.registry.turn_within(&name, Duration::ZERO).and_then(|turn| core.follow_policy(&turn));
        })
    };
    waiting.into_iter().filter_map(|name| revive(name).ok()).collect()
}

fn every(period: Duration, stop: &Receiver<()>, mut step: impl FnMut()) {
    while stop.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
        step();
    }
}

pub fn keep_retrying(core: &Arc<Core>, stop: &Receiver<()>) {
    every(RETRY_EVERY, stop, || drop(catch_up(core)));
}

pub fn keep_saving(node: &Node, stop: &Receiver<()>) {
    let mut saved = Instant::now();
    every(PROBE_EVERY, stop, || {
        mind_free_space(node);
        if !node.pool.l2_is_on() {
            save(node, async |_, data| {
                node.pool.probe(data).await;
                Ok(())
            });
        } else if saved.elapsed() >= CHECKPOINT_EVERY {
            save(node, async |index, data| node.pool.checkpoint(index, data).await);
            saved = Instant::now();
        }
    });
}

/// Runs `how` on L2's index and data. A failure costs only warmth.
pub fn save(node: &Node, how: impl AsyncFnOnce(&dyn Disk, &dyn Disk) -> larder_io::Result<()>) {
    let Some(l2) = node.l2.get() else { return };
    let _saving = node.saving.lock();
    let outcome = match l2.index().and_then(|index| Ok((index, l2.data()?))) {
        Ok((index, data)) => block_on(how(&index, &data)).map_err(|error| error.to_string()),
        Err(error) => Err(error.to_string()),
    };
    if let Err(error) = outcome {
        tracing::warn!(error, "cannot save the cache's index");
    }
}

pub fn wait_for(threads: &[JoinHandle<()>], deadline: Instant) {
    while !threads.iter().all(JoinHandle::is_finished) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
}

/// Keeps L2 from taking what `minFree` leaves to the filesystem, and has it give that back.
pub fn mind_free_space(node: &Node) {
    let min_free = node.policy().l2.min_free;
    if let Some(l2) = node.l2.get().filter(|_| node.pool.l2_is_on()) {
        node.pool.set_headroom(if min_free == 0 { None } else { l2.headroom(min_free) }.unwrap_or(i64::MAX));
    }
}
