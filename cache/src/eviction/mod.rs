//! Which line to give up, in one shard of one tier.
//!
//! The lines of one owner that are evicted in one way are a *group*. A line is *proven* once it has been used again.
//! While unproven lines are many, the group that has most of them gives up a line, so a scan evicts its own. Otherwise
//! the group whose next line was used longest ago does. Which line that is, is up to the group's [`Kind`].

mod choice;
mod clock;
mod ghosts;
mod group;
mod queue;

use std::collections::{BTreeMap, BTreeSet};

use std::ops::RangeInclusive;

use slab::Slab;

pub(crate) use self::choice::Demand;
pub(crate) use self::clock::Clock;
use self::ghosts::{Ghost, Ghosts};
pub(crate) use self::group::Kind;
use self::group::{Group, Standing};
use self::queue::Links;
use crate::geometry::{Key, OwnerId, Slot};

/// What eviction may ask about the lines that it orders.
pub(crate) trait Lines {
    /// Whether I/O is using the slot, so that it cannot be evicted.
    fn is_held(&self, slot: Slot) -> bool;
}

/// Lengthens a list with an item for each slot, and takes no memory to spare.
pub(crate) fn extend<T: Clone + Default>(list: &mut Vec<T>, slots: usize) {
    list.reserve_exact(slots - list.len());
    list.resize(slots, T::default());
}

type GroupId = usize;

pub(crate) struct Order {
    links: Links,
    /// For each slot, its group's number plus one. Zero if it has no line.
    groups_of: Vec<u16>,
    standings: Vec<Standing>,
    pub clock: Clock,
    ghosts: Ghosts,
    groups: Slab<Group>,
    by_owner: BTreeMap<(OwnerId, Kind), GroupId>,
    /// The groups that are evicted by size.
    by_size: BTreeSet<(Kind, GroupId)>,
    /// Neither counts pinned lines.
    proven: usize,
    unproven: usize,
    pinned: usize,
    /// How many lines the shard keeps when it is full.
    room: usize,
    /// How many unproven lines count as many. As in ARC, it moves towards the side whose evictions are regretted.
    target: usize,
    search: choice::Search,
}

impl Order {
    pub fn new(slots: usize) -> Self {
        Self {
            links: Links::new(slots),
            groups_of: vec![0; slots],
            standings: vec![Standing::default(); slots],
            clock: Clock::new(slots),
            ghosts: Ghosts::new(slots),
            groups: Slab::new(),
            by_owner: BTreeMap::new(),
            by_size: BTreeSet::new(),
            proven: 0,
            unproven: 0,
            pinned: 0,
            room: slots,
            target: slots.div_ceil(10),
            search: choice::Search::default(),
        }
    }

    pub fn grow(&mut self, slots: usize) {
        self.links.grow(slots);
        extend(&mut self.groups_of, slots);
        extend(&mut self.standings, slots);
        self.clock.grow(slots);
        self.ghosts = Ghosts::new(slots);
    }

    pub fn set_room(&mut self, lines: usize) {
        self.room = lines;
        self.clock.set_turnover(lines);
    }

    /// It keeps between a twentieth and a half, so a scan never takes more than half of the lines.
    fn target(&self) -> usize {
        let room = self.room.saturating_sub(self.pinned);
        self.target.clamp(room.div_ceil(20), room.div_ceil(2))
    }

    fn group_of(&self, slot: Slot) -> Option<GroupId> {
        usize::from(self.groups_of[slot.index()]).checked_sub(1)
    }

    /// `None` for a slot that has no line.
    pub fn owner_and_kind(&self, slot: Slot) -> Option<(OwnerId, Kind)> {
        self.group_of(slot).map(|id| (self.groups[id].owner, self.groups[id].kind))
    }

    /// Whether there is a number for one more group.
    pub fn has_room_for_a_group(&self) -> bool {
        self.groups.len() < usize::from(u16::MAX) - 1
    }

    pub fn has_lines_of(&self, owner: OwnerId) -> bool {
        self.by_owner.range((owner, Kind::FIRST)..=(owner, Kind::LAST)).next().is_some()
    }

    pub fn any_pinned(&self, owners: RangeInclusive<OwnerId>) -> Option<Slot> {
        let mut groups = self.by_owner.range((*owners.start(), Kind::Pinned)..=(*owners.end(), Kind::Pinned));
        self.groups[*groups.find(|((_, kind), _)| *kind == Kind::Pinned)?.1].oldest(false)
    }

    /// Takes in a new line, which is proven if it is `wanted` or was evicted too soon.
    pub fn admit(&mut self, slot: Slot, key: Key, kind: Kind, wanted: bool) {
        let ghost = self.ghosts.recall(key, &self.clock);
        let is_proven = ghost.is_some_and(|ghost| self.regrets(ghost, key.owner())) || wanted;
        self.clock.count_arrival();
        self.clock.stamp(slot);
        self.join(slot, key.owner(), kind, Standing::new(is_proven));
    }

