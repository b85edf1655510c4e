//! Evicts the line that was used longest ago.

use super::queue::{Links, Queue};
use super::{Lines, PATIENCE, Policy};
use crate::geometry::{Key, Slot};

pub(super) struct Lru {
    links: Links,
    queue: Queue,
}

impl Lru {
    pub fn new(slots: usize) -> Self {
        Self { links: Links::new(slots), queue: Queue::EMPTY }
    }
}

impl Policy for Lru {
    fn admit(&mut self, slot: Slot, _key: Key) {
        self.queue.push(&mut self.links, slot);
    }

    fn touch(&mut self, slot: Slot) {
        self.queue.renew(&mut self.links, slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.queue.remove(&mut self.links, slot);
    }

    fn victim(&mut self, lines: &dyn Lines) -> Option<Slot> {
        for _ in 0..self.queue.len().min(PATIENCE) {
            let slot = self.queue.oldest()?;
            if !lines.is_pinned(slot) {
                return Some(slot);
            }
            self.touch(slot);
        }
        None
    }
}
