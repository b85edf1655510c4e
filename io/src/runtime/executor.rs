//! Tasks and the loop that polls them.

use std::cell::RefCell;
use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

#[cfg(not(test))]
use {parking_lot::Mutex, std::sync::atomic::AtomicBool};
#[cfg(test)]
use {shuttle::sync::atomic::AtomicBool, shuttle_parking_lot::Mutex};

use super::reactor::{Backend, Doorbell, Reactor};
use super::time::{SIMULATED, Timers};
use crate::Op;

#[cfg(test)]
mod races;

/// The number under which the future given to `block_on` is woken.
const MAIN: usize = usize::MAX;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Executor>>> = const { RefCell::new(None) };
}

/// What wakers touch. Another thread takes this lock only to wake a task of this one.
struct Inbox {
    ready: Mutex<Ready>,
    doorbell: Arc<Doorbell>,
}

#[derive(Default)]
struct Ready {
    tasks: Vec<usize>,
    asleep: bool,
}

struct Alarm {
    task: usize,
    queued: AtomicBool,
    inbox: Arc<Inbox>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.queued.swap(true, Ordering::AcqRel) {
            return;
        }
        let mut ready = self.inbox.ready.lock();
        ready.tasks.push(self.task);
        if mem::take(&mut ready.asleep) {
            drop(ready);
            self.inbox.doorbell.ring();
        }
    }
}

/// A place for a task. Its waker is reused by the next task, which at worst is polled once for nothing.
struct Slot {
    /// Empty while the slot is free, and while the task is being polled.
    future: Option<Op<'static, ()>>,
    alarm: Arc<Alarm>,
    /// Goes up when the task ends or is cancelled.
    generation: u64,
}

#[derive(Default)]
struct Tasks {
    slots: Vec<Slot>,
    free: Vec<usize>,
}

pub(super) struct Executor {
    tasks: RefCell<Tasks>,
    inbox: Arc<Inbox>,
    pub(super) reactor: Rc<Reactor>,
    pub(super) timers: Rc<Timers>,
    /// Tasks that go on only when no other can.
    idlers: RefCell<Vec<Waker>>,
}

/// # Panics
///
/// Outside `block_on`.
pub(super) fn current() -> Rc<Executor> {
    CURRENT.with_borrow(Clone::clone).expect("called from within block_on")
}

impl Executor {
    fn alarm(&self, task: usize) -> Arc<Alarm> {
        Arc::new(Alarm { task, queued: AtomicBool::new(false), inbox: self.inbox.clone() })
    }

    fn add(&self, future: Op<'static, ()>) -> (usize, u64) {
        let mut tasks = self.tasks.borrow_mut();
        let index = tasks.free.pop().unwrap_or_else(|| {
            let index = tasks.slots.len();
            tasks.slots.push(Slot { future: None, alarm: self.alarm(index), generation: 0 });
            index
        });
        let slot = &mut tasks.slots[index];
        slot.future = Some(future);
        slot.alarm.wake_by_ref();
        (index, slot.generation)
    }

    /// Frees a slot, unless its task has ended already. The caller drops the future, which may spawn or cancel.
    fn remove(&self, index: usize, generation: u64) -> Option<Op<'static, ()>> {
        let mut tasks = self.tasks.borrow_mut();
        let slot = tasks.slots.get_mut(index).filter(|slot| slot.generation == generation)?;
        slot.generation += 1;
        let future = slot.future.take();
        tasks.free.push(index);
        future
    }

    fn poll(&self, index: usize) {
        let (future, waker, generation) = {
            let slot = &mut self.tasks.borrow_mut().slots[index];
            slot.alarm.queued.swap(false, Ordering::AcqRel);
            (slot.future.take(), Waker::from(slot.alarm.clone()), slot.generation)
        };
        let Some(mut future) = future else { return };
        if Pin::new(&mut future).poll(&mut Context::from_waker(&waker)).is_ready() {
            self.remove(index, generation);
            return;
        }
        let mut tasks = self.tasks.borrow_mut();
        if tasks.slots[index].generation == generation {
            tasks.slots[index].future = Some(future);
        }
    }

    /// Hands the kernel all that the last round of tasks asked for, and sleeps if none of them is ready.
    fn turn(&self) {
        let next_timer = self.timers.fire();
        if let Some(now) = SIMULATED.get() {
            self.wake_idlers();
            if self.inbox.ready.lock().tasks.is_empty() {
                SIMULATED.set(Some(now + next_timer.expect("some task can go on")));
            }
            return;
        }
        let idle = {
            let mut ready = self.inbox.ready.lock();
            ready.asleep = ready.tasks.is_empty() && self.idlers.borrow().is_empty();
            ready.asleep
        };
        self.reactor.enter(if idle { next_timer } else { Some(Duration::ZERO) });
        if idle {
            self.inbox.ready.lock().asleep = false;
        }
        self.reactor.reap();
        self.wake_idlers();
    }

    fn wake_idlers(&self) {
        if !self.idlers.borrow().is_empty() && self.inbox.ready.lock().tasks.is_empty() {
            self.idlers.take().into_iter().for_each(Waker::wake);
        }
    }
}

