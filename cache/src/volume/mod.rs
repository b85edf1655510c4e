//! A disk with the pool's tiers in front of it.

mod claim;
mod fetch;
mod join;
mod lend;
mod read;
mod write;

use std::cell::{Cell, RefCell};
use std::io::IoSlice;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use larder_io::{BLOCK, Budget, Buf, Disk, Erase, Event, Lineage, Op, RangeLock, Result, Source};

use crate::checksum::Seed;
use crate::geometry::{Geometry, Key, Level, Tiers};
use crate::pool::Lease;
use crate::shard::Rules;
use crate::{Mode, Pool};

/// What a [`Volume`] is made of. The disks belong to the thread that will use it.
pub struct VolumeParts<'a> {
    pub origin: Rc<dyn Disk>,
    /// Which ranges of the origin equal a parent.
    pub lineage: Option<Rc<dyn Lineage>>,
    /// Names the volume's private lines. Give a token again only if nothing else has written to the origin since.
    pub token: &'a str,
    /// The pool's data disk, if it has an L2.
    pub l2: Option<Rc<dyn Disk>>,
    /// The modes of L1 and L2, where they are not the pool's.
    pub modes: [Option<Mode>; 2],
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
}

pub struct Volume(Rc<Inner>);

struct Inner {
    pool: Arc<Pool>,
    geometry: Geometry,
    modes: [Mode; 2],
    /// While the cache disk is well.
    rules: Rules,
    origin: Rc<dyn Disk>,
    l2: Option<Rc<dyn Disk>>,
    lineage: Option<Rc<dyn Lineage>>,
    private: Option<Lease>,
    /// In the order of [`Lineage::parents`]. Empty if parents are not shared.
    parents: Vec<Option<Lease>>,
    /// Makes overlapping writes reach the origin and the tiers in the same order, and tells fills to keep clear.
    writes: RangeLock,
    /// Bounds what fills hold beyond their readers' needs: the rest of a line, and data on its way to L2.
    fill_budget: Budget,
    claims: Cell<usize>,
    claim_ended: Event,
    lending: Cell<bool>,
    changes_ended: Cell<u64>,
    traffic: RefCell<Traffic>,
}

/// A line as a request sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Line {
    key: Key,
    seed: Seed,
}

/// Where bytes are to be looked for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Home {
    Line(Line),
    Zero,
    Uncached,
}

impl Volume {
    pub fn open(pool: &Arc<Pool>, parts: VolumeParts<'_>) -> std::result::Result<Self, AlreadyOpen> {
        let VolumeParts { origin, lineage, token, l2, modes } = parts;
        let config = &pool.config;
        let modes = Tiers::from_fn(|level| match level {
            _ if pool.table.layout.lines[level] == 0 => Mode::Exclude,
            Level::L1 => modes[0].unwrap_or(config.l1.mode),
            Level::L2 => l2.as_ref().map_or(Mode::Exclude, |_| modes[1].unwrap_or(config.l2.mode)),
        });
        let for_lines = Tiers(modes.0.map(|mode| if mode == Mode::WriteBack { Mode::WriteThrough } else { mode }));
        let rules = Rules { modes: for_lines, promote_after_reads: config.promote_after_reads };
        let private = pool.lease(false, token)?;
        let shared = lineage.iter().filter(|_| config.share_parents && rules.landing().is_some());
        let parents =
            shared.flat_map(|lineage| lineage.parents()).map(|id| pool.lease(true, id).ok().flatten()).collect();
        Ok(Self(Rc::new(Inner {
            pool: pool.clone(),
            geometry: pool.geometry(),
            modes: modes.0,
            rules,
            origin,
            l2,
            lineage,
            private,
            parents,
            writes: RangeLock::new(),
            fill_budget: Budget::default(),
            claims: Cell::new(0),
            claim_ended: Event::new(),
            lending: Cell::new(false),
            changes_ended: Cell::new(0),
            traffic: RefCell::default(),
        })))
    }

    /// The modes of L1 and L2. A tier that the pool lacks is `Exclude`.
    pub fn modes(&self) -> [Mode; 2] {
        self.0.modes
    }

    pub(crate) fn l2(&self) -> Option<Rc<dyn Disk>> {
        self.0.l2.clone()
    }

    pub fn traffic(&self) -> Traffic {
        *self.0.traffic.borrow()
    }

    /// The parents whose lines this volume shares.
    pub fn parents(&self) -> Vec<String> {
        let ids = self.0.lineage.iter().flat_map(|lineage| lineage.parents());
        ids.zip(&self.0.parents).filter(|(_, lease)| lease.is_some()).map(|(id, _)| id.clone()).collect()
    }

    /// Whether a write or an erasure has ended since the last flush began.
    pub fn has_unflushed(&self) -> bool {
        self.0
            .private
            .as_ref()
            .is_none_or(|private| self.0.pool.table.unflushed(private.id).load(Ordering::Acquire) != 0)
    }

    /// Waits until nothing is being filled. A read may return before its data has reached L2.
    pub async fn settle(&self) {
        self.0.claim_ended.wait_until(|| self.0.claims.get() == 0).await;
    }
}

impl Inner {
    fn rules(&self) -> Rules {
        let mut rules = self.rules;
        if !self.pool.l2_is_on() {
            rules.modes[Level::L2] = Mode::Exclude;
        }
        rules
    }

    /// Where caching ends. A last block that is not whole stays out, so a volume can grow under its lines.
    fn cacheable_end(&self) -> u64 {
        let size = self.origin.size();
        (size - size % BLOCK).min(Key::LINES.saturating_mul(self.geometry.line_size()))
    }

    fn line(&self, lease: &Lease, offset: u64) -> Line {
        Line { key: Key::new(lease.id, self.geometry.line_of(offset)), seed: lease.seed }
    }

    /// The longest start of `bytes` that has one home and lies in one line, and that home.
    fn home_of(&self, bytes: Range<u64>) -> (Range<u64>, Home) {
        let end = self.cacheable_end();
        if bytes.start >= end {
            return (bytes, Home::Uncached);
        }
        let part = self.geometry.first_part(bytes.start..bytes.end.min(end));
        let len = part.end - part.start;
        let (source, len) =
            self.lineage.as_ref().map_or((Source::Private, len), |lineage| lineage.locate(part.start, len));
        let part = part.start..part.end.min(part.start + len.max(1));
        let parent = match source {
            Source::Zero => return (part, Home::Zero),
            Source::Parent(index) => self.parents.get(index).and_then(Option::as_ref),
            Source::Private => None,
        };
        let lease = parent.or(self.private.as_ref()).filter(|_| self.rules.landing().is_some());
        let home = lease.map_or(Home::Uncached, |lease| Home::Line(self.line(lease, part.start)));
        (part, home)
    }

    /// `bytes`, cut wherever the line or the home changes.
    fn homes(&self, mut bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, Home)> {
        std::iter::from_fn(move || {
            let (part, home) = (!bytes.is_empty()).then(|| self.home_of(bytes.clone()))?;
            bytes.start = part.end;
            Some((part, home))
        })
    }

    fn count_read(&self, len: usize) {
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
