//! Letting the kernel finish a request before this thread tidies up after it.
//!
//! The loop device's completion is left to a thread on the processor that replied. A client that sends one request at a
//! time waits for that, and so for all that this thread does before it sleeps.

use std::cell::Cell;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

/// So many requests must have come alone, to one device, since the last long run of them.
const LONE: u32 = 4;
/// After a yield, the client's next request may be there before the queue has been found empty.
const LONGEST_RUN: u32 = 8;
/// A yield that takes longer went to something else, as the next ones would for a while.
const TOO_LONG: Duration = Duration::from_micros(200);
const PAUSE_FACTOR: u32 = 200;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

thread_local! {
    static CONNECTION: Cell<RawFd> = const { Cell::new(-1) };
    /// Requests since a queue was last empty, and how often there was only one.
    static TAKEN: Cell<u32> = const { Cell::new(0) };
    static ALONE: Cell<u32> = const { Cell::new(0) };
    static PAUSED_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

pub fn note_request(connection: RawFd) {
    TAKEN.set(TAKEN.get().saturating_add(1));
    if CONNECTION.replace(connection) != connection || TAKEN.get() > LONGEST_RUN {
        ALONE.set(0);
    }
}

pub fn note_empty_queue() {
    ALONE.set(ALONE.get().saturating_add((TAKEN.take() == 1).into()));
}

pub fn after_reply() {
    let is_due = |now: &Instant| PAUSED_UNTIL.get().is_none_or(|until| *now >= until);
    let Some(began) = (ALONE.get() >= LONE).then(Instant::now).filter(is_due) else { return };
    std::thread::yield_now();
    let took = began.elapsed();
    if took > TOO_LONG {
        PAUSED_UNTIL.set(Some(began + LONGEST_PAUSE.min(took * PAUSE_FACTOR)));
    }
}
