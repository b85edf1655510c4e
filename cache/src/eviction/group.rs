//! The order of lines within a group, for each way of evicting.

use super::queue::{Links, Queue};
use crate::Eviction;
use crate::geometry::{OwnerId, Slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// Unproven lines are in one queue and proven ones in another, each in the order of last use.
    Adaptive,
    Lru,
    /// A queue for each range of counts, and in each the line that was used longest ago first.
    Lfu,
    /// As `Lru`, among lines of files of about one size. It grows by four with each doubling.
    Size(u8),
    Pinned,
}

impl Kind {
    pub const FIRST: Self = Self::Adaptive;
    pub const LAST: Self = Self::Pinned;

    /// For the lines of a file or a volume of `size` bytes.
    pub fn of(eviction: Eviction, size: u64) -> Self {
        match eviction {
            Eviction::Adaptive => Self::Adaptive,
            Eviction::Lru => Self::Lru,
            Eviction::Lfu => Self::Lfu,
            Eviction::Size => {
                let power = size.max(4).ilog2();
                Self::Size((power * 4) as u8 + (size >> (power - 2) & 3) as u8)
            }
        }
    }
}

/// Whether a line is proven, and below that bit a count of its uses.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Standing(u8);

const PROVEN: u8 = 1 << 7;
/// The least count of each of `Lfu`'s queues.
const COUNTS: [u8; 8] = [0, 1, 2, 3, 5, 9, 20, 60];

impl Standing {
    pub fn new(is_proven: bool) -> Self {
        Self(if is_proven { PROVEN } else { 0 })
    }

    pub fn is_proven(self) -> bool {
        self.0 & PROVEN != 0
    }

    fn count(self) -> u8 {
        self.0 & !PROVEN
    }

    /// After one more use.
    pub fn raised(self) -> Self {
        Self(PROVEN | (self.count() + 1).min(!PROVEN))
    }

    pub fn halved(self) -> Self {
        Self((self.0 & PROVEN) | (self.count() / 2))
    }

    pub fn queue(self, kind: Kind) -> usize {
        match kind {
            Kind::Adaptive => self.is_proven().into(),
            Kind::Lfu => COUNTS.partition_point(|&least| least <= self.count()) - 1,
            Kind::Lru | Kind::Size(_) | Kind::Pinned => 0,
        }
    }
}

pub(super) struct Group {
    pub owner: OwnerId,
    pub kind: Kind,
    queues: [Queue; COUNTS.len()],
    len: usize,
    pub unproven: usize,
}

impl Group {
    pub fn new(owner: OwnerId, kind: Kind) -> Self {
        Self { owner, kind, queues: [Queue::EMPTY; COUNTS.len()], len: 0, unproven: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, links: &mut Links, slot: Slot, standing: Standing) {
        self.queues[standing.queue(self.kind)].push(links, slot);
        self.len += 1;
        self.unproven += usize::from(!standing.is_proven());
    }

    pub fn remove(&mut self, links: &mut Links, slot: Slot, standing: Standing) {
        self.queues[standing.queue(self.kind)].remove(links, slot);
        self.len -= 1;
        self.unproven -= usize::from(!standing.is_proven());
    }

    pub fn heads(&self) -> [Option<Slot>; COUNTS.len()] {
        self.queues.map(|queue| queue.oldest())
    }

    /// The queues that have lines, in the order in which they give them up.
    pub fn turns(&self, proven_first: bool) -> impl Iterator<Item = (usize, &Queue)> {
        let queue = move |turn: usize| turn ^ usize::from(proven_first && turn < 2);
        (0..COUNTS.len()).map(queue).map(|queue| (queue, &self.queues[queue])).filter(|(_, queue)| queue.len() > 0)
    }

    pub fn oldest(&self, proven_first: bool) -> Option<Slot> {
        self.turns(proven_first).next()?.1.oldest()
    }

    pub fn oldest_in(&self, queue: usize) -> Option<Slot> {
        self.queues[queue].oldest()
    }
}
