//! Tasks, timers, readiness and buffers.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::{Arc, Barrier};
use std::time::Duration;

use futures_util::future::join_all;
use larder_io::{Buf, BufMut, Op, readable, sleep, spawn, spawn_scoped, timeout, unblock, yield_now};

use crate::on_each_backend;

const MOMENT: Duration = Duration::from_millis(1);

#[test]
fn sleepers_wake_in_the_order_of_their_deadlines() {
    on_each_backend(async || {
        let order = Rc::new(RefCell::new(Vec::new()));
        let (late, early) = (order.clone(), order.clone());
        spawn(async move {
            sleep(MOMENT).await;
            early.borrow_mut().push("early")
        });
        spawn(async move {
            sleep(5 * MOMENT).await;
            late.borrow_mut().push("late")
        });
        yield_now().await;
        sleep(10 * MOMENT).await;
        assert_eq!(*order.borrow(), ["early", "late"]);
        assert_eq!(timeout(MOMENT, pending::<()>()).await, None);
        assert_eq!(timeout(Duration::MAX, sleep(MOMENT)).await, Some(()));
    });
}

#[test]
fn dropping_a_task_drops_its_future_and_spares_the_next_in_its_place() {
    on_each_backend(async || {
        let held = Rc::new(());
        let hold = |held: Rc<()>| async move {
            pending::<()>().await;
            drop(held)
        };
        drop(spawn_scoped(hold(held.clone())));
        assert_eq!(Rc::strong_count(&held), 1);
        let ended = spawn_scoped(async {});
        yield_now().await;
        yield_now().await;
        spawn(hold(held.clone()));
        drop(ended);
        assert_eq!(Rc::strong_count(&held), 2);
    });
}

#[test]
fn blocking_calls_run_side_by_side() {
    on_each_backend(async || {
        let barrier = Arc::new(Barrier::new(8));
        let calls = (0..8).map(|_| barrier.clone()).map(|barrier| unblock(move || barrier.wait().is_leader()));
        assert_eq!(join_all(calls).await.into_iter().filter(|&leader| leader).count(), 1);
    });
}

#[test]
fn a_cancelled_wait_lets_its_socket_close_and_does_not_disturb_the_next() {
    on_each_backend(async || {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        assert_eq!(timeout(MOMENT, readable(&ours)).await, None);
        theirs.write_all(b"x").unwrap();
        readable(&ours).await.unwrap();
        (&ours).read_exact(&mut [0]).unwrap();
        assert_eq!(timeout(MOMENT, readable(&ours)).await, None);
        drop(ours);
        assert_eq!(unblock(move || theirs.read(&mut [0]).unwrap()).await, 0);
    });
}

#[test]
fn more_waits_than_the_ring_holds_all_end() {
    on_each_backend(async || {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(b"x").unwrap();
        assert!(join_all((0..900).map(|_| readable(&ours))).await.iter().all(Result::is_ok));
    });
}

#[test]
fn an_operation_of_any_size_or_alignment_runs_and_is_dropped_once() {
    #[repr(align(512))]
    struct Aligned(Rc<Cell<u8>>);
    on_each_backend(async || {
        let count = Rc::new(Cell::new(0));
        let (aligned, large) = (Aligned(count.clone()), [1u8; 20_000]);
        Op::new(async move {
            let aligned = &aligned;
            aligned.0.set((&raw const *aligned).addr().trailing_zeros().min(9) as u8)
        })
        .await;
        assert_eq!(
            Op::new(async move {
                yield_now().await;
                large.len()
            })
            .await,
            20_000
        );
        Op::new(std::future::ready(())).await;
        let unpolled = count.clone();
        drop(Op::new(async move { unpolled.set(0) }));
        assert_eq!((count.get(), Rc::strong_count(&count)), (9, 1));
    });
}

#[test]
fn a_buffer_is_reused_only_when_its_last_slice_is_gone() {
    let slice = Buf::copy_from(b"larder").slice(1..).slice(..3);
    BufMut::new(6).fill(0);
    assert_eq!(&*slice, b"ard");
    let address = slice.as_ptr().addr() - 1;
    drop(slice);
    assert_eq!((BufMut::new(100).as_ptr().addr(), address % 4096), (address, 0));
}
