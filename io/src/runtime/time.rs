//! Sleeping and deadlines.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::executor::current;

/// Longer than any process lives, and short enough to add to any instant.
const FOREVER: Duration = Duration::from_secs(1 << 32);

/// A deadline, and a serial number that tells equal deadlines apart.
type Key = (Instant, u64);

#[derive(Default)]
pub(super) struct Timers {
    waiting: RefCell<BTreeMap<Key, Waker>>,
    serial: Cell<u64>,
}

impl Timers {
    /// Wakes those that are due, and returns the time until the next.
    pub(super) fn fire(&self) -> Option<Duration> {
        let mut waiting = self.waiting.borrow_mut();
        while let Some(first) = waiting.first_entry() {
            match first.key().0.checked_duration_since(now()) {
                Some(left) if !left.is_zero() => return Some(left),
                _ => first.remove().wake(),
            }
        }
        None
    }
}

struct Timer {
    timers: Rc<Timers>,
    key: Key,
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.timers.waiting.borrow_mut().remove(&self.key);
    }
}

/// The executor's clock.
pub fn now() -> Instant {
    Instant::now()
}

pub async fn sleep(duration: Duration) {
    let timers = current().timers.clone();
    let key = (now() + duration.min(FOREVER), timers.serial.replace(timers.serial.get() + 1));
    let timer = Timer { timers, key };
    poll_fn(|cx| {
        if now() >= key.0 {
            return Poll::Ready(());
        }
        timer.timers.waiting.borrow_mut().insert(key, cx.waker().clone());
        Poll::Pending
    })
    .await;
}

/// Drops `future` and returns `None` if it has not ended within `limit`.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let (mut future, mut deadline) = (pin!(future), pin!(sleep(limit)));
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(value) => Poll::Ready(Some(value)),
        Poll::Pending => deadline.as_mut().poll(cx).map(|()| None),
    })
    .await
}
