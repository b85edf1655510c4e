//! A hit in L1, with no copy and no task.

use std::io::IoSlice;
use std::ops::Range;
use std::rc::Rc;

use larder_io::{MAX_TRANSFER, check_range};

use super::join::Parts;
use super::streams::Step;
use super::{Inner, Line};
use crate::geometry::Level;
use crate::shard::{Hold, ram_offset};

/// Held parts of L1, given back on drop.
struct Loan<'a> {
    volume: &'a Inner,
    parts: Parts<(Hold, Line, Range<u64>)>,
    /// Once it has been served.
    step: Option<Step>,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let volume = self.volume;
        for (hold, line, part) in &self.parts {
            let mut shard = volume.pool.shard(hold.key);
            shard.release(hold);
            // A read that was not served here is counted when it is made the slow way.
            if let Some(step) = self.step {
                volume.note_read(&mut shard, line, part, step);
                volume.count_hit(Level::L1, hold.key, part);
            }
        }
        volume.lending.set(false);
    }
}

impl Inner {
    pub(super) fn lend(self: &Rc<Self>, offset: u64, len: usize, sink: &mut dyn FnMut(&[IoSlice<'_>])) -> bool {
        let acceptable = len <= MAX_TRANSFER && check_range(self.origin.size(), offset, len as u64).is_ok();
        if !acceptable || self.lending.replace(true) {
            return false;
        }
        let mut loan = Loan { volume: self, parts: Parts::new(), step: None };
        let bytes = offset..offset + len as u64;
        for (part, home) in self.homes(bytes.clone()) {
            let Some(line) = home.cached().filter(|line| line.rules.uses(Level::L1)) else { return false };
            let Some(hold) = self.pool.shard(line.key).hold_in_ram(line.key, self.geometry.touched(&part)) else {
                return false;
            };
            loan.parts.push((hold, line, part));
        }
        let table = &self.pool.table;
        let mut slices = Parts::new();
        for (hold, _, part) in &loan.parts {
            let (start, within) = (ram_offset(table, hold.key, hold.slot), self.geometry.within(part));
            // SAFETY: a block is written only while it is not valid. These are valid, their slots are held, and in a
            // held L1 slot only a change to the volume empties a block. A parent has no changes. Private lines have
            // one volume, which lives on this thread and starts no change while `lending` is set.
            slices.push(IoSlice::new(unsafe { table.ram.bytes(start + within.start..start + within.end) }));
        }
        sink(&slices);
        let step = self.read_streams.borrow_mut().follow(&bytes);
        loan.step = Some(step);
        drop(loan);
        self.count_read(len);
        self.read_ahead(step, &bytes, false);
        true
    }
}