    /// Whether a line that is back deserves the place of a proven one. As in LIRS, it does if it was used later than
    /// that. No line of a loop that is larger than the cache was, so the part of it that is cached stays.
    fn regrets(&mut self, ghost: Ghost, owner: OwnerId) -> bool {
        if ghost.was_proven {
            self.target = self.target().saturating_sub(1);
        } else if ghost.age < self.reach() {
            self.target = self.target() + 2;
        }
        self.age_counts(owner, ghost.age);
        self.proven + self.pinned + self.target() < self.room || self.stalest_age() > ghost.age
    }

    /// The age up to which an unproven line would have stayed, had those been a quarter of the shard more, or a half.
    fn reach(&self) -> u16 {
        let stay = self.target() * usize::from(Clock::TURNOVER) / self.room.max(1);
        (stay as u16 + Clock::TURNOVER / 4).min(Clock::TURNOVER / 2)
    }

    /// Halves the counts of lines that were used often once, and not for `age` now.
    fn age_counts(&mut self, owner: OwnerId, age: u16) {
        let Some(&id) = self.by_owner.get(&(owner, Kind::Lfu)) else { return };
        for slot in self.groups[id].heads().into_iter().skip(1).flatten() {
            if self.clock.age(slot) > age {
                self.restand(id, slot, self.standings[slot.index()].halved());
            }
        }
    }

    /// Notes that a line was used. That is `again` unless it had been fetched ahead, or the use is still going on.
    pub fn touch(&mut self, slot: Slot, again: bool) {
        let Some(id) = self.group_of(slot) else { return };
        let standing = self.standings[slot.index()];
        self.clock.stamp(slot);
        self.restand(id, slot, if again { standing.raised() } else { standing });
    }

    /// Has a line evicted in another way. One that was pinned has proved itself.
    pub fn regroup(&mut self, slot: Slot, kind: Kind) {
        let Some((owner, old)) = self.owner_and_kind(slot) else { return };
        let is_proven = old == Kind::Pinned || self.standings[slot.index()].is_proven();
        self.remove(slot);
        if old == Kind::Pinned {
            self.clock.stamp(slot);
        }
        self.join(slot, owner, kind, Standing::new(is_proven));
    }

    /// Whether a line is remembered. If not, it is from now on, though it is not taken in.
    pub fn meet(&mut self, key: Key) -> bool {
        let ghost = self.ghosts.recall(key, &self.clock);
        self.ghosts.remember(key, ghost.unwrap_or(Ghost { age: 0, was_proven: false }), &self.clock);
        ghost.is_some()
    }

    /// Remembers a line that is about to be evicted.
    pub fn mourn(&mut self, slot: Slot, key: Key) {
        let ghost = Ghost { age: self.clock.age(slot), was_proven: self.standings[slot.index()].is_proven() };
        self.ghosts.remember(key, ghost, &self.clock);
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some(id) = self.group_of(slot) else { return };
        self.leave(id, slot);
        self.groups_of[slot.index()] = 0;
        if self.groups[id].len() == 0 {
            let Group { owner, kind, .. } = self.groups.remove(id);
            self.by_owner.remove(&(owner, kind));
            self.by_size.remove(&(kind, id));
        }
    }

    fn join(&mut self, slot: Slot, owner: OwnerId, kind: Kind, standing: Standing) {
        let id = *self.by_owner.entry((owner, kind)).or_insert_with(|| {
            let id = self.groups.insert(Group::new(owner, kind));
            self.by_size.extend(matches!(kind, Kind::Size(_)).then_some((kind, id)));
            id
        });
        self.groups_of[slot.index()] = id as u16 + 1;
        self.enter(id, slot, standing);
    }

    /// Makes a line the newest of those with this standing.
    fn restand(&mut self, id: GroupId, slot: Slot, standing: Standing) {
        self.leave(id, slot);
        self.enter(id, slot, standing);
    }

    fn enter(&mut self, id: GroupId, slot: Slot, standing: Standing) {
        self.standings[slot.index()] = standing;
        self.groups[id].push(&mut self.links, slot, standing);
        *self.count_of(id, standing) += 1;
    }

    fn leave(&mut self, id: GroupId, slot: Slot) {
        let standing = self.standings[slot.index()];
        self.groups[id].remove(&mut self.links, slot, standing);
        *self.count_of(id, standing) -= 1;
    }

    fn count_of(&mut self, id: GroupId, standing: Standing) -> &mut usize {
        match (self.groups[id].kind, standing.is_proven()) {
            (Kind::Pinned, _) => &mut self.pinned,
            (_, true) => &mut self.proven,
            (_, false) => &mut self.unproven,
        }
    }
}
