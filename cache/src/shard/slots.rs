//! What is known of one shard's slots beside their records. None of it needs to outlive the process.

use std::sync::Arc;

use crate::eviction::{Lines, extend};
use crate::geometry::{Level, Slot};
use crate::table::{Record, Table};

const VERSIONS: usize = 256;

pub(super) struct Slots {
    table: Arc<Table>,
    pub level: Level,
    pub shard: usize,
    /// How many requests are using each, and those slots again for each request past the most that fits.
    holds: Vec<u8>,
    more_holds: Vec<Slot>,
    /// One for the read or write that brought the line in, and one for each read since.
    pub uses: Vec<u8>,
    /// One goes up when a write empties a block, so that a reader can tell that from damage. Many slots share each.
    versions: [u32; VERSIONS],
}

impl Slots {
    pub fn new(table: Arc<Table>, level: Level, shard: usize, count: usize) -> Self {
        Self {
            table,
            level,
            shard,
            holds: vec![0; count],
            more_holds: Vec::new(),
            uses: vec![0; count],
            versions: [0; VERSIONS],
        }
    }

    pub fn count(&self) -> usize {
        self.holds.len()
    }

    pub fn grow(&mut self, count: usize) {
        extend(&mut self.holds, count);
        extend(&mut self.uses, count);
    }

    pub fn record(&self, slot: Slot) -> Record<'_> {
        self.table.record(self.level, slot.in_tier(self.shard))
    }

    pub fn hold(&mut self, slot: Slot) {
        match &mut self.holds[slot.index()] {
            &mut u8::MAX => self.more_holds.push(slot),
            holds => *holds += 1,
        }
    }

    pub fn release(&mut self, slot: Slot) {
        match self.more_holds.iter().position(|&other| other == slot) {
            Some(at) => drop(self.more_holds.swap_remove(at)),
            None => self.holds[slot.index()] -= 1,
        }
    }

    pub fn version(&self, slot: Slot) -> u32 {
        self.versions[slot.index() % VERSIONS]
    }

    pub fn outdate(&mut self, slot: Slot) {
        self.versions[slot.index() % VERSIONS] = self.version(slot).wrapping_add(1);
    }
}

impl Lines for Slots {
    fn is_held(&self, slot: Slot) -> bool {
        self.holds[slot.index()] > 0
    }
}