/// Ends an executor, also when the main future panics.
struct Running(Rc<Executor>);

impl Drop for Running {
    fn drop(&mut self) {
        // Dropping a task may spawn another.
        loop {
            let live: Vec<_> =
                self.0.tasks.borrow_mut().slots.iter_mut().filter_map(|slot| slot.future.take()).collect();
            if live.is_empty() {
                break;
            }
        }
        CURRENT.set(None);
        SIMULATED.set(None);
        self.0.reactor.drain();
    }
}

/// Runs `main`, and the tasks that it spawns, on this thread. Tasks that outlive it are dropped.
pub fn block_on<T>(main: impl Future<Output = T>) -> T {
    block_on_with(Backend::Ring, main)
}

/// As [`block_on`], with a choice of backend. [`Backend::Ring`] falls back where io_uring is not to be had.
///
/// # Panics
///
/// If the thread is running an executor already, or the process cannot open one more descriptor.
pub fn block_on_with<T>(backend: Backend, main: impl Future<Output = T>) -> T {
    let doorbell = Arc::new(Doorbell::new().expect("a descriptor for the executor"));
    let running = Running(Rc::new(Executor {
        tasks: RefCell::default(),
        reactor: Rc::new(Reactor::new(backend, doorbell.clone())),
        inbox: Arc::new(Inbox { ready: Mutex::default(), doorbell }),
        timers: Rc::default(),
        idlers: RefCell::default(),
    }));
    let executor = &running.0;
    assert!(CURRENT.replace(Some(executor.clone())).is_none(), "block_on does not nest");

    SIMULATED.set((backend == Backend::Simulated).then(Instant::now));

    let alarm = executor.alarm(MAIN);
    let waker = Waker::from(alarm.clone());
    waker.wake_by_ref();
    let mut main = pin!(main);
    let mut batch = Vec::new();
    loop {
        mem::swap(&mut batch, &mut executor.inbox.ready.lock().tasks);
        for task in batch.drain(..) {
            if task != MAIN {
                executor.poll(task);
                continue;
            }
            alarm.queued.swap(false, Ordering::AcqRel);
            if let Poll::Ready(value) = main.as_mut().poll(&mut Context::from_waker(&waker)) {
                return value;
            }
        }
        executor.turn();
    }
}

/// Runs `future` beside the caller, to its end.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    current().add(Op::new(future));
}

/// Runs `future` beside the caller, for as long as the [`Task`] is kept.
pub fn spawn_scoped(future: impl Future<Output = ()> + 'static) -> Task {
    let executor = current();
    let (index, generation) = executor.add(Op::new(future));
    Task { executor: Rc::downgrade(&executor), index, generation }
}

/// Cancels its task when dropped.
#[must_use = "dropping a task cancels it"]
pub struct Task {
    executor: Weak<Executor>,
    index: usize,
    generation: u64,
}

impl Drop for Task {
    fn drop(&mut self) {
        if let Some(executor) = self.executor.upgrade() {
            drop(executor.remove(self.index, self.generation));
        }
    }
}

/// Waits until the thread has nothing else to do, which on a busy one may be never.
pub async fn idle() {
    let mut waited = false;
    poll_fn(|cx| {
        if mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        let executor = current();
        let mut idlers = executor.idlers.borrow_mut();
        if !idlers.iter().any(|waker| waker.will_wake(cx.waker())) {
            idlers.push(cx.waker().clone());
        }
        Poll::Pending
    })
    .await;
}

/// Lets every other ready task run, and the kernel take what they asked for.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
