//! Going through what is cached of a volume, in time that is in proportion to the range or the cache, whichever is less.

use std::ops::Range;

use larder_io::{BLOCK, yield_now};

use super::{Home, Inner, Volume};
use crate::geometry::{Key, LEVELS, Level};

/// Roughly how many slots can be scanned in the time that looking up one line takes.
const SCAN_SPEEDUP: u64 = 8;
const LINES_PER_TURN: u64 = 256;

/// Some bytes of a volume, and how many of them each tier has, and either has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub bytes: u64,
    pub l1_bytes: u64,
    pub l2_bytes: u64,
    pub cached_bytes: u64,
}

/// The same bytes in order, with no overlap.
pub(super) fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let joins = next.start <= last.end;
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
    ranges
}

impl Inner {
    pub(super) fn is_worth_a_scan(&self, lines: u64) -> bool {
        lines > self.pool.table.layout().lines.0.iter().sum::<usize>() as u64 / SCAN_SPEEDUP
    }

    pub(super) fn whole(&self, key: Key) -> Range<u64> {
        self.geometry.bytes(key.line(), &(0..self.geometry.blocks_per_line()))
    }

    /// Calls `visit` once with each line of the volume or its parents that `ranges`, which are merged, touch and that
    /// may be cached.
    pub(super) async fn visit_lines(&self, ranges: &[Range<u64>], mut visit: impl FnMut(Key)) {
        let line_size = self.geometry.line_size();
        let end = self.cacheable_end().div_ceil(line_size);
        let lines = merged(
            ranges.iter().map(|range| range.start / line_size..range.end.div_ceil(line_size).min(end)).collect(),
        );
        let owners: Vec<_> =
            self.leases().map(|lease| lease.id).filter(|&owner| self.pool.census.total(owner) > 0).collect();
        if !self.is_worth_a_scan(lines.iter().map(|range| range.end - range.start).sum::<u64>() * owners.len() as u64) {
            for (done, line) in (1..).zip(lines.into_iter().flatten().take_while(|_| !owners.is_empty())) {
                owners.iter().for_each(|&owner| visit(Key::new(owner, line)));
                if done % LINES_PER_TURN == 0 {
                    yield_now().await;
                }
            }
            return;
        }
        let is_meant = |line: u64| {
            lines.get(lines.partition_point(|range| range.end <= line)).is_some_and(|it| it.contains(&line))
        };
        for (shard, level, slots) in self.pool.stretches() {
            let keys: Vec<_> = {
                let tiers = &self.pool.shard_at(shard).tiers;
                let keys = tiers[level].lines(slots, |owner| owners.contains(&owner)).map(|(_, key)| key);
                keys.filter(|&key| is_meant(key.line()) && (level == Level::L2 || tiers[Level::L2].find(key).is_none()))
                    .collect()
            };
            keys.into_iter().for_each(&mut visit);
            yield_now().await;
        }
    }
}

impl Volume {
    /// How much of `ranges` has each of the tuning's treatments for files, and last how much has the usual one.
    pub async fn coverage(&self, ranges: Vec<Range<u64>>) -> Vec<Coverage> {
        let volume = &self.0;
        let ranges = merged(ranges.into_iter().map(|range| range.start..range.end.min(volume.origin.size())).collect());
        let mut shares = vec![Coverage::default(); volume.plan.borrow().handlings.len()];
        for range in &ranges {
            volume
                .plan
                .borrow()
                .parts(range.clone())
                .for_each(|(part, index)| shares[index].bytes += part.end - part.start);
        }
        let count = |key: Key| {
            let (whole, plan) = (volume.whole(key), volume.plan.borrow());
            let near = ranges[ranges.partition_point(|range| range.end <= whole.start)..]
                .iter()
                .take_while(|it| it.start < whole.end);
            for (part, home) in
                near.flat_map(|range| volume.homes(range.start.max(whole.start)..range.end.min(whole.end)))
            {
                let Home::Line(line) = home else { continue };
                let share = plan.parts(part.clone()).next().and_then(|(_, index)| shares.get_mut(index));
                let Some(share) = share.filter(|_| line.key == key) else { continue };
                let shard = volume.pool.shard(key);
                let slots = shard.find(key, &line.rules);
                for block in volume.geometry.touched(&part) {
                    let start = whole.start + block as u64 * BLOCK;
                    let len = part.end.min(start + BLOCK) - part.start.max(start);
                    let [l1, l2] =
                        LEVELS.map(|level| if shard.mark(level, slots[level], block).is_valid() { len } else { 0 });
                    (share.l1_bytes, share.l2_bytes) = (share.l1_bytes + l1, share.l2_bytes + l2);
                    share.cached_bytes += l1.max(l2);
                }
            }
        };
        volume.visit_lines(&ranges, count).await;
        shares
    }
}
