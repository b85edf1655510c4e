//! Turning L2's clean lines off while the cache disk fails or hangs, and on again when it is well.
//!
//! Writes go on emptying L2's blocks meanwhile, which takes no I/O. So what is valid when it comes back is still right.

use std::time::Duration;

use larder_io::{BLOCK, BufMut, Disk, Error, Op, Result, timeout};

use super::Pool;
use crate::eviction::Demand;
use crate::geometry::{Level, SHARDS};
use crate::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

/// How long a request waits for the cache disk before it does without.
const PATIENCE: Duration = Duration::from_secs(5);
/// A few bad sectors are no reason to give up a disk.
const FAILURES_IN_A_ROW: u32 = 8;

#[derive(Default)]
pub(crate) struct Health {
    off: AtomicBool,
    failures_in_a_row: AtomicU32,
    pub errors: AtomicU64,
}

impl Pool {
    pub fn l2_is_on(&self) -> bool {
        !self.health.off.load(Ordering::Relaxed)
    }

    /// Makes a request of the data disk. One that is given up may still land, and checksums see to that.
    pub(crate) async fn ask_l2<T>(&self, request: Op<'_, Result<T>>) -> Result<T> {
        let outcome = timeout(PATIENCE, request).await.unwrap_or(Err(Error::TimedOut));
        let Health { off, failures_in_a_row, errors } = &self.health;
        let Err(error) = outcome else {
            if failures_in_a_row.load(Ordering::Relaxed) > 0 {
                failures_in_a_row.store(0, Ordering::Relaxed);
            }
            return outcome;
        };
        let errors = errors.fetch_add(1, Ordering::Relaxed) + 1;
        if errors.is_power_of_two() {
            tracing::warn!(%error, errors, "the cache disk failed a request, which goes to the origin instead");
        }
        // A full disk still serves what it has.
        let counted = u32::from(error != Error::NoSpace);
        let in_a_row = failures_in_a_row.fetch_add(counted, Ordering::Relaxed).saturating_add(counted);
        if (error == Error::TimedOut || in_a_row >= FAILURES_IN_A_ROW) && !off.swap(true, Ordering::Relaxed) {
            tracing::warn!(%error, "L2 is off until the cache disk is well again");
        }
        outcome
    }

    /// If L2 is off, tries the data disk, and turns L2 on if it gives back what it is given.
    ///
    /// It waits for as long as the disk takes, so that a disk that hangs is not sent more.
    pub async fn probe(&self, data: &dyn Disk) {
        let take = |shard| {
            let mut slots = self.shard_at(shard);
            Some((shard, slots.tiers[Level::L2].borrow_hollow().or_else(|| slots.retire(Level::L2, Demand::Space))?))
        };
        let Some((shard, slot)) = (0..SHARDS).filter(|_| !self.l2_is_on()).find_map(take) else { return };
        let offset = self.geometry().line_start(slot.in_tier(shard) as u64);
        let mut pattern = BufMut::new(BLOCK as usize);
        pattern.fill(self.health.errors.load(Ordering::Relaxed) as u8 | 1);
        let pattern = pattern.freeze();
        let started = larder_io::now();
        let is_well = match data.write(offset, pattern.clone()).await {
            Ok(()) => data.read(offset, pattern.len()).await.is_ok_and(|found| *found == *pattern),
            Err(error) => error == Error::NoSpace && data.read(offset, pattern.len()).await.is_ok(),
        };
        self.shard_at(shard).tiers[Level::L2].restore(slot);
        if is_well && larder_io::now() - started < PATIENCE {
            self.health.failures_in_a_row.store(0, Ordering::Relaxed);
            self.health.off.store(false, Ordering::Relaxed);
            tracing::info!("the cache disk is well, and L2 is on again");
        }
    }
}
