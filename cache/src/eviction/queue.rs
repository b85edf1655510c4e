//! Queues of slots, linked through one array.

use crate::geometry::Slot;

/// For each slot, its older and its newer neighbour in whichever queue it is in.
pub(super) struct Links(Vec<[u32; 2]>);

const OLDER: usize = 0;
const NEWER: usize = 1;

impl Links {
    pub fn new(slots: usize) -> Self {
        // Zeroes are never read, and leave the pages of unused slots untouched.
        Self(vec![[0; 2]; slots])
    }

    pub fn grow(&mut self, slots: usize) {
        super::extend(&mut self.0, slots);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Queue {
    oldest: Slot,
    newest: Slot,
    len: usize,
}

impl Queue {
    pub const EMPTY: Self = Self { oldest: Slot::NONE, newest: Slot::NONE, len: 0 };

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn oldest(&self) -> Option<Slot> {
        self.oldest.checked()
    }

    pub fn push(&mut self, links: &mut Links, slot: Slot) {
        links.0[slot.index()] = [self.newest.0, Slot::NONE.0];
        match self.newest.checked() {
            Some(newest) => links.0[newest.index()][NEWER] = slot.0,
            None => self.oldest = slot,
        }
        self.newest = slot;
        self.len += 1;
    }

    pub fn remove(&mut self, links: &mut Links, slot: Slot) {
        let [older, newer] = links.0[slot.index()].map(Slot);
        match older.checked() {
            Some(older) => links.0[older.index()][NEWER] = newer.0,
            None => self.oldest = newer,
        }
        match newer.checked() {
            Some(newer) => links.0[newer.index()][OLDER] = older.0,
            None => self.newest = older,
        }
        self.len -= 1;
    }
}
