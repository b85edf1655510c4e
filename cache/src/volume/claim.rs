//! Holds and claims that are given back however their request ends. Neither may be dropped under its shard's lock.

use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use larder_io::Buf;

use super::{Inner, Line, relative};
use crate::geometry::Level;
use crate::shard::{Hold, Verdict};

impl Inner {
    fn in_volume(&self, hold: &Hold) -> Range<u64> {
        self.geometry.bytes(hold.key.line(), &hold.blocks)
    }

    fn in_tier(&self, hold: &Hold) -> u64 {
        self.geometry.bytes(hold.slot.in_tier(hold.key.shard()) as u64, &hold.blocks).start
    }
}

/// Valid blocks of L2 that are being read.
pub(super) struct Hit<'a> {
    pub volume: &'a Inner,
    pub line: Line,
    pub hold: Hold,
}

impl Hit<'_> {
    /// The `wanted` bytes, or `None` if they must be looked for again.
    pub async fn read(self, wanted: &Range<u64>) -> Option<Buf> {
        let Self { volume, line, hold } = &self;
        let bytes = volume.in_volume(hold);
        let read = volume.l2.get()?.read(volume.in_tier(hold), (bytes.end - bytes.start) as usize);
        let Ok(data) = volume.pool.ask_l2(read).await else {
            volume.pool.shard(line.key).condemn(hold);
            return None;
        };
        let verify = |marks: &[_]| volume.pool.shard(line.key).verify(hold, &data, marks, &line.rules);
        let verdict = line.seed.marks(bytes.start, &data, verify);
        if verdict == Verdict::Damaged {
            let errors = volume.pool.checksum_errors.fetch_add(1, Ordering::Relaxed) + 1;
            if errors.is_power_of_two() {
                tracing::warn!(errors, "data on the cache disk failed its checksum, and is fetched again");
            }
        }
        (verdict == Verdict::Good).then(|| data.slice(relative(wanted, bytes.start)))
    }
}

impl Drop for Hit<'_> {
    fn drop(&mut self) {
        self.volume.pool.shard(self.line.key).release(&self.hold);
    }
}

/// Blocks that this request is filling. Dropping it leaves them empty.
pub(super) struct Claim {
    volume: Rc<Inner>,
    pub line: Line,
    hold: Hold,
    published: bool,
    has_arrived: bool,
}

/// Why data is going into the cache. Only a read can promote.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Read,
    Write,
}

impl Claim {
    pub fn new(volume: &Rc<Inner>, line: Line, hold: Hold) -> Self {
        volume.claims.update(|claims| claims + 1);
        Self { volume: volume.clone(), line, hold, published: false, has_arrived: false }
    }

    pub fn bytes(&self) -> Range<u64> {
        self.volume.in_volume(&self.hold)
    }

    pub fn is_on_disk(&self) -> bool {
        self.hold.level == Level::L2
    }

    /// Lets the volume's readers have what the origin returned, which lies at offset `base`.
    pub fn offer(&mut self, data: &Buf, base: u64) {
        self.has_arrived = true;
        self.volume.note_arrival(&self.hold, data.slice(relative(&self.bytes(), base)));
    }

    /// Does the I/O that must come before [`publish`](Self::publish). `data` lies at offset `base` of the volume.
    pub async fn stage(self, data: &Buf, base: u64) -> Option<Self> {
        if self.is_on_disk() {
            let data = data.slice(relative(&self.bytes(), base));
            self.volume.pool.ask_l2(self.volume.l2.get()?.write(self.volume.in_tier(&self.hold), data)).await.ok()?;
        }
        Some(self)
    }

    /// Makes the blocks valid, apart from those that a write has spoiled.
    pub fn publish(mut self, data: &[u8], base: u64, cause: Cause) {
        let bytes = self.bytes();
        let (data, volume) = (&data[relative(&bytes, base)], &self.volume);
        let shard = || volume.pool.shard(self.line.key);
        if self.is_on_disk() {
            let promotion = (cause == Cause::Read).then_some(self.line.rules);
            self.line
                .seed
                .marks(bytes.start, data, |marks| shard().publish_on_disk(&self.hold, data, marks, promotion.as_ref()));
        } else {
            shard().publish_in_ram(&self.hold, data);
        }
        self.published = true;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.has_arrived {
            self.volume.forget_arrival(&self.hold);
        }
        if !self.published {
            self.volume.pool.shard(self.line.key).abandon(&self.hold);
        }
        self.volume.claims.update(|claims| claims - 1);
        self.volume.claim_ended.notify();
    }
}
