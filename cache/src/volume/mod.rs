//! A disk with the pool's tiers in front of it.

mod ahead;
mod appetite;
mod arrivals;
mod claim;
mod fetch;
mod gather;
mod homes;
mod join;
mod lend;
mod pinning;
mod plan;
mod read;
mod sampling;
mod streams;
mod survey;
mod tune;
mod warm;
mod write;

use std::cell::{Cell, OnceCell, RefCell};
use std::io::IoSlice;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_io::{Budget, Buf, Disk, Erase, Event, Lineage, Op, RangeLock, Result};

use self::appetite::Appetite;
use self::homes::{Home, Line};
use self::plan::Plan;
pub use self::plan::{FileTag, Treatment, Tuning};
use self::streams::Streams;
pub use self::survey::Coverage;
pub use self::warm::{WarmUp, Warming};
use crate::geometry::{Geometry, Key, Level};
use crate::pool::Lease;
use crate::{Latencies, Pool};

/// What a [`Volume`] is made of. The disks belong to the thread that will use it.
pub struct VolumeParts<'a> {
    pub origin: Rc<dyn Disk>,
    /// Which ranges of the origin equal a parent.
    pub lineage: Option<Rc<dyn Lineage>>,
    /// Names the volume's private lines. Give a token again only if nothing else has written to the origin since.
    pub token: &'a str,
    /// The pool's data disk, if it has an L2.
    pub l2: Option<Rc<dyn Disk>>,
    pub tuning: Tuning,
}

#[derive(Debug, thiserror::Error)]
#[error("another open volume has the same private lines")]
pub struct AlreadyOpen;

/// Counts since the volume was opened. Ranges that the lineage knows to be zeroes are neither hits nor misses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub l1_hit_bytes: u64,
    pub l2_hit_bytes: u64,
    pub parent_hit_bytes: u64,
    pub miss_bytes: u64,
    pub origin_read_bytes: u64,
    pub origin_written_bytes: u64,
    pub throttled_requests: u64,
    pub throttled: Duration,
}

pub struct Volume(Rc<Inner>);

struct Inner {
    pool: Arc<Pool>,
    geometry: Geometry,
    /// It is never borrowed across a wait.
    plan: RefCell<Plan>,
    origin: Rc<dyn Disk>,
    l2: OnceCell<Rc<dyn Disk>>,
    lineage: Option<Rc<dyn Lineage>>,
    private: Option<Lease>,
    /// In the order of [`Lineage::parents`], from when the volume first shares them.
    parents: OnceCell<Vec<Option<Lease>>>,
    /// Makes overlapping writes reach the origin and the tiers in the same order, and tells fills to keep clear.
    writes: RangeLock,
    /// Bounds what fills hold beyond their readers' needs: what is fetched ahead, and data on its way to L2.
    fill_budget: Budget,
    claims: Cell<usize>,
    arrivals: RefCell<Vec<arrivals::Arrived>>,
    keeps_fetches: Cell<bool>,
    claim_ended: Event,
    lending: Cell<bool>,
    changes_ended: Cell<u64>,
    read_streams: RefCell<Streams>,
    write_streams: RefCell<Streams>,
    appetite: RefCell<Appetite>,
    chores: tune::Chores,
    gathering: gather::Gathering,
    traffic: RefCell<Traffic>,
    latencies: RefCell<Latencies>,
    sampling: RefCell<sampling::Sampling>,
}

