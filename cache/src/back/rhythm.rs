//! Starting a sync before its flush has come.
//!
//! A database commits in a steady rhythm of so many writes and a flush. The sync can then run while the last write's
//! answer and the flush are still on their way through the kernel. A wrong guess costs one sync, and no promise.

use std::cell::Cell;
use std::rc::Rc;

use larder_io::Event;

use super::Log;

#[derive(Default)]
pub(super) struct Rhythm {
    /// How many records have been written since the last flush, and how many were in the two beats before it.
    records: Cell<u64>,
    beats: Cell<[u64; 2]>,
    is_due: Cell<bool>,
    to_sync: Event,
}

impl Rhythm {
    pub fn note_flush(&self) {
        let records = self.records.take();
        if records > 0 {
            self.beats.update(|[last, _]| [records, last]);
        }
    }

    /// `is_last` says that no other change is waiting.
    pub fn note_record(&self, is_last: bool) {
        self.records.update(|records| records + 1);
        if is_last && self.beats.get() == [self.records.get(); 2] {
            self.is_due.set(true);
            self.to_sync.notify();
        }
    }
}

impl Log {
    pub(super) async fn keep_syncing(self: Rc<Self>) {
        loop {
            self.rhythm.to_sync.wait_until(|| self.rhythm.is_due.get()).await;
            self.rhythm.is_due.set(false);
            let written = self.state.borrow().written;
            // The log remembers a failure, for the flush to find.
            self.sync_through(written).await.unwrap_or_default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Marks with `!` each `w` after which a sync is started.
    fn play(steps: &str) -> String {
        let rhythm = Rhythm::default();
        let play = |step| {
            if step == 'f' {
                rhythm.note_flush()
            } else {
                rhythm.note_record(step == 'w')
            }
            if rhythm.is_due.take() { '!' } else { step }
        };
        steps.chars().map(play).collect()
    }

    #[test]
    fn a_sync_starts_early_only_in_a_steady_rhythm_and_at_most_once_for_each_flush() {
        assert_eq!(play("wfwfwfwffwf"), "wfwf!f!ff!f");
        assert_eq!(play("wwfwwfwwwwwfwwf"), "wwfwwfw!wwwfwwf");
        assert_eq!(play("wfwwfwfwwfwwww"), "wfwwfwfwwfwwww");
        assert_eq!(play("wfwfqf"), "wfwfqf", "another change is queued");
    }
}
