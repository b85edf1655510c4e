//! Queues of what is yet to be looked at.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use crate::fanotify::Handle;

/// A name in a directory that something has happened to. What happened is read from the filesystem, so order is free.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Change {
    pub directory: Handle,
    pub name: Box<[u8]>,
    pub is_directory: bool,
    pub inode: Option<u64>,
}

/// A bounded set that knows the order in which its items were last added.
pub(crate) struct Recent<T> {
    turns: HashMap<T, u64>,
    items: BTreeMap<u64, T>,
    next_turn: u64,
    capacity: usize,
}

impl<T: Clone + Eq + Hash> Recent<T> {
    pub fn new(capacity: usize) -> Self {
        Self { turns: HashMap::new(), items: BTreeMap::new(), next_turn: 0, capacity }
    }

    /// Returns false if the oldest item had to go.
    pub fn push(&mut self, item: T) -> bool {
        if let Some(turn) = self.turns.insert(item.clone(), self.next_turn) {
            self.items.remove(&turn);
        }
        self.items.insert(self.next_turn, item);
        self.next_turn += 1;
        let fits = self.items.len() <= self.capacity;
        if !fits && let Some((_, oldest)) = self.items.pop_first() {
            self.turns.remove(&oldest);
        }
        fits
    }

    pub fn pop_newest(&mut self) -> Option<T> {
        let Some((_, item)) = self.items.pop_last() else {
            self.turns.shrink_to(64);
            return None;
        };
        self.turns.remove(&item);
        Some(item)
    }

    pub fn remove(&mut self, item: &T) {
        if let Some(turn) = self.turns.remove(item) {
            self.items.remove(&turn);
        }
    }

    pub fn contains(&self, item: &T) -> bool {
        self.turns.contains_key(item)
    }

    /// The newest item that is older than `turn`, with its own turn.
    pub fn before(&self, turn: u64) -> Option<(u64, T)> {
        self.items.range(..turn).next_back().map(|(&turn, item)| (turn, item.clone()))
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_item_added_last_comes_first_and_the_oldest_makes_room() {
        let mut recent = Recent::new(3);
        assert_eq!(["a", "b", "c", "a", "d"].map(|item| recent.push(item)), [true, true, true, true, false]);
        assert_eq!(std::iter::from_fn(|| recent.pop_newest()).collect::<Vec<_>>(), ["d", "a", "c"]);
    }
}
