//! Locks and budgets.

use std::pin::pin;

use futures_util::{FutureExt, poll};
use larder_io::{Budget, RangeLock, block_on};

const MIB: usize = 1 << 20;

#[test]
fn overlapping_ranges_are_granted_in_order_and_others_at_once() {
    block_on(async {
        let lock = RangeLock::new();
        let first = lock.lock(0..10).await;
        let (mut second, mut third) = (Box::pin(lock.lock(5..15)), pin!(lock.lock(12..20)));
        assert!(poll!(&mut second).is_pending() && poll!(&mut third).is_pending());
        assert!(lock.lock(20..30).now_or_never().is_some());
        drop(second);
        assert!(poll!(&mut third).is_ready());
        assert!(lock.overlaps(9..10));
        drop(first);
        assert!(!lock.overlaps(0..100));
    });
}

#[test]
fn a_budget_is_bounded_and_cannot_shut_out_its_neighbours() {
    block_on(async {
        Budget::set_thread_share(8 * MIB);
        let budgets = [(); 3].map(|()| Budget::default());
        let take = |budget: &Budget, bytes| (0..100).map_while(|_| budget.try_admit(bytes)).collect::<Vec<_>>();
        let (first, second, third) = (take(&budgets[0], MIB), take(&budgets[1], MIB), take(&budgets[2], 4096));
        assert_eq!((first.len(), second.len(), third.len()), (6, 2, 32));
        let mut waiting = pin!(budgets[1].admit(MIB));
        assert!(poll!(&mut waiting).is_pending());
        drop(first);
        assert!(poll!(&mut waiting).is_ready());
    });
}
