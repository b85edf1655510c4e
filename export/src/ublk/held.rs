//! Keeps a device's queues open for as long as both the device and its thread exist, even with no export on them.
//!
//! Linux 6.12 expects a server to let go only by dying. If a living thread closes its ring, a request that was on its
//! way to that thread is never taken back, and a recovery makes the kernel warn. So an export that is dropped leaves its
//! queues here, where requests wait for the next one on this thread.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use rustix::thread::{gettid, sched_getaffinity};

use super::device::Label;
use super::queues::Queues;

const PAUSE: Duration = Duration::from_millis(5);
const PAUSES: usize = 2000;

#[derive(Default)]
struct Held(HashMap<Label, Rc<Queues>>);

thread_local! {
    static HELD: RefCell<Held> = RefCell::default();
}

pub fn insert(label: Label, queues: Queues) -> Rc<Queues> {
    let queues = Rc::new(queues);
    HELD.with_borrow_mut(|held| held.0.insert(label, queues.clone()));
    queues
}

pub fn get(label: Label) -> Option<Rc<Queues>> {
    HELD.with_borrow(|held| held.0.get(&label).cloned())
}

/// For a device that has been deleted.
pub fn release(label: Label) {
    HELD.with_borrow_mut(|held| held.0.remove(&label));
}

impl Drop for Held {
    /// The thread is about to end. Another closes its queues once it has.
    fn drop(&mut self) {
        let queues: Vec<_> = self.0.drain().filter_map(|(_, queues)| Rc::into_inner(queues)).collect();
        if queues.is_empty() {
            return;
        }
        let server = gettid();
        _ = thread::Builder::new().name("ublk-close".into()).spawn(move || {
            (0..PAUSES).take_while(|_| sched_getaffinity(Some(server)).is_ok()).for_each(|_| thread::sleep(PAUSE));
            drop(queues);
        });
    }
}
