//! Logs on several threads that take and give back room, in the order of calls that a log makes.

use std::cell::Cell;

use std::rc::Rc;

use larder_io::{Disk, Op};

use super::*;
use crate::races::{Node, below, dawdle, explore, threads};

const LINE: u64 = 256 << 10;
/// Dirty data may take half, which is two steps.
const LINES: u64 = 4 * STEP / LINE;

/// What the logs have been granted, and what they have also made room for.
#[derive(Default)]
struct Books {
    granted: Cell<u64>,
    housed: Cell<u64>,
}

async fn write_and_destage(Node { pool, l2 }: Node, level: Level, books: Rc<Books>) {
    let (quota, l2) = (&pool.quotas[level], l2 as Rc<dyn Disk>);
    for _ in 0..3 {
        let bytes = [STEP / 4, STEP, STEP + STEP / 2][below(3)];
        let fits = quota.try_charge(bytes, 1);
        assert!(quota.used() <= quota.limit(), "the logs are said to hold more than they may");
        if !fits {
            continue;
        }
        books.granted.update(|granted| granted + bytes);
        assert!(books.granted.get() <= quota.limit());
        pool.make_room(level, Some(l2.clone()));
        books.housed.update(|housed| housed + bytes);
        dawdle().await;
        let room = pool.room_of_logs(level);
        assert!((books.housed.get()..=quota.limit()).contains(&room), "{room} bytes of room for {:?}", books.housed);
        [&books.granted, &books.housed].iter().for_each(|count| count.update(|count| count - bytes));
        quota.refund(bytes, 1);
        pool.return_room(level);
    }
}

#[test]
fn a_tier_and_its_logs_stay_within_its_size_and_all_room_comes_back() {
    explore(100, || {
        let (level, lines) = [(Level::L1, [LINES, 0]), (Level::L2, [0, LINES])][below(2)];
        let (node, books) = (Node::new(LINE, lines), Rc::<Books>::default());
        threads([(); 3].map(|()| Op::new(write_and_destage(node.clone(), level, books.clone()))));
        assert_eq!(node.pool.quotas[level].pressure(), 0.0);
        node.assert_idle();
    });
}
