//! Sleeping and deadlines.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::executor::current;

/// Longer than any process lives, and short enough to add to any instant.
const FOREVER: Duration = Duration::from_secs(1 << 32);

thread_local! {
    /// The time on a thread whose clock moves only when all its tasks wait.
    pub(super) static SIMULATED: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// A deadline, and a serial number that tells equal deadlines apart.
type Key = (Instant, u64);

#[derive(Default)]
pub(super) struct Timers {
    /// In order. Most timers are deadlines that are set at the back and cancelled near the front, with no allocation.
    waiting: RefCell<VecDeque<(Key, Waker)>>,
    serial: Cell<u64>,
}

impl Timers {
    /// Wakes those that are due, and returns the time until the next.
    pub(super) fn fire(&self) -> Option<Duration> {
        let mut waiting = self.waiting.borrow_mut();
        let now = waiting.front().map(|_| now())?;
        while let Some((_, waker)) = waiting.pop_front_if(|((deadline, _), _)| *deadline <= now) {
            waker.wake();
        }
        waiting.front().map(|((deadline, _), _)| *deadline - now)
    }
}

struct Timer {
    timers: Rc<Timers>,
    key: Key,
}

impl Drop for Timer {
    fn drop(&mut self) {
        let mut waiting = self.timers.waiting.borrow_mut();
        if let Ok(index) = waiting.binary_search_by_key(&self.key, |(key, _)| *key) {
            waiting.remove(index);
        }
    }
}

/// The executor's clock.
pub fn now() -> Instant {
    SIMULATED.get().unwrap_or_else(Instant::now)
}

pub async fn sleep(duration: Duration) {
    let timers = current().timers.clone();
    let key = (now() + duration.min(FOREVER), timers.serial.replace(timers.serial.get() + 1));
    let timer = Timer { timers, key };
    poll_fn(|cx| {
        if now() >= key.0 {
            return Poll::Ready(());
        }
        let mut waiting = timer.timers.waiting.borrow_mut();
        match waiting.binary_search_by_key(&key, |(key, _)| *key) {
            Ok(index) => waiting[index].1.clone_from(cx.waker()),
            Err(index) => waiting.insert(index, (key, cx.waker().clone())),
        }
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
