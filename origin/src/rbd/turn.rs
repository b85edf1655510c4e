//! One client at a time makes or deletes an image, since each would take the other's half-done work for a crash's.

use std::thread::sleep;
use std::time::Duration;

use rustix::io::Errno;

use super::address::ImageName;
use super::error::{Answer, Doing, unless};
use super::pool::Pool;
use crate::error::Result;

/// A client that keeps its turn for this many polls is taken for dead.
const POLLS: usize = 50;
const POLL: Duration = Duration::from_millis(200);
const FENCED_FOR: Duration = Duration::from_secs(24 * 3600);

/// Runs `work` alone. Whoever had the turn before has finished, or can no longer reach the cluster.
pub fn alone<T>(pool: &Pool, name: &ImageName, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (object, what) = (format!("larder_turn.{}", name.image), format!("image {name}"));
    take(pool, &object).doing("make or delete", &what)?;
    let outcome = work();
    let ended = pool.remove(&object).doing("make or delete", &what);
    outcome.and_then(|done| ended.map(|()| done))
}

fn take(pool: &Pool, object: &str) -> Answer<()> {
    for _ in 0..POLLS {
        if pool.lock(object)? {
            return Ok(());
        }
        sleep(POLL);
    }
    for locker in unless(Errno::NOENT, pool.lockers(object))?.unwrap_or_default() {
        pool.cluster.blocklist(&locker.address, FENCED_FOR)?;
        pool.unlock(object, &locker)?;
    }
    if pool.lock(object)? { Ok(()) } else { Err(Errno::BUSY) }
}
