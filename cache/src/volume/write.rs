//! Writes and erasures. Both empty the cached blocks first, so that no failure or crash leaves an old copy valid.

use std::convert::Infallible;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use futures_util::future;
use larder_io::{Buf, Erase, Op, RangeGuard, Result, check_range, yield_now};

use super::Inner;
use super::claim::{Cause, Claim};
use super::join::{Parts, join};
use crate::geometry::Key;
use crate::pool::Lease;

/// How many lines an erasure empties before it lets other requests run.
const LINES_PER_TURN: usize = 1024;
/// Roughly how many slots can be scanned in the time that looking up one line takes.
const SCAN_SPEEDUP: u64 = 8;

impl Inner {
    /// Waits for earlier changes to the range. Returns the guard, and the part of the range that can be cached.
    async fn begin_change(&self, offset: u64, len: u64) -> Result<(RangeGuard<'_>, Range<u64>)> {
        check_range(self.origin.size(), offset, len)?;
        let turn = self.writes.lock(offset..offset + len).await;
        self.assert_not_lending();
        Ok((turn, offset..(offset + len).min(self.cacheable_end())))
    }

    fn assert_not_lending(&self) {
        assert!(!self.lending.get(), "a volume was changed from within `lend`");
    }

    pub(super) async fn write(self: &Rc<Self>, offset: u64, data: Buf) -> Result<()> {
        let (_turn, cacheable) = self.begin_change(offset, data.len() as u64).await?;
        let mut staging = Parts::new();
        if let Some(private) = &self.private {
            for part in self.geometry.parts(cacheable) {
                let (line, geometry) = (self.line(private, part.start), self.geometry);
                let (bytes, touched, covered) =
                    (geometry.within(&part), geometry.touched(&part), geometry.covered(&part));
                let pins = self.pool.shard(line.key).begin_write(line.key, &bytes, touched, covered, &self.rules());
                let claims = pins.0.into_iter().flatten().map(|pin| Claim::new(self, line, pin));
                staging.extend(claims.map(|claim| Op::new(claim.stage(&data, offset))));
            }
        }
        let mut staged = smallvec::SmallVec::<[Claim; 4]>::new();
        let gather = join(staging, |claim| {
            staged.extend(claim);
            Ok::<_, Infallible>(())
        });
        let (written, Ok(())) = future::join(self.origin.write(offset, data.clone()), gather).await;
        self.note_unflushed();
        written?;
        staged.into_iter().for_each(|claim| claim.publish(&data, offset, Cause::Write));
        let mut traffic = self.traffic.borrow_mut();
        traffic.writes += 1;
        traffic.written_bytes += data.len() as u64;
        traffic.origin_written_bytes = traffic.written_bytes;
        Ok(())
    }

    pub(super) async fn erase(&self, offset: u64, len: u64, how: Erase) -> Result<()> {
        let (_turn, cacheable) = self.begin_change(offset, len).await?;
        if let Some(private) = self.private.as_ref().filter(|private| self.pool.census.total(private.id) > 0) {
            self.invalidate(private, cacheable).await;
        }
        let erased = self.origin.erase(offset, len, how).await;
        self.note_unflushed();
        erased
    }

    fn set_unflushed(&self, unflushed: bool) {
        if let Some(private) = &self.private {
            self.pool.table.unflushed(private.id).store(unflushed.into(), Ordering::Release);
        }
    }

    fn note_unflushed(&self) {
        self.changes_ended.update(|count| count + 1);
        self.set_unflushed(true);
    }

    pub(super) async fn flush(&self) -> Result<()> {
        let covered = self.changes_ended.get();
        self.origin.flush().await?;
        if self.changes_ended.get() == covered {
            self.set_unflushed(false);
        }
        Ok(())
    }

    /// Takes time in proportion to the range or to the cache, whichever is less.
    async fn invalidate(&self, private: &Lease, bytes: Range<u64>) {
        let geometry = self.geometry;
        let whole_lines = bytes.start.div_ceil(geometry.line_size())..geometry.line_of(bytes.end);
        let slots = self.pool.table.layout.lines.0.iter().sum::<usize>() as u64;
        let mut by_line = [bytes.clone(), 0..0];
        if whole_lines.end.saturating_sub(whole_lines.start) > slots / SCAN_SPEEDUP {
            self.pool.drop_lines(private.id, |line| whole_lines.contains(&line));
            by_line =
                [bytes.start..geometry.line_start(whole_lines.start), geometry.line_start(whole_lines.end)..bytes.end];
        }
        for (done, part) in (1..).zip(by_line.into_iter().flat_map(|bytes| geometry.parts(bytes))) {
            let key = Key::new(private.id, geometry.line_of(part.start));
            self.pool.shard(key).invalidate(key, geometry.touched(&part));
            if done % LINES_PER_TURN == 0 {
                yield_now().await;
                self.assert_not_lending();
            }
        }
    }
}
