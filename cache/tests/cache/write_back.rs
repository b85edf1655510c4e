//! When dirty data goes down, and how much of it there may be.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use larder_io::testing::{Kind, exercise};
use larder_io::{Erase, Error, Op, now, sleep};

use crate::logged::*;
use crate::rig::*;

const EITHER: [(bool, bool); 3] = [(true, false), (false, true), (true, true)];
const MILLI: Duration = Duration::from_millis(1);

#[test]
fn seeded_requests_match_a_byte_vector() {
    for (seed, (l1, l2)) in (0..).zip(EITHER) {
        simulate(async {
            let volume = Logged::new(writing_back(l1, l2)).await;
            [&volume.origin, &volume.log, &volume.ledger, &volume.rig.data]
                .into_iter()
                .for_each(|disk| shuffle(disk, seed, None));
            let held = exercise(volume.disk.clone(), volume.origin.contents(), seed, 1500).await;
            volume.stack.close_logs().await.unwrap();
            assert!(held == volume.origin.contents());
            let usage = volume.rig.pool.usage();
            assert_eq!((usage.l1.log_bytes, usage.l2.log_bytes, usage.checksum_errors), (0, 0, 0));
        });
    }
}

#[test]
fn rewrites_are_absorbed_and_neighbours_go_down_as_one_write_once_idle() {
    for (l1, l2) in [(true, false), (false, true)] {
        simulate(async {
            let volume = Logged::new(writing_back(l1, l2)).await;
            for (byte, block) in (1..=3).flat_map(|byte| (0..16).rev().map(move |block| (byte, block))) {
                volume.write(block * BLOCK, BLOCK, byte).await;
                sleep(MILLI).await;
            }
            sleep(4 * SECOND).await;
            assert_eq!((volume.origin.counts().writes, volume.stack.backlog().age.as_secs()), (0, 4));
            assert!(volume.shows(0, LINE, 3).await);
            sleep(2 * SECOND).await;
            assert_eq!((volume.origin.counts().writes, volume.stack.backlog().bytes), (1, 0));
            assert!(volume.origin_has(0, LINE, 3) && volume.shows(0, LINE, 3).await);
            assert_eq!(volume.origin.counts().reads, 0);
        });
    }
}

#[test]
fn a_block_that_is_never_idle_still_goes_down_within_max_age() {
    simulate(async {
        let volume = Logged::new(writing_back(true, false)).await;
        for second in 0..200 {
            volume.write(0, BLOCK, second).await;
            sleep(SECOND).await;
            assert!(volume.stack.backlog().age < 60 * SECOND);
            assert!(second < 60 || (second - 59..=second).any(|byte| volume.origin_has(0, BLOCK, byte)));
        }
        assert!(volume.origin.counts().writes <= 10);
    });
}

#[test]
fn ram_never_satisfies_a_flush() {
    simulate(async {
        let volume = Logged::new(writing_back(true, false)).await;
        volume.write(0, BLOCK, 7).await;
        let (gate, disk) = (Gate::before(&volume.origin, Kind::Flush), volume.disk.clone());
        let flush = start(async move { disk.flush().await }).await;
        assert_eq!((flush.take(), volume.origin_has(0, BLOCK, 7)), (None, true));
        gate.open(Ok(())).await;
        assert_eq!(flush.take(), Some(Ok(())));
    });
}

#[test]
fn a_flush_on_l2_costs_one_local_sync_which_flushes_that_come_together_share() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        volume.commit(0, 1).await;
        slow(&volume.log, MILLI, false);
        let syncs = || [&volume.log, &volume.ledger, &volume.origin].map(|disk| disk.counts().flushes);
        let [log, ledger, origin] = syncs();
        volume.commit(BLOCK, 2).await;
        assert_eq!(syncs(), [log + 1, ledger, origin]);
        join_all((0..32).map(|block| volume.commit(block * BLOCK, 3))).await;
        assert_eq!(syncs(), [log + 2, ledger, origin]);
    });
}

#[test]
fn destaging_is_parallel_between_two_flushes_and_ordered_across_them() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        for byte in [1, 2] {
            join_all((0..10).map(|line| volume.write(line * LINE, BLOCK, byte))).await;
            volume.disk.flush().await.unwrap();
        }
        let seen = Rc::new(RefCell::new(Vec::new()));
        let (note, started) = (seen.clone(), now());
        volume.origin.intercept(move |request| {
            note.borrow_mut().push((request.kind, (now() - started).as_millis()));
            Op::new(async {
                sleep(MILLI).await;
                Ok(())
            })
        });
        volume.stack.drain().await.unwrap();
        let wanted =
            [vec![(Kind::Write, 0); 10], vec![(Kind::Flush, 1)], vec![(Kind::Write, 2); 10], vec![(Kind::Flush, 3)]];
        assert_eq!(*seen.borrow(), wanted.concat());
    });
}

