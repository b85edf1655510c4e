//! One policy's L1 and L2, shared by the volumes of all threads.

mod drops;
mod header;
mod health;
mod open;
mod owners;
mod saved;
mod space;
mod usage;

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use twox_hash::XxHash3_64;

pub use drops::Whose;
pub use header::RunId;
pub use open::{History, OpenError, check_format};
pub(crate) use owners::Census;
use owners::{Name, Owners};
pub(crate) use space::STEP;
pub use usage::{ParentUsage, TierUsage, Usage};

use crate::back::Quota;
use crate::checksum::Seed;
use crate::curve::{Curve, Sampler};
use crate::geometry::{Geometry, Key, OwnerId, Tiers};
use crate::qos::Limiter;
use crate::shard::Shard;
use crate::sync::atomic::{AtomicU64, Ordering};
use crate::sync::{Mutex, MutexGuard};
use crate::table::Table;
use crate::{AlreadyOpen, Config};

/// On cache lines of its own, so that threads in different shards do not slow each other.
#[repr(align(128))]
struct Padded(Mutex<Shard>);

pub struct Pool {
    /// Volumes go by copies of it, which they take when they are tuned.
    config: Mutex<Config>,
    pub(crate) table: Arc<Table>,
    shards: Vec<Padded>,
    owners: Mutex<Owners>,
    pub(crate) census: Arc<Census>,
    secret: u64,
    run: RunId,
    pub(crate) checksum_errors: AtomicU64,
    health: health::Health,
    pub(crate) quotas: Tiers<Quota>,
    space: Tiers<Mutex<space::Space>>,
    pub(crate) parent_limiter: Mutex<Limiter>,
    pub(crate) sampler: parking_lot::Mutex<Sampler>,
    /// Goes up when pinned lines may have been dropped or let go, which a volume may want back.
    pub(crate) unpinnings: std::sync::atomic::AtomicU64,
    opened: Instant,
    /// The milliseconds from then until a volume's user last went to its origin. Zero if none has.
    last_demand: std::sync::atomic::AtomicU64,
}

/// Keeps an owner's number from being given to another.
pub(crate) struct Lease {
    pool: Arc<Pool>,
    pub id: OwnerId,
    pub seed: Seed,
    /// Tells its lines from those of earlier owners of the number, in the curves.
    pub salt: u64,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut owners = self.pool.owners.lock();
        if owners.release(self.id) {
            self.pool.drop_lines(self.id, |_| true);
        }
    }
}

impl Pool {
    /// The pool's memory. Given to the next [`open`](Self::open), it keeps both tiers warm however this process ends.
    pub fn memory(&self) -> BorrowedFd<'_> {
        self.table.file()
    }

    /// Whether a volume's last user, in this process or one that was killed, ended with writes that it had not flushed.
    /// If the origin can have lost them, its lines must not go on showing them.
    pub fn ended_unflushed(&self, token: &str) -> bool {
        let id = self.owners.lock().find(&Name { is_parent: false, text: token.to_owned() });
        id.is_some_and(|id| self.table.unflushed(id).load(Ordering::Acquire) != 0)
    }

    /// Drops the private lines of every volume whose token `doomed` accepts.
    pub fn forget(&self, doomed: impl Fn(&str) -> bool) {
        let mut owners = self.owners.lock();
        let ids: Vec<_> =
            owners.all().filter(|(name, _)| !name.is_parent && doomed(&name.text)).map(|(_, id)| id).collect();
        for id in ids {
            self.remove_owner(&mut owners, id);
        }
    }

    fn remove_owner(&self, owners: &mut Owners, id: OwnerId) {
        if owners.forget(&self.table, id) {
            self.drop_lines(id, |_| true);
        }
    }

    pub fn config(&self) -> Config {
        *self.config.lock()
    }

    /// What all its volumes together would get at other sizes.
    pub fn curve(&self) -> Curve {
        let scale = self.config().scale();
        self.sampler.lock().curve(scale)
    }

    pub(crate) fn owners_in_use(&self) -> usize {
        self.owners.lock().in_use()
    }

    fn millis(&self) -> u64 {
        larder_io::now().saturating_duration_since(self.opened).as_millis() as u64 + 1
    }

    /// Notes that a volume's user is waiting for its origin. Threads write to the same memory only once a millisecond.
    pub(crate) fn note_demand(&self) {
        let now = self.millis();
        if self.last_demand.load(Ordering::Relaxed) != now {
            self.last_demand.store(now, Ordering::Relaxed);
        }
    }

    pub(crate) fn had_demand_within(&self, time: Duration) -> bool {
        let last = self.last_demand.load(Ordering::Relaxed);
        last > 0 && u128::from(self.millis().saturating_sub(last)) <= time.as_millis()
    }

    /// `Ok(None)` if the pool has no room for another owner.
    pub(crate) fn lease(self: &Arc<Self>, is_parent: bool, text: &str) -> Result<Option<Lease>, AlreadyOpen> {
        let name = Name { is_parent, text: text.to_owned() };
        let mut owners = self.owners.lock();
        let id = owners.find(&name).or_else(|| owners.add(&self.table, &name)).or_else(|| {
            let idle = owners.all().map(|(_, id)| id).filter(|&id| owners.users(id) == 0);
            let smallest = idle.min_by_key(|&id| (self.census.total(id), id.index()))?;
            self.remove_owner(&mut owners, smallest);
            owners.add(&self.table, &name)
        });
        let Some(id) = id else { return Ok(None) };
        if !is_parent && owners.users(id) > 0 {
            return Err(AlreadyOpen);
        }
        owners.acquire(id);
        let (seed, salt) = (Seed::new(self.secret, is_parent, text), XxHash3_64::oneshot(text.as_bytes()));
        Ok(Some(Lease { pool: self.clone(), id, seed, salt }))
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.table.geometry
    }

    pub(crate) fn shard(&self, key: Key) -> MutexGuard<'_, Shard> {
        self.shard_at(key.shard())
    }

    pub(crate) fn shard_at(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].0.lock()
    }
}
