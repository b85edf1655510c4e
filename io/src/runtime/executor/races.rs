//! Waking an executor from other threads, and the waiting between its tasks, under shuttle's schedules.

use std::cell::Cell;

use shuttle::sync::atomic::AtomicUsize;

use super::*;
use crate::runtime::reactor::{Call, Driver, Outcome};
use crate::{Budget, Event};

#[path = "../../testing/explore.rs"]
mod explore;
use explore::{below, explore};

/// Sleeps until the real doorbell rings, without stopping shuttle's other threads.
struct Dozing(Arc<Doorbell>);

impl Driver for Dozing {
    unsafe fn submit(&mut self, _key: usize, _call: Call) {
        unreachable!("these tasks do no I/O");
    }

    fn cancel_poll(&mut self, _key: usize) {}

    fn enter(&mut self, wait: Option<Duration>) {
        while rustix::io::read(&self.0.0, &mut [0; 8]).is_err() && wait.is_none() {
            shuttle::thread::yield_now();
        }
    }

    fn completions(&mut self, _each: &mut dyn FnMut(usize, Outcome)) {}
}

/// Waits for a thread that counts to two, and wakes the task each time.
async fn follow_a_thread() {
    let (count, waker) = (Arc::new(AtomicUsize::new(0)), poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    let counted = count.clone();
    shuttle::thread::spawn(move || {
        for _ in 0..2 {
            counted.fetch_add(1, Ordering::Release);
            waker.wake_by_ref();
        }
    });
    poll_fn(|_| if count.load(Ordering::Acquire) == 2 { Poll::Ready(()) } else { Poll::Pending }).await;
}

#[test]
fn no_wake_up_from_another_thread_is_lost() {
    explore(600, || {
        block_on_with(Backend::Portable, async {
            let executor = current();
            executor.reactor.driver.replace(Box::new(Dozing(executor.inbox.doorbell.clone())));
            let (sender, ended) = futures_channel::oneshot::channel();
            spawn(async {
                follow_a_thread().await;
                sender.send(()).unwrap();
            });
            follow_a_thread().await;
            ended.await.unwrap();
        });
    });
}

/// These belong to one thread, so all that can vary is the order in which its tasks run.
#[test]
fn budgets_keep_their_bounds_wake_every_waiter_and_return_to_zero() {
    const MIB: usize = 1 << 20;
    explore(300, || {
        Budget::set_thread_share(4 * MIB);
        let (budgets, held) = ([(); 2].map(|()| Budget::default()), Rc::new([const { Cell::new(0) }; 2]));
        let (ended, one_ended) = (Rc::new(Cell::new(0)), Rc::new(Event::new()));
        for user in [0, 0, 0, 0, 0, 1, 1, 1] {
            let (budget, held, ended, one_ended) =
                (budgets[user].clone(), held.clone(), ended.clone(), one_ended.clone());
            shuttle::future::spawn_local(async move {
                for _ in 0..2 {
                    let _permit = budget.admit(MIB).await;
                    held[user].update(|held| held + 1);
                    let (own, all) = (held[user].get(), held[0].get() + held[1].get());
                    assert!(own == 1 || (own <= 3 && all <= 4), "one holds {own} MiB, and both {all}");
                    for _ in 0..below(4) {
                        yield_now().await;
                    }
                    held[user].update(|held| held - 1);
                }
                ended.update(|ended| ended + 1);
                one_ended.notify();
            });
        }
        shuttle::future::block_on(one_ended.wait_until(|| ended.get() == 8));
        let permits = budgets.map(|budget| (0..9).map_while(|_| budget.try_admit(MIB / 2)).collect::<Vec<_>>());
        assert_eq!(permits.map(|permits| permits.len()), [6, 2]);
    });
}
