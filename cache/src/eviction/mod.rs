//! Which line to give up. A policy sees one shard of one tier.

mod adaptive;
mod lru;
mod queue;

use crate::Eviction;
use crate::geometry::{Key, Slot};

/// What a policy may ask about the lines that it orders.
pub(crate) trait Lines {
    fn key(&self, slot: Slot) -> Key;
    /// Whether I/O is using the slot, so that it cannot be evicted.
    fn is_pinned(&self, slot: Slot) -> bool;
}

/// How many lines a policy looks at for one victim. It bounds the time for which a shard is locked.
const PATIENCE: usize = 1024;

pub(crate) trait Policy: Send {
    fn admit(&mut self, slot: Slot, key: Key);

    fn touch(&mut self, slot: Slot);

    fn remove(&mut self, slot: Slot);

    /// Chooses a line that is not pinned. The caller removes it.
    fn victim(&mut self, lines: &dyn Lines) -> Option<Slot>;
}

pub(crate) fn policy(eviction: Eviction, slots: usize) -> Box<dyn Policy> {
    match eviction {
        Eviction::Adaptive => Box::new(adaptive::Adaptive::new(slots)),
        Eviction::Lru => Box::new(lru::Lru::new(slots)),
    }
}
