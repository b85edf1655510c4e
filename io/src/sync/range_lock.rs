//! Mutual exclusion between overlapping ranges.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use super::Event;

/// Grants overlapping ranges one at a time, in order of arrival. Ranges that do not overlap never wait.
#[derive(Default)]
pub struct RangeLock {
    /// Held and wanted ranges with their tickets, oldest first. It is as short as a device's queue.
    queue: RefCell<Vec<(u64, Range<u64>)>>,
    next_ticket: Cell<u64>,
    released: Event,
}

#[must_use]
pub struct RangeGuard<'a> {
    lock: &'a RangeLock,
    ticket: u64,
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

impl RangeLock {
    pub fn new() -> Self {
        Self::default()
    }

    pub async fn lock(&self, range: Range<u64>) -> RangeGuard<'_> {
        let ticket = self.next_ticket.replace(self.next_ticket.get() + 1);
        self.queue.borrow_mut().push((ticket, range.clone()));
        let guard = RangeGuard { lock: self, ticket };
        let first = || !self.queue.borrow().iter().any(|(other, held)| *other < ticket && overlap(held, &range));
        self.released.wait_until(first).await;
        guard
    }

    /// Whether any part of `range` is held or wanted.
    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.queue.borrow().iter().any(|(_, held)| overlap(held, &range))
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        self.lock.queue.borrow_mut().retain(|(ticket, _)| *ticket != self.ticket);
        self.lock.released.notify();
    }
}
