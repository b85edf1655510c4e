//! Real volumes of one pool on several threads, which shuttle may switch between at every lock and atomic.
//!
//! Shuttle's threads all run on the test's own, so they can share a disk in RAM.

#[path = "../../../io/src/testing/explore.rs"]
mod explore;
mod lines;
mod tenant;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use larder_io::testing::MemDisk;
use larder_io::{Backend, Op, Result, block_on_with, yield_now};
use shuttle::future::{block_on, spawn_local};

pub use self::explore::below;
use crate::eviction::Demand;
use crate::geometry::{LEVELS, SHARDS};
use crate::{Config, Eviction, History, Mode, Pool, RunId, TierConfig, WriteBackConfig};

/// Deadlines are set on an executor that never gets a turn. So none passes, and none hides a lost wake-up.
pub fn explore(schedules: usize, scenario: fn()) {
    block_on_with(Backend::Simulated, async { explore::explore(schedules, scenario) });
}

shuttle::thread_local! {
    static SPAWNED: RefCell<Vec<Op<'static, ()>>> = RefCell::default();
}

pub fn spawn(task: impl Future<Output = ()> + 'static) {
    SPAWNED.with(|spawned| spawned.borrow_mut().push(Op::new(task)));
}

/// Gives each future a thread, on which it takes turns with what it spawns. Returns when all of those have ended.
pub fn threads(mains: impl IntoIterator<Item = Op<'static, ()>>) {
    let start = |main| {
        let mut tasks = FuturesUnordered::from_iter([main]);
        spawn_local(poll_fn(move |cx| {
            loop {
                let polled = tasks.poll_next_unpin(cx);
                match (polled, SPAWNED.with(RefCell::take)) {
                    (Poll::Pending, new) if new.is_empty() => return Poll::Pending,
                    (Poll::Ready(None), new) if new.is_empty() => return Poll::Ready(()),
                    (_, new) => tasks.extend(new),
                }
            }
        }))
    };
    let started: Vec<_> = mains.into_iter().map(start).collect();
    started.into_iter().for_each(|thread| block_on(thread).unwrap());
}

/// Lets the thread's other tasks run for a while, or not.
pub async fn dawdle() {
    for _ in 0..[0, 1, 2, 6][below(4)] {
        yield_now().await;
    }
}

/// Makes a disk's requests take effect late, and then end late as `outcome` says.
pub fn slow(disk: &MemDisk, outcome: fn() -> Result<()>) {
    let hook = |outcome: fn() -> Result<()>| {
        move |_| {
            Op::new(async move {
                dawdle().await;
                outcome()
            })
        }
    };
    disk.intercept(hook(|| Ok(())));
    disk.intercept_reply(hook(outcome));
}

#[derive(Clone)]
pub struct Node {
    pub pool: Arc<Pool>,
    pub l2: Rc<MemDisk>,
}

impl Node {
    /// Dirty data may take half of a tier.
    pub fn new(line_size: u64, lines: [u64; 2]) -> Self {
        let eviction = [Eviction::Adaptive, Eviction::Lru, Eviction::Lfu, Eviction::Size][below(4)];
        let [l1, l2] = lines.map(|lines| lines * line_size).map(|size| TierConfig {
            size,
            mode: Mode::WriteThrough,
            eviction,
            max_dirty: size / 2,
        });
        let config = Config {
            line_size,
            l1,
            l2,
            promote_after_reads: 1 + below(2) as u8,
            share_parents: true,
            parent_limit: l2.size,
            write_back: WriteBackConfig { idle_delay: Duration::ZERO, max_age: Duration::ZERO },
            read_ahead: 0,
            ..Config::new(0, 0)
        };
        let (index, data) = config.l2_disk_sizes().unwrap();
        let history = History { memory: None, previous: None, current: RunId(1) };
        let pool = block_on(Pool::open(config, Some(&MemDisk::new(index)), history)).unwrap();
        let l2 = Rc::new(MemDisk::new(data));
        slow(&l2, || Ok(()));
        Self { pool, l2 }
    }

    /// Checks that every slot can still be had, which one that was left held or out of use cannot.
    pub fn assert_idle(&self) {
        let usage = self.pool.usage();
        // The checksums would mend a slot of L2 that was reused under its reader, and count that as damage.
        assert_eq!((usage.checksum_errors, usage.l1.log_bytes, usage.l2.log_bytes), (0, 0, 0));
        for level in LEVELS {
            let lines = self.pool.table.slots(level);
            let take_all = |shard| {
                let mut slots = self.pool.shard_at(shard);
                slots.tiers[level].hollow() + std::iter::from_fn(|| slots.retire(level, Demand::Space)).count()
            };
            assert_eq!(self.pool.room(level), (lines, lines));
            assert_eq!((0..SHARDS.min(lines)).map(take_all).sum::<usize>(), lines, "the slots of {level:?}");
        }
    }
}
