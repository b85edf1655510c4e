//! Claims, fills, readers and eviction, owners, and L2's health.

use std::pin::pin;

use futures_util::future::{join, select};
use larder_io::{Error, Op};

use super::tenant::{LINE, Tenant};
use super::{Node, below, dawdle, explore, slow, threads};
use crate::geometry::SHARDS;

/// With L1, L2 or both, and one or two slots of each in the shard that every tenant uses.
fn cramped() -> Node {
    let two = SHARDS as u64 + 1;
    Node::new(LINE, [[1, 0], [0, 1], [1, 1], [1, two], [two, 0]][below(5)])
}

fn working(tenant: Tenant, lines: usize, reads: usize, writes: usize) -> Op<'static, ()> {
    Op::new(async move { tenant.work(lines, reads, writes).await })
}

#[test]
fn concurrent_misses_of_clones_make_one_fetch() {
    explore(100, || {
        let node = cramped();
        let clones = ["a", "b", "c"].map(|name| Tenant::clone_of_parent(&node, name));
        let origins = clones.each_ref().map(|clone| clone.origin.clone());
        threads(
            clones.map(|it| Op::new(async move { assert_eq!(join(it.read(0), it.read(0)).await, (Ok(()), Ok(()))) })),
        );
        assert_eq!(origins.iter().map(|origin| origin.counts().reads).sum::<u64>(), 1);
        node.assert_idle();
    });
}

#[test]
fn a_fill_that_fails_or_is_dropped_wakes_the_clones_that_wait_for_it() {
    explore(100, || {
        let node = cramped();
        let [failing, impatient, patient] = ["a", "b", "c"].map(|name| Tenant::clone_of_parent(&node, name));
        slow(&failing.origin, || Err(Error::TimedOut));
        threads([
            Op::new(async move { _ = failing.read(0).await }),
            Op::new(async move { _ = select(pin!(impatient.read(0)), pin!(dawdle())).await }),
            working(patient, 1, 2, 0),
        ]);
        node.assert_idle();
    });
}

#[test]
fn a_write_that_races_a_fill_wins() {
    explore(100, || {
        let node = cramped();
        threads(["a", "b"].map(|name| working(Tenant::private(&node, name), 1, 6, 3)));
        node.assert_idle();
    });
}

#[test]
fn a_clones_write_never_reaches_its_parents_lines() {
    explore(100, || {
        let node = cramped();
        let [first, second, reader] = ["a", "b", "c"].map(|name| Tenant::clone_of_parent(&node, name));
        threads([working(first, 1, 2, 1), working(second, 1, 2, 1), working(reader, 1, 5, 0)]);
        node.assert_idle();
    });
}

#[test]
fn a_slot_is_never_reused_under_its_reader() {
    explore(100, || {
        let node = cramped();
        let tenants =
            [Tenant::clone_of_parent(&node, "a"), Tenant::clone_of_parent(&node, "b"), Tenant::private(&node, "c")];
        threads(tenants.map(|tenant| working(tenant, 1 + below(2), 6, 0)));
        node.assert_idle();
    });
}

#[test]
fn a_forgotten_volume_leaves_nothing_to_the_next_owner_of_its_number() {
    explore(200, || {
        let node = Node::new(LINE, [2 * SHARDS as u64, 2 * SHARDS as u64 * below(2) as u64]);
        let (pool, old, later) = (node.pool.clone(), Tenant::private(&node, "a"), node.clone());
        let forgetting = async move {
            for _ in 0..8 * below(4) {
                dawdle().await;
            }
            pool.forget(|token| token == "a");
        };
        let following = async move {
            for name in ["b", "c", "d"] {
                Tenant::private(&later, name).work(1, 2, 0).await;
            }
        };
        threads([working(old, 1, 3, 1), Op::new(forgetting), Op::new(following)]);
        node.pool.forget(|_| true);
        let usage = node.pool.usage();
        assert_eq!((usage.l1.used_bytes, usage.l2.used_bytes), (0, 0));
        node.assert_idle();
    });
}

#[test]
fn l2_going_off_and_on_under_writers_shows_nothing_stale_and_loses_no_slot() {
    explore(100, || {
        let node = Node::new(LINE, [below(2) as u64, 2 * SHARDS as u64 + 1]);
        slow(&node.l2, || if below(6) == 0 { Err(Error::TimedOut) } else { Ok(()) });
        let Node { pool, l2 } = node.clone();
        let probing = async move {
            for _ in 0..20 {
                dawdle().await;
                pool.probe(&*l2).await;
            }
        };
        let [first, second] = ["a", "b"].map(|name| working(Tenant::private(&node, name), 1, 5, 4));
        threads([first, second, Op::new(probing)]);
        slow(&node.l2, || Ok(()));
        shuttle::future::block_on(node.pool.probe(&*node.l2));
        assert!(node.pool.l2_is_on());
        node.assert_idle();
    });
}