impl Volume {
    pub fn open(pool: &Arc<Pool>, parts: VolumeParts<'_>) -> std::result::Result<Self, AlreadyOpen> {
        let VolumeParts { origin, lineage, token, l2, tuning } = parts;
        let inner = Inner {
            pool: pool.clone(),
            geometry: pool.geometry(),
            plan: RefCell::new(tune::plan(pool, tuning, l2.is_some(), origin.size())),
            origin,
            l2: l2.map(OnceCell::from).unwrap_or_default(),
            lineage,
            private: pool.lease(false, token)?,
            parents: OnceCell::new(),
            writes: RangeLock::new(),
            fill_budget: Budget::default(),
            claims: Cell::new(0),
            arrivals: RefCell::default(),
            keeps_fetches: Cell::new(true),
            claim_ended: Event::new(),
            lending: Cell::new(false),
            changes_ended: Cell::new(0),
            read_streams: RefCell::default(),
            write_streams: RefCell::default(),
            appetite: RefCell::default(),
            chores: tune::Chores::default(),
            gathering: gather::Gathering::default(),
            traffic: RefCell::default(),
            latencies: RefCell::default(),
            sampling: RefCell::default(),
        };
        inner.take_up_plan();
        Ok(Self(Rc::new(inner)))
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.0.pool
    }

    pub(crate) fn l2(&self) -> Option<Rc<dyn Disk>> {
        self.0.l2.get().cloned()
    }

    pub fn traffic(&self) -> Traffic {
        *self.0.traffic.borrow()
    }

    pub(crate) fn latencies(&self) -> &RefCell<Latencies> {
        &self.0.latencies
    }

    /// The parents whose lines this volume shares.
    pub fn parents(&self) -> Vec<String> {
        let ids = self.0.lineage.iter().flat_map(|lineage| lineage.parents());
        let leases = self.0.parents.get().filter(|_| self.0.plan.borrow().config.share_parents);
        ids.zip(leases.into_iter().flatten()).filter(|(_, lease)| lease.is_some()).map(|(id, _)| id.clone()).collect()
    }

    /// What its own lines take of L1 and L2, in bytes.
    pub fn private_bytes(&self) -> [u64; 2] {
        let lines = self.0.private.as_ref().map(|private| self.0.pool.census.lines(private.id)).unwrap_or_default();
        lines.0.map(|lines| lines * self.0.geometry.line_size())
    }

    /// Whether a write or an erasure has ended since the last flush began.
    pub fn has_unflushed(&self) -> bool {
        self.0
            .private
            .as_ref()
            .is_none_or(|private| self.0.pool.table.unflushed(private.id).load(Ordering::Acquire) != 0)
    }

    /// For a volume that lets go of its origin. A read that is still running could return the next owner's writes.
    pub fn disown_fetches(&self) {
        self.0.keeps_fetches.set(false);
    }

    /// Waits until nothing is being filled. A read may return before its data has reached L2.
    pub async fn settle(&self) {
        self.0.claim_ended.wait_until(|| self.0.claims.get() == 0).await;
    }
}

impl Inner {
    /// The owners that it may have lines of.
    fn leases(&self) -> impl Iterator<Item = &Lease> {
        self.private.iter().chain(self.parents.get().into_iter().flatten().flatten())
    }

    fn count_read(&self, len: usize) {
        self.pass_on_samples_if_due();
        let mut traffic = self.traffic.borrow_mut();
        traffic.reads += 1;
        traffic.read_bytes += len as u64;
    }

    fn count_hit(&self, level: Level, key: Key, bytes: &Range<u64>) {
        let (mut traffic, len) = (self.traffic.borrow_mut(), bytes.end - bytes.start);
        match level {
            Level::L1 => traffic.l1_hit_bytes += len,
            Level::L2 => traffic.l2_hit_bytes += len,
        }
        self.appetite.borrow_mut().note_hit(len);
        if key.owner().is_parent() {
            traffic.parent_hit_bytes += len;
        }
    }
}

/// Where `part` lies in a buffer that starts at offset `base` of the volume.
fn relative(part: &Range<u64>, base: u64) -> Range<usize> {
    (part.start - base) as usize..(part.end - base) as usize
}

impl Disk for Volume {
    fn size(&self) -> u64 {
        self.0.origin.size()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.0.read(offset, len)
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(self.0.write(offset, data))
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        Op::new(self.0.erase(offset, len, how))
    }

    /// No tier holds anything that the origin lacks.
    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(self.0.flush())
    }

    fn lend(&self, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        self.0.lend(offset, len, sink)
    }
}