#[test]
fn under_writes_without_a_pause_dirty_bytes_and_age_keep_to_their_limits_and_nobody_stalls() {
    // The first is bound by bytes, and the second, whose every write is flushed, by age.
    for (l1, max_age, flushes) in [(true, 60, false), (false, 60, false), (false, 4, true)] {
        simulate(async {
            let mut config = writing_back(l1, !l1);
            config.write_back.max_age = max_age * SECOND;
            let volume = Logged::new(config).await;
            slow(&volume.origin, 20 * MILLI, true);
            let (started, mut rng, mut longest) = (now(), fastrand::Rng::with_seed(1), Duration::ZERO);
            while now() - started < 120 * SECOND {
                let (asked, offset) = (now(), rng.u64(..512) * LINE);
                volume.write(offset, 4 * BLOCK, 7).await;
                if flushes {
                    volume.disk.flush().await.unwrap();
                }
                if now() - started > 20 * SECOND {
                    longest = longest.max(now() - asked);
                }
                let (asked, usage, backlog) = (now(), volume.rig.pool.usage(), volume.stack.backlog());
                assert!(volume.shows(offset, 4 * BLOCK, 7).await && now() == asked, "a read waited");
                assert!(usage.l1.log_bytes <= config.l1.max_dirty && usage.l2.log_bytes <= config.l2.max_dirty);
                assert!(usage.l2.used_bytes + usage.l2.log_bytes <= config.l2.size);
                assert!(backlog.age <= config.write_back.max_age, "{backlog:?}");
                sleep(MILLI).await;
            }
            assert!(longest < 300 * MILLI, "a write waited for {longest:?}");
            let (estimate, asked) = (volume.stack.backlog().estimate, now());
            volume.stack.drain().await.unwrap();
            assert!(
                (0.5..2.0).contains(&estimate.div_duration_f64(now() - asked)),
                "{estimate:?} for {:?}",
                now() - asked
            );
        });
    }
}

#[test]
fn dirty_data_takes_its_room_from_clean_lines_and_gives_it_back_and_no_flood_of_reads_evicts_it() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        let (other, hung) = (origin(2, 32 * MIB), Gate::before(&volume.origin, Kind::Write));
        let reader = volume.rig.volume(&other, "reader");
        sweep(&reader, &other).await;
        let (disk, written) = (volume.disk.clone(), Rc::new(Cell::new(0)));
        let count = written.clone();
        let _writer = larder_io::spawn_scoped(async move {
            for line in 0..256 {
                disk.write(line * LINE, filled(LINE, 7)).await.unwrap();
                count.set(line + 1);
            }
        });
        sleep(30 * SECOND).await;
        sweep(&reader, &other).await;
        assert!((100..128).contains(&written.get()));
        assert_eq!(volume.rig.pool.usage().l2.used_bytes, 8 * MIB);
        assert!(
            join_all((0..written.get()).map(|line| volume.shows(line * LINE, LINE, 7)))
                .await
                .into_iter()
                .all(|shown| shown)
        );

        hung.open(Ok(())).await;
        sleep(60 * SECOND).await;
        assert!(volume.origin_has(0, 16 * MIB, 7) && !volume.may_be_dirty().await);
        sweep(&reader, &other).await;
        assert_eq!(volume.rig.pool.usage().l2.used_bytes, 16 * MIB);
        assert!(volume.log.contents()[MIB as usize..].iter().all(|&byte| byte == 0));
    });
}

#[test]
fn a_volume_whose_origin_hangs_with_all_the_room_does_not_stop_its_neighbour() {
    simulate(async {
        let hog = Logged::new(writing_back(false, true)).await;
        let (_hung, disk) = (Gate::before(&hog.origin, Kind::Write), hog.disk.clone());
        let _writer = larder_io::spawn_scoped(async move {
            for line in 0..256 {
                disk.write(line * LINE, filled(LINE, 7)).await.unwrap();
            }
        });
        sleep(60 * SECOND).await;
        let neighbour = Logged::in_pool(hog.rig.clone(), "neighbour").await;
        neighbour.write(0, BLOCK, 1).await;
        neighbour.write(0, MIB, 2).await;
        neighbour.disk.flush().await.unwrap();
        assert!(neighbour.origin_has(0, MIB, 2) && neighbour.shows(0, MIB, 2).await);
    });
}

#[test]
fn while_the_origin_is_away_dirty_data_stays_the_cause_shows_and_destaging_resumes() {
    for (l1, l2) in EITHER {
        simulate(async {
            let volume = Logged::new(writing_back(l1, l2)).await;
            join_all((0..20).map(|line| volume.write(line * LINE, BLOCK, 7))).await;
            let writes = Cell::new(0);
            volume.origin.intercept(move |_| {
                Op::new(std::future::ready(if writes.replace(writes.get() + 1) < 5 {
                    Ok(())
                } else {
                    Err(Error::TimedOut)
                }))
            });
            assert_eq!(volume.stack.drain().await, Err(Error::TimedOut));
            sleep(100 * SECOND).await;
            let backlog = volume.stack.backlog();
            assert_eq!((backlog.bytes, backlog.error), (20 * BLOCK, Some(Error::TimedOut)));
            assert!(volume.shows(19 * LINE, BLOCK, 7).await);
            assert_eq!(volume.disk.read(MIB * 2, 512).await.err(), Some(Error::TimedOut));

            steady(&volume.origin);
            sleep(5 * SECOND).await;
            assert_eq!(volume.stack.backlog(), Default::default());
            assert!((0..20).all(|line| volume.origin_has(line * LINE, BLOCK, 7)));
        });
    }
}

#[test]
fn an_unmapping_that_the_origin_cannot_do_is_refused_or_becomes_zeroes_and_is_never_dropped() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        volume.write(0, BLOCK, 7).await;
        volume.disk.erase(0, MIB, Erase::Unmap).await.unwrap();
        assert!(volume.shows(0, MIB, 0).await);
        let erasures = Cell::new(0);
        volume.origin.intercept(move |request| {
            let refuses = request.kind == Kind::Erase && erasures.replace(erasures.get() + 1) == 0;
            Op::new(std::future::ready(if refuses { Err(Error::Unsupported) } else { Ok(()) }))
        });
        volume.stack.drain().await.unwrap();
        assert!(volume.origin_has(0, MIB, 0));
        assert_eq!(volume.disk.erase(MIB, MIB, Erase::Unmap).await, Err(Error::Unsupported));
    });
}
