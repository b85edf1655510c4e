//! A condition variable for tasks.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

#[derive(Default)]
pub struct Event {
    notifications: Cell<u64>,
    waiting: RefCell<Vec<Waker>>,
}

impl Event {
    pub fn new() -> Self {
        Self::default()
    }

    /// Wakes every task that is waiting, in the order in which they came.
    pub fn notify(&self) {
        self.notifications.set(self.notifications.get() + 1);
        self.waiting.borrow_mut().drain(..).for_each(Waker::wake);
    }

    /// Waits for the first notification after this call.
    pub fn wait(&self) -> impl Future<Output = ()> + '_ {
        let seen = self.notifications.get();
        self.wait_until(move || self.notifications.get() != seen)
    }

    /// Checks `condition` now and after each notification, until it holds.
    pub async fn wait_until(&self, mut condition: impl FnMut() -> bool) {
        poll_fn(|cx| {
            if condition() {
                return Poll::Ready(());
            }
            let mut waiting = self.waiting.borrow_mut();
            if !waiting.iter().any(|waker| waker.will_wake(cx.waker())) {
                waiting.push(cx.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }
}
