//! Changing a volume's plan under I/O, and bringing the lines that it has into line with that.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_io::{Disk, Event, sleep, yield_now};

use super::plan::{FileTag, Plan, Tuning};
use super::survey::merged;
use super::{Home, Inner, Volume};
use crate::eviction::Kind;
use crate::geometry::{Key, LEVELS, Level, SHARDS, Tiers};
use crate::{Mode, Pool, WriteBackConfig};

/// With more changes than this waiting, the whole volume is gone through.
const MAX_STALE: usize = 16 << 10;
/// Lets the parts of one change of the map come together.
const GATHERING: Duration = Duration::from_millis(50);
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// What is left to do in the background.
#[derive(Default)]
pub(super) struct Chores {
    /// Bytes whose lines may be kept in another way than the plan says.
    stale: RefCell<Vec<Range<u64>>>,
    pub pins_changed: Cell<bool>,
    pub news: Event,
    /// Whether any of its plans has pinned something.
    pub has_pinned: Cell<bool>,
    pub pin_shortfall: Cell<u64>,
}

pub(super) fn plan(pool: &Pool, tuning: Tuning, has_l2_disk: bool, size: u64) -> Plan {
    Plan::new(
        pool.config(),
        tuning,
        Tiers::from_fn(|level| pool.room(level).0 > 0 && (level == Level::L1 || has_l2_disk)),
        size,
    )
}

impl Inner {
    pub(super) fn take_up_plan(&self) {
        let plan = self.plan.borrow();
        if plan.config.share_parents && plan.handlings.iter().any(|it| it.rules.landing().is_some()) {
            let ids = self.lineage.iter().flat_map(|lineage| lineage.parents());
            self.parents.get_or_init(|| ids.map(|id| self.pool.lease(true, id).ok().flatten()).collect());
        }
        self.chores.has_pinned.update(|has| has || plan.handlings.iter().any(|it| it.rules.pins));
        self.chores.pins_changed.set(self.chores.has_pinned.get());
        self.chores.news.notify();
    }

    fn note_stale(&self, bytes: Range<u64>) {
        let mut stale = self.chores.stale.borrow_mut();
        if stale.len() >= MAX_STALE {
            *stale = vec![EVERYTHING];
        } else {
            stale.push(bytes);
        }
        self.chores.news.notify();
    }

    /// Drops what a tier may no longer have of a line, and has the rest evicted as the plan says. Other clones have a
    /// say in a parent's line, so that is only pinned or let go.
    fn restyle(&self, key: Key) {
        let mut shard = self.pool.shard(key);
        for level in LEVELS {
            let tier = &mut shard.tiers[level];
            let Some(slot) = tier.find(key) else { continue };
            let mut chosen = None;
            for (part, home) in self.homes(self.whole(key)) {
                let Home::Line(line) = home else { continue };
                if line.key == key && line.rules.uses(level) {
                    chosen = if line.rules.pins_in(level) { Some(line.rules) } else { chosen.or(Some(line.rules)) };
                } else if line.key == key && !key.owner().is_parent() {
                    tier.invalidate(slot, self.geometry.touched(&part));
                }
            }
            let was_ours = !key.owner().is_parent() || self.chores.has_pinned.get();
            if was_ours && tier.kind(slot) == Some(Kind::Pinned) && !chosen.is_some_and(|rules| rules.pins_in(level)) {
                tier.set_kind(slot, Kind::Adaptive);
                self.pool.unpinnings.fetch_add(1, Ordering::Relaxed);
            }
            chosen.inspect(|rules| tier.restyle(slot, rules));
            tier.discard_if_vacant(slot);
        }
    }

    async fn evict_past_max_cache(&self) {
        let Some(private) = &self.private else { return };
        let is_over = || {
            self.pool.census.lines(private.id)[Level::L2] > self.plan.borrow().handlings[0].rules.most_l2_lines.into()
        };
        while (0..SHARDS).filter(|&shard| is_over() && self.pool.shard_at(shard).evict_from(private.id)).count() > 0 {
            yield_now().await;
        }
    }
}

