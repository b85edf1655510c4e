//! Filling the cache in the background.

use std::cell::Cell;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use larder_io::{Budget, Error, Result, Source, now, sleep, timeout, yield_now};

use super::{Inner, Volume};
use crate::geometry::Level;
use crate::shard::Arrival;

/// What one request fetches, and how many run at once while no user needs an origin.
const CHUNK: u64 = 256 << 10;
const DEPTH: usize = 8;
/// What a volume is about to read comes in small pieces, and its user is waiting for them.
const DEPTH_WHEN_EXPECTED: usize = 32;
/// For this long after a user needed an origin, one request runs at a time, and rests three times as long as it took.
const DEFERENCE: Duration = Duration::from_millis(100);
const REST: u32 = 3;
/// How often, and how long, a chunk waits for a fill that another has begun.
const WAITS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

pub enum WarmUp {
    /// All of the volume, as far as it fits. Unless an administrator `insists`, only a fair share of the tier takes
    /// the place of lines that have proved themselves.
    All { bytes_per_second: Option<u64>, insists: bool },
    /// What the volume's user is about to read, in that order.
    Expected(Vec<Range<u64>>),
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Warming {
    pub total: u64,
    pub done: u64,
    pub fetched: u64,
    /// Of what is done, what has a line to be in, and what of that found no room.
    pub cacheable: u64,
    pub refused: u64,
    pub is_over: bool,
    pub error: Option<Error>,
}

/// How to go through some of a volume.
pub(super) struct Pace {
    pub bytes_per_second: Option<u64>,
    pub defers: bool,
    /// How many cacheable bytes may arrive as [`Arrival::Wanted`], and after how many it gives up.
    pub wanted: u64,
    pub most: u64,
}

impl Inner {
    /// The next chunk of `bytes`, past any holes, which a thin volume may have terabytes of.
    pub(super) fn next_chunk(&self, bytes: &mut Range<u64>) -> Option<Range<u64>> {
        bytes.end = bytes.end.min(self.cacheable_end());
        while let Some(lineage) = self.lineage.as_ref().filter(|_| bytes.start < bytes.end) {
            // A lineage may take time in proportion to the run that it finds.
            let (Source::Zero, _) = lineage.locate(bytes.start, CHUNK.min(bytes.end - bytes.start)) else { break };
            let (_, len) = lineage.locate(bytes.start, bytes.end - bytes.start);
            bytes.start += len.max(1);
        }
        let size = CHUNK.max(self.geometry.line_size());
        let chunk = bytes.start..bytes.end.min((bytes.start / size).saturating_add(1).saturating_mul(size));
        bytes.start = chunk.end.max(bytes.start);
        (!chunk.is_empty()).then_some(chunk)
    }

    async fn warm_chunk(
        self: &Rc<Self>,
        chunk: Range<u64>,
        arrival: Arrival,
        budget: &Budget,
        progress: &Cell<Warming>,
    ) -> Result<()> {
        for waits in 0..=WAITS {
            let permit = budget.admit((chunk.end - chunk.start) as usize).await;
            let errand = self.plan_errand(chunk.clone(), arrival, permit);
            for data in join_all(errand.fetches.into_iter().map(|fetch| self.fill(fetch))).await {
                let len = data?.len() as u64;
                progress.update(|so_far| Warming { fetched: so_far.fetched + len, ..so_far });
            }
            let Some((line, bytes)) = errand.busy.filter(|_| waits < WAITS) else {
                progress.update(|it| Warming {
                    cacheable: it.cacheable + errand.cacheable,
                    refused: it.refused + errand.refused,
                    ..it
                });
                break;
            };
            let blocks = self.geometry.touched(&bytes);
            timeout(
                PATIENCE,
                poll_fn(|cx| self.pool.shard(line.key).poll_settled(cx, line.key, blocks.clone(), &line.rules)),
            )
            .await;
        }
        Ok(())
    }

