//! Writes and erasures. Both empty the cached blocks first, so that no failure or crash leaves an old copy valid.

use std::convert::Infallible;
use std::future::poll_fn;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{self, MaybeDone};
use larder_io::{Buf, Erase, Op, RangeGuard, Result, check_range, now, sleep, yield_now};

use super::Inner;
use super::claim::{Cause, Claim};
use super::join::join;
use super::streams::Step;
use crate::geometry::Key;
use crate::pool::Lease;
use crate::sync::spawn;

type Claims = smallvec::SmallVec<[Claim; 2]>;

/// How many lines an erasure empties before it lets other requests run.
const LINES_PER_TURN: usize = 1024;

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

    /// Empties the blocks of a write, and claims those that a tier will keep.
    fn claim_write(self: &Rc<Self>, mut rest: Range<u64>, step: Step) -> Claims {
        let (mut claims, start) = (Claims::new(), rest.start);
        while let Some(private) = self.private.as_ref().filter(|_| !rest.is_empty()) {
            let (part, mut line) = self.line(private, rest.clone());
            line.rules.admits = line.rules.pins || self.is_within_cutoff(step.before + part.start - start);
            self.sample_write(&line, &part);
            let (touched, covered) = (self.geometry.touched(&part), self.geometry.covered(&part));
            let holds = self.pool.shard(line.key).begin_write(
                line.key,
                self.continues(step, &part),
                touched,
                covered,
                &line.rules,
            );
            claims.extend(holds.0.into_iter().flatten().map(|hold| Claim::new(self, line, hold)));
            rest.start = part.end;
        }
        self.pass_on_samples_if_due();
        claims
    }

    pub(super) async fn write(self: &Rc<Self>, offset: u64, data: Buf) -> Result<()> {
        let (_turn, cacheable) = self.begin_change(offset, data.len() as u64).await?;
        let step = self.write_streams.borrow_mut().follow(&(offset..offset + data.len() as u64));
        let (on_disk, in_ram): (Claims, Claims) =
            self.claim_write(cacheable, step).into_iter().partition(Claim::is_on_disk);
        self.pool.note_demand();
        let (began, delay) = (now(), self.gathering.delay(if on_disk.len() == 1 { self.claims.get() } else { 0 }));
        let mut staging = future::maybe_done(Op::new(stage(on_disk, data.clone(), offset, delay)));
        let mut writing = self.origin.write(offset, data.clone());
        let written = poll_fn(|cx| {
            let written = writing.poll_unpin(cx);
            let _ = staging.poll_unpin(cx);
            written
        })
        .await;
        self.gathering.note_origin(now() - began);
        self.note_unflushed();
        let keep =
            |claims: Claims, data: &Buf| claims.into_iter().for_each(|claim| claim.publish(data, offset, Cause::Write));
        // The writer does not wait for a cache disk that is slower than the origin, unless too much is waiting for it.
        let is_behind = matches!(staging, MaybeDone::Future(_));
        match (written.is_ok() && is_behind).then(|| self.fill_budget.try_admit(data.len())).flatten() {
            Some(permit) => {
                let data = data.clone();
                spawn(async move {
                    staged(staging).await.into_iter().for_each(|claim| claim.publish(&data, offset, Cause::Write));
                    drop(permit);
                });
            }
            None => {
                let staged = staged(staging).await;
                written?;
                keep(staged, &data);
            }
        }
        keep(in_ram, &data);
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

        let mut by_line = [bytes.clone(), 0..0];
        if self.is_worth_a_scan(whole_lines.end.saturating_sub(whole_lines.start)) {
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

/// Returns those of `claims` whose part of `data` is on L2.
async fn stage(claims: Claims, data: Buf, offset: u64, delay: Duration) -> Claims {
    if !delay.is_zero() {
        sleep(delay).await;
    }
    let mut staged = Claims::new();
    let staging = claims.into_iter().map(|claim| Op::new(claim.stage(&data, offset))).collect();
    let Ok(()) = join(staging, |claim| {
        staged.extend(claim);
        Ok::<_, Infallible>(())
    })
    .await;
    staged
}

async fn staged(mut staging: MaybeDone<Op<'static, Claims>>) -> Claims {
    (&mut staging).await;
    Pin::new(&mut staging).take_output().unwrap_or_default()
}
