//! Fetching what nobody has asked for yet.

use std::ops::Range;
use std::rc::Rc;

use larder_io::Permit;

use super::fetch::Fetch;
use super::streams::Step;
use super::{Inner, Line};
use crate::eviction::Kind;
use crate::shard::{Arrival, Found};
use crate::sync::spawn;

/// The most that one request to the origin fetches ahead, so that the first of it can be read before the last has come.
const PIECE: u64 = 512 << 10;

/// What it takes to have some bytes cached.
#[derive(Default)]
pub(super) struct Errand {
    pub fetches: Vec<Fetch>,
    /// How many of them have a line to be in, and how many of those found no slot, or no room to be pinned.
    pub cacheable: u64,
    pub refused: u64,
    /// Some that another is filling.
    pub busy: Option<(Line, Range<u64>)>,
}

impl Inner {
    /// Claims all of `bytes` that the cache lacks. `permit` covers them.
    pub(super) fn plan_errand(self: &Rc<Self>, bytes: Range<u64>, arrival: Arrival, permit: Permit) -> Errand {
        let (mut errand, permit) = (Errand::default(), Rc::new(permit));
        for (mut rest, home) in self.homes(bytes) {
            let Some((mut line, level)) = home.cached().and_then(|line| Some((line, line.rules.landing()?))) else {
                continue;
            };
            line.rules.arrival = arrival;
            errand.cacheable += rest.end - rest.start;
            let mut shard = self.pool.shard(line.key);
            let tier = &mut shard.tiers[level];
            let slot = tier.find(line.key).inspect(|&slot| tier.restyle(slot, &line.rules));
            // What can't be pinned is left to its readers, or each try would fetch it and evict something for it.
            if line.rules.pins && !slot.map_or(tier.can_pin(), |slot| tier.kind(slot) == Some(Kind::Pinned)) {
                errand.refused += rest.end - rest.start;
                continue;
            }
            while !rest.is_empty() {
                let (blocks, found) = shard.survey(line.key, level, self.geometry.touched(&rest));
                let run = self.geometry.bytes(line.key.line(), &blocks);
                rest.start = run.end.min(rest.end);
                match found {
                    Some(Found::Busy) => errand.busy = Some((line, run)),
                    Some(Found::Missing) if self.is_quiet(line, &blocks) => {
                        match self.claim_fetch(&mut shard, line, run.clone(), blocks, Some(permit.clone())) {
                            Some(fetch) => errand.add(fetch),
                            None => errand.refused += run.end - run.start,
                        }
                    }
                    _ => {}
                }
            }
        }
        errand
    }

    /// Keeps ahead of the stream that a read of `bytes` belongs to, if there is one that has been missing.
    pub(super) fn read_ahead(self: &Rc<Self>, step: Step, bytes: &Range<u64>, missed: bool) {
        let most = self.plan.borrow().config.read_ahead;
        let Some(lead) = self.read_streams.borrow().lead(step, missed, most, self.geometry.line_size()) else { return };
        let (mut reached, mut found_any) = (lead.start, false);
        while reached < lead.end.min(self.cacheable_end()) && self.is_within_cutoff(step.before + reached - bytes.start)
        {
            let piece = reached..(reached + PIECE).next_multiple_of(self.geometry.line_size()).min(lead.end);
            let Some(permit) = self.fill_budget.try_admit((piece.end - piece.start) as usize) else {
                found_any = true;
                break;
            };
            reached = piece.end;
            let errand = self.plan_errand(piece, Arrival::Ahead, permit);
            found_any |= errand.busy.is_some() || !errand.fetches.is_empty();
            for fetch in errand.fetches {
                let volume = self.clone();
                // Whoever needs the bytes finds out about a failure.
                spawn(async move { drop(volume.fill(fetch).await) });
            }
        }
        self.read_streams.borrow_mut().note_lead(step, found_any.then_some(reached));
    }
}

impl Errand {
    fn add(&mut self, fetch: Fetch) {
        let left_over = match self.fetches.last_mut() {
            Some(last) => last.absorb(fetch),
            None => Some(fetch),
        };
        self.fetches.extend(left_over);
    }
}
