//! A hit in L1, with no copy and no task.

use std::io::IoSlice;
use std::ops::Range;

use larder_io::{MAX_TRANSFER, check_range};

use super::join::Parts;
use super::{Home, Inner};
use crate::Mode;
use crate::geometry::Level;
use crate::shard::{Pin, ram_offset};

/// Pinned parts of L1, given back on drop.
struct Loan<'a> {
    volume: &'a Inner,
    parts: Parts<(Pin, Range<u64>)>,
    served: bool,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let volume = self.volume;
        for (pin, part) in &self.parts {
            let mut shard = volume.pool.shard(pin.key);
            shard.unpin(pin);
            // A read that was not served here is counted when it is made the slow way.
            if self.served {
                shard.note_read(pin.key, &volume.geometry.within(part), &volume.rules());
                volume.count_hit(Level::L1, pin.key, part);
            }
        }
        volume.lending.set(false);
    }
}

impl Inner {
    pub(super) fn lend(&self, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        let acceptable = len <= MAX_TRANSFER && check_range(self.origin.size(), offset, len as u64).is_ok();
        if !acceptable || self.rules.modes[Level::L1] == Mode::Exclude || self.lending.replace(true) {
            return false;
        }
        let mut loan = Loan { volume: self, parts: Parts::new(), served: false };
        for (part, home) in self.homes(offset..offset + len as u64) {
            let Home::Line(line) = home else { return false };
            let Some(pin) = self.pool.shard(line.key).pin_in_ram(line.key, self.geometry.touched(&part)) else {
                return false;
            };
            loan.parts.push((pin, part));
        }
        let table = &self.pool.table;
        let mut slices = Parts::new();
        for (pin, part) in &loan.parts {
            let (start, within) = (ram_offset(table, pin.key, pin.slot), self.geometry.within(part));
            // SAFETY: a block is written only while it is not valid. These are valid, their slots are pinned, and in a
            // pinned L1 slot only a change to the volume empties a block. A parent has no changes. Private lines have
            // one volume, which lives on this thread and starts no change while `lending` is set.
            slices.push(IoSlice::new(unsafe { table.memory.bytes(start + within.start..start + within.end) }));
        }
        sink(&slices);
        loan.served = true;
        self.count_read(len);
        true
    }
}
