//! Choosing the group that gives up a line, and the line.

use std::cmp::Reverse;
use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::{GroupId, Kind, Lines, Order};
use crate::geometry::{OwnerId, Slot};

/// How many groups, and how many lines of each queue, are looked at. They bound the time for which a shard is locked.
const GROUPS: usize = 12;
const PATIENCE: usize = 256;

/// How badly a slot is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Demand {
    /// For another line, now or later.
    Line,
    /// To keep within a size, which comes before `minResidency`.
    Space,
    /// The same when only pinned lines are left.
    LastResort,
}

/// With many groups, each choice looks at the next few, and at the best of those that earlier ones saw.
#[derive(Default)]
pub(super) struct Search {
    cursor: Option<(OwnerId, Kind)>,
    /// The last choice by the count of unproven lines, and the last by age.
    leaders: [GroupId; 2],
}

type Candidates = SmallVec<[GroupId; GROUPS + 2]>;

impl Order {
    fn candidates(&mut self, owners: &RangeInclusive<OwnerId>, demand: Demand) -> Candidates {
        let (first, last) = ((*owners.start(), Kind::FIRST), (*owners.end(), Kind::LAST));
        let may_lose = |&(_, kind): &(OwnerId, Kind)| kind != Kind::Pinned || demand == Demand::LastResort;
        let cursor = self.search.cursor.filter(|cursor| (first..=last).contains(cursor)).unwrap_or(first);
        let round = self.by_owner.range(cursor..=last).chain(self.by_owner.range(first..cursor));
        let mut found = Candidates::new();
        for (&name, &id) in round.filter(|(name, _)| may_lose(name)).take(GROUPS) {
            found.push(id);
            self.search.cursor = Some(name);
        }
        for id in self.search.leaders {
            let fits =
                self.groups.get(id).is_some_and(|it| owners.contains(&it.owner) && may_lose(&(it.owner, it.kind)));
            if fits && !found.contains(&id) {
                found.push(id);
            }
        }
        found
    }

    fn age_of_next(&self, id: GroupId) -> u16 {
        self.groups[id].oldest(true).map_or(0, |slot| self.clock.age(slot))
    }

    /// The age of the line that would go if a proven one had to.
    pub(super) fn stalest_age(&mut self) -> u16 {
        self.candidates(&OwnerId::ALL, Demand::Line).into_iter().map(|id| self.age_of_next(id)).max().unwrap_or(0)
    }

    /// Chooses a line of one of `owners` that no I/O is using. The caller removes it.
    pub fn victim(&mut self, owners: &RangeInclusive<OwnerId>, demand: Demand, lines: &dyn Lines) -> Option<Slot> {
        let mut groups = self.candidates(owners, demand);
        let by_age = if *owners == OwnerId::ALL {
            self.unproven < self.target()
        } else {
            // Owners that are at a limit of their own divide that as the shard divides its room.
            let sum =
                |count: fn(&super::Group) -> usize| groups.iter().map(|&id| count(&self.groups[id])).sum::<usize>();
            sum(|group| group.unproven) * self.room < sum(|group| group.len()) * self.target()
        };
        groups.sort_unstable_by_key(|&id| {
            Reverse((if by_age { 0 } else { self.groups[id].unproven }, self.age_of_next(id)))
        });
        self.search.leaders[usize::from(by_age)] = *groups.first()?;
        groups.into_iter().find_map(|id| {
            let larger = self.larger_than(id, owners);
            larger.into_iter().chain([id]).find_map(|id| self.victim_in(id, by_age, demand, lines))
        })
    }

    /// For a group that is evicted by size, those that go before it.
    fn larger_than(&self, id: GroupId, owners: &RangeInclusive<OwnerId>) -> Candidates {
        let kind @ Kind::Size(_) = self.groups[id].kind else { return Candidates::new() };
        let larger = self.by_size.iter().rev().take(PATIENCE).take_while(|(other, _)| *other > kind).map(|&(_, id)| id);
        larger.filter(|&id| owners.contains(&self.groups[id].owner)).take(GROUPS).collect()
    }

    fn victim_in(&mut self, id: GroupId, proven_first: bool, demand: Demand, lines: &dyn Lines) -> Option<Slot> {
        let turns: SmallVec<[_; 8]> =
            self.groups[id].turns(proven_first).map(|(queue, all)| (queue, all.len())).collect();
        for (queue, len) in turns {
            for _ in 0..PATIENCE.min(len) {
                let slot = self.groups[id].oldest_in(queue)?;
                if demand == Demand::Line && self.clock.has_to_stay(slot) {
                    break;
                }
                if !lines.is_held(slot) {
                    return Some(slot);
                }
                self.restand(id, slot, self.standings[slot.index()]);
            }
        }
        None
    }
}