    /// Fetches what the cache lacks of `chunks`. Returns whether it got to their end.
    pub(super) async fn go_through(
        self: &Rc<Self>,
        mut chunks: impl Iterator<Item = Range<u64>>,
        pace: Pace,
        progress: &Cell<Warming>,
    ) -> Result<bool> {
        let (budget, mut running, began) = (Budget::default(), FuturesUnordered::new(), now());
        let (mut outcome, mut next) = (Ok(()), chunks.next());
        while let Some(chunk) = next.clone().filter(|_| outcome.is_ok() && progress.get().cacheable < pace.most) {
            let defers = pace.defers && self.pool.had_demand_within(DEFERENCE);
            let depth = match () {
                _ if defers || pace.bytes_per_second.is_some_and(|rate| rate < 64 * CHUNK) => 1,
                _ if pace.defers => DEPTH,
                _ => DEPTH_WHEN_EXPECTED,
            };
            if running.len() >= depth {
                outcome = running.next().await.unwrap_or(Ok(()));
                continue;
            }
            let arrival = if progress.get().cacheable < pace.wanted { Arrival::Wanted } else { Arrival::Ahead };
            let budget = &budget;
            running.push(async move {
                let earned =
                    pace.bytes_per_second.map_or(0.0, |rate| progress.get().fetched as f64 / rate.max(1) as f64);
                sleep(Duration::try_from_secs_f64(earned).unwrap_or(Duration::MAX).saturating_sub(now() - began)).await;
                let (started, before) = (now(), progress.get().fetched);
                self.warm_chunk(chunk.clone(), arrival, budget, progress).await?;
                if defers && progress.get().fetched > before {
                    sleep((now() - started) * REST).await;
                }
                progress.update(|it| Warming { done: it.done + (chunk.end - chunk.start), ..it });
                yield_now().await;
                Ok(())
            });
            next = chunks.next();
        }
        while let Some(ended) = running.next().await {
            outcome = outcome.and(ended);
        }
        outcome.map(|()| next.is_none())
    }

    /// The bytes that the volume's lines could take of the tier in which its misses land.
    pub(super) fn room(&self) -> u64 {
        let plan = self.plan.borrow();
        let level = plan.handlings.iter().filter_map(|it| it.rules.landing()).max_by_key(|&level| level as usize);
        let (lines, percent) = match level {
            None => (0, 0),
            Some(Level::L1) => (self.pool.room(Level::L1).1 as u64, 100),
            Some(Level::L2) => (self.pool.room(Level::L2).1 as u64, plan.config.low_watermark.into()),
        };
        let (mut room, config) = (lines * percent / 100 * self.geometry.line_size(), plan.config);
        if level == Some(Level::L2) {
            let own = u64::from(plan.handlings[0].rules.most_l2_lines) * config.line_size;
            let is_clone = config.share_parents && self.parents.get().is_some_and(|parents| !parents.is_empty());
            room = room.min(own.saturating_add(if is_clone { config.parent_limit } else { 0 }));
        }
        room
    }
}

impl Volume {
    /// Fetches what the cache lacks. It ends early, with the rest counted as refused, once the tier is full of it.
    pub async fn warm(&self, warm_up: WarmUp, progress: &Cell<Warming>) {
        let (volume, room) = (&self.0, self.0.room());
        let share = room / volume.pool.owners_in_use().max(1) as u64;
        let (ranges, pace) = match warm_up {
            WarmUp::All { bytes_per_second, insists } => {
                let all = 0..volume.cacheable_end();
                (
                    vec![all],
                    Pace { bytes_per_second, defers: true, wanted: if insists { room } else { share }, most: room },
                )
            }
            WarmUp::Expected(ranges) => {
                (ranges, Pace { bytes_per_second: None, defers: false, wanted: share, most: room })
            }
        };
        let len = |range: &Range<u64>| range.end.min(volume.cacheable_end()).saturating_sub(range.start);
        progress.set(Warming { total: ranges.iter().map(len).fold(0, u64::saturating_add), ..Warming::default() });
        let chunks = ranges.into_iter().flat_map(|mut rest| {
            std::iter::from_fn(move || {
                let before = len(&rest);
                let chunk = volume.next_chunk(&mut rest);
                let holes = before.saturating_sub(len(&rest) + chunk.as_ref().map_or(0, len));
                progress.update(|it| Warming { done: it.done + holes, ..it });
                chunk
            })
        });
        let outcome = volume.go_through(chunks, pace, progress).await;
        timeout(PATIENCE, self.settle()).await;
        progress.update(|it| {
            let left = if outcome == Ok(false) { it.total.saturating_sub(it.done) } else { 0 };
            Warming { refused: it.refused + left, is_over: true, error: outcome.err(), ..it }
        });
    }
}