impl Volume {
    /// Also takes up the pool's present configuration. The map of files stays.
    pub(crate) fn tune(&self, tuning: Tuning, l2: Option<Rc<dyn Disk>>) {
        let volume = &self.0;
        l2.inspect(|l2| _ = volume.l2.set(l2.clone()));
        let mut new = plan(&volume.pool, tuning, volume.l2.get().is_some(), volume.origin.size());
        let mut old = volume.plan.borrow_mut();
        if new.handlings != old.handlings || new.config.share_parents != old.config.share_parents {
            volume.note_stale(EVERYTHING);
        }
        new.take_map_of(&mut old);
        *old = new;
        drop(old);
        volume.take_up_plan();
    }

    /// Says which file some bytes belong to, or with `None` that they have the usual treatment.
    pub fn map_file(&self, bytes: Range<u64>, tag: Option<FileTag>) {
        let (volume, mut plan) = (&self.0, self.0.plan.borrow_mut());
        volume.note_stale(plan.assign(bytes, tag));
        let index = tag.map_or(plan.usual(), |tag| usize::from(tag.treatment).min(plan.usual()));
        volume
            .chores
            .pins_changed
            .update(|changed| changed || plan.handlings[index].rules.pins || self.pin_shortfall() > 0);
    }

    /// How many extents its map of files has.
    pub fn mapped_extents(&self) -> usize {
        self.0.plan.borrow().extents()
    }

    pub(crate) async fn keep_styling(self: Rc<Self>) {
        let (volume, chores) = (&self.0, &self.0.chores);
        loop {
            volume.evict_past_max_cache().await;
            chores.news.wait_until(|| !chores.stale.borrow().is_empty()).await;
            sleep(GATHERING).await;
            // While L2 is off, every line would seem to be excluded from it.
            let restyle = |key| {
                if volume.pool.l2_is_on() {
                    volume.restyle(key)
                }
            };
            volume.visit_lines(&merged(chores.stale.take()), restyle).await;
            chores.pins_changed.update(|changed| changed || self.pin_shortfall() > 0);
            chores.news.notify();
        }
    }

    /// The modes of L1 and L2 for each of the tuning's `files`, and last the usual ones. A tier that the pool lacks is
    /// `Exclude`.
    pub fn modes(&self) -> Vec<[Mode; 2]> {
        self.0.plan.borrow().handlings.iter().map(|it| it.modes).collect()
    }

    /// For L1 and L2, whether any of the volume is to be in write-back.
    pub fn wants_logs(&self) -> [bool; 2] {
        [0, 1].map(|tier| self.modes().iter().any(|modes| modes[tier] == Mode::WriteBack))
    }

    /// Whether all of `bytes` are in write-back in this tier.
    pub(crate) fn writes_back(&self, level: Level, bytes: Range<u64>) -> bool {
        let plan = self.0.plan.borrow();
        !bytes.is_empty()
            && plan.parts(bytes).all(|(_, index)| plan.handlings[index].modes[level as usize] == Mode::WriteBack)
    }

    /// Calls `each` with the index of each treatment for files that some of `bytes` have, and how many.
    pub(crate) fn for_files_in(&self, bytes: Range<u64>, mut each: impl FnMut(usize, u64)) {
        let plan = self.0.plan.borrow();
        plan.parts(bytes)
            .filter(|&(_, index)| index < plan.usual())
            .for_each(|(part, index)| each(index, part.end - part.start));
    }

    pub(crate) fn tuning(&self) -> Tuning {
        self.0.plan.borrow().tuning.clone()
    }

    pub(crate) fn timing(&self) -> WriteBackConfig {
        self.0.plan.borrow().config.write_back
    }

    /// What the volume's own limit leaves to its log in this tier.
    pub(crate) fn most_dirty(&self, level: Level) -> u64 {
        // A log that is no longer wanted is only emptied, and in no more of a hurry than any other.
        self.0.plan.borrow().most_dirty_in_l2.filter(|_| level == Level::L2).unwrap_or(u64::MAX)
    }
}
