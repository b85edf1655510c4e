//! From a key to its slot. Keys stay in the table, so this costs six bytes a line.

use crate::geometry::{Key, Slot};

/// A hash table with chains. Links are slot numbers plus one, so that zeroed pages mean empty and stay untouched.
pub(super) struct Index {
    buckets: Vec<u32>,
    next: Vec<u32>,
}

/// A stack of slots that have no line, linked as the chains are.
#[derive(Default)]
pub(super) struct Pile {
    top: u32,
    pub len: usize,
}

fn slot_of(link: u32) -> Option<Slot> {
    link.checked_sub(1).map(Slot)
}

impl Index {
    pub fn new(slots: usize) -> Self {
        Self { buckets: vec![0; slots / 2 + 1], next: vec![0; slots] }
    }

    fn bucket(&self, key: Key) -> usize {
        (((key.hash() >> 32) * self.buckets.len() as u64) >> 32) as usize
    }

    /// Makes room for more slots. The caller inserts every line again.
    pub fn grow(&mut self, slots: usize) {
        self.buckets = vec![0; slots / 2 + 1];
        crate::eviction::extend(&mut self.next, slots);
    }

    pub fn push(&mut self, pile: &mut Pile, slot: Slot) {
        self.next[slot.index()] = std::mem::replace(&mut pile.top, slot.0 + 1);
        pile.len += 1;
    }

    pub fn pop(&mut self, pile: &mut Pile) -> Option<Slot> {
        let slot = slot_of(pile.top)?;
        (pile.top, pile.len) = (self.next[slot.index()], pile.len - 1);
        Some(slot)
    }

    /// The slots that may hold `key`.
    pub fn candidates(&self, key: Key) -> impl Iterator<Item = Slot> {
        std::iter::successors(slot_of(self.buckets[self.bucket(key)]), |slot| slot_of(self.next[slot.index()]))
    }

    pub fn insert(&mut self, key: Key, slot: Slot) {
        let bucket = self.bucket(key);
        self.next[slot.index()] = std::mem::replace(&mut self.buckets[bucket], slot.0 + 1);
    }

    pub fn remove(&mut self, key: Key, slot: Slot) {
        let (bucket, after) = (self.bucket(key), self.next[slot.index()]);
        let before = self.candidates(key).take_while(|&other| other != slot).last();
        match before {
            Some(before) => self.next[before.index()] = after,
            None => self.buckets[bucket] = after,
        }
    }
}
