//! Going through the slots for the lines of some owners, a few at a time so that no shard is locked for long.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_io::{sleep, yield_now};

use super::Pool;
use crate::eviction::Kind;
use crate::geometry::{LEVELS, Level, OwnerId, SHARDS, Tiers, share_of};

const SLOTS_AT_ONCE: usize = 2048;
/// How often and how soon a purge comes back for lines that I/O was using.
const RETRIES: usize = 100;
const RETRY: Duration = Duration::from_millis(5);

/// Whose lines to purge.
pub enum Whose<'a> {
    /// The private lines that have this token.
    Volume(&'a str),
    /// The parents whose identities this accepts.
    Parents(&'a dyn Fn(&str) -> bool),
    All,
}

impl Pool {
    /// Every slot of the pool, in stretches of one tier of one shard.
    pub(crate) fn stretches(&self) -> impl Iterator<Item = (usize, Level, Range<usize>)> + use<> {
        let slots = self.table.layout().lines;
        let tiers = (0..SHARDS).flat_map(|shard| LEVELS.map(|level| (shard, level)));
        tiers.flat_map(move |(shard, level)| {
            (0..share_of(slots[level], shard))
                .step_by(SLOTS_AT_ONCE)
                .map(move |first| (shard, level, first..first + SLOTS_AT_ONCE))
        })
    }

    /// Empties the lines of `owner` whose numbers `doomed` accepts. No other thread may be reading them.
    pub(crate) fn drop_lines(&self, owner: OwnerId, doomed: impl Fn(u64) -> bool) {
        for (shard, level, slots) in self.stretches().take_while(|_| self.census.total(owner) > 0) {
            let tier = &mut self.shard_at(shard).tiers[level];
            if !tier.order.has_lines_of(owner) {
                continue;
            }
            let lines: Vec<_> =
                tier.lines(slots, |other| other == owner).filter(|(_, key)| doomed(key.line())).collect();
            for (slot, _) in lines {
                tier.invalidate(slot, tier.record(slot).blocks());
                tier.discard_if_vacant(slot);
            }
        }
    }

    /// Has the pinned lines of `owner` evicted as any others.
    pub(crate) fn unpin(&self, owner: OwnerId, kinds: Tiers<Kind>) {
        for (shard, level, slots) in self.stretches() {
            let tier = &mut self.shard_at(shard).tiers[level];
            for _ in slots {
                let Some(slot) = tier.order.any_pinned(owner..=owner) else { break };
                tier.set_kind(slot, kinds[level]);
            }
        }
        self.unpinnings.fetch_add(1, Ordering::Relaxed);
    }

    /// Drops lines under I/O, and returns the bytes that they took of L1 and L2. `None` if there is no such owner.
    pub async fn purge(&self, whose: Whose<'_>) -> Option<[u64; 2]> {
        let is_meant = |name: &super::Name| match whose {
            Whose::Volume(token) => !name.is_parent && name.text == token,
            Whose::Parents(accepts) => name.is_parent && accepts(&name.text),
            Whose::All => true,
        };
        let mut owners: Vec<_> =
            self.owners.lock().all().filter(|(name, _)| is_meant(name)).map(|(_, id)| id).collect();
        if owners.is_empty() && !matches!(whose, Whose::All) {
            return None;
        }
        owners.sort_unstable();
        let (mut dropped, mut held) = (Tiers([0; 2]), Vec::new());
        for (shard, level, slots) in self.stretches() {
            {
                let tier = &mut self.shard_at(shard).tiers[level];
                let lines: Vec<_> = tier.lines(slots, |owner| owners.binary_search(&owner).is_ok()).collect();
                dropped[level] += lines.len() as u64;
                held.extend(lines.into_iter().filter(|&(slot, _)| !tier.discard(slot)).map(|(_, key)| (level, key)));
            }
            yield_now().await;
        }
        for _ in 0..RETRIES {
            held.retain(|&(level, key)| {
                let tier = &mut self.shard(key).tiers[level];
                tier.find(key).is_some_and(|slot| !tier.discard(slot))
            });
            if held.is_empty() {
                break;
            }
            sleep(RETRY).await;
        }
        held.into_iter().for_each(|(level, _)| dropped[level] -= 1);
        self.unpinnings.fetch_add(1, Ordering::Relaxed);
        Some(dropped.0.map(|lines| lines * self.geometry().line_size()))
    }
}
