//! Logs that are torn, damaged or gone.

use fastrand::Rng;
use futures_util::future::join;
use larder_cache::RecoveryError;
use larder_io::testing::{Kind, MemDisk};
use larder_io::{Error, sleep};

use crate::logged::*;
use crate::rig::*;

/// Five flushed blocks, each full of its number.
async fn dirty() -> Logged {
    let volume = Logged::new(writing_back(false, true)).await;
    assert!(!volume.may_be_dirty().await);
    for byte in 1..=5 {
        volume.commit(u64::from(byte) * LINE, byte).await;
    }
    assert!(volume.may_be_dirty().await && volume.origin.counts().writes == 0);
    volume
}

#[test]
fn a_torn_tail_is_dropped_and_all_that_was_flushed_is_kept() {
    simulate(async {
        let volume = dirty().await;
        // This breaks the rhythm of the commits, in which the next write would be synced unasked.
        volume.write(5 * LINE, BLOCK, 5).await;
        volume.commit(5 * LINE, 5).await;
        volume.write(6 * LINE, BLOCK, 6).await;
        volume.write(7 * LINE, BLOCK, 7).await;
        let volume = volume.rebooted(|log, _| flip(log, 6, 0)).await.unwrap();
        // The record behind the tear must not be taken for the successor of a new one.
        volume.commit(8 * LINE, 8).await;
        let volume = volume.rebooted(|_, _| {}).await.unwrap();
        volume.stack.drain().await.unwrap();
        let found = (1..=8).map(|byte| volume.origin_has(u64::from(byte) * LINE, BLOCK, byte));
        assert_eq!(found.collect::<Vec<_>>(), [true, true, true, true, true, false, false, true]);
    });
}

#[test]
fn damage_in_the_middle_is_reported_and_nothing_is_replayed() {
    for in_header in [0, 1] {
        simulate(async {
            let outcome = dirty().await.rebooted(|log, _| flip(log, 3, in_header)).await;
            assert_eq!(outcome.err(), Some(RecoveryError::Damaged { found: 2, known: 4 }));
        });
    }
}

#[test]
fn after_a_clean_stop_damage_to_the_last_record_is_reported_too() {
    simulate(async {
        let volume = dirty().await;
        volume.stack.stop().await;
        assert_eq!(
            volume.rebooted(|log, _| flip(log, 5, 0)).await.err(),
            Some(RecoveryError::Damaged { found: 4, known: 5 })
        );
    });
}

#[test]
fn a_wiped_log_is_a_loss_only_if_it_may_have_been_dirty() {
    let wipe = |disk: &MemDisk| disk.tamper(|bytes| bytes.fill(0));
    simulate(async {
        let volume = dirty().await;
        assert_eq!(volume.rebooted(|log, _| wipe(log)).await.err(), Some(RecoveryError::NoLog));
        assert_eq!(
            volume.rebooted(|log, _| log.tamper(|bytes| bytes.truncate(MIB as usize))).await.err(),
            Some(RecoveryError::NoLog)
        );
        assert_eq!(volume.rebooted(|_, ledger| wipe(ledger)).await.err(), Some(RecoveryError::NoLedger));
        sleep(10 * SECOND).await;
        assert!(volume.rebooted(|log, _| wipe(log)).await.unwrap().shows(5 * LINE, BLOCK, 5).await);
    });
}

#[test]
fn dirty_data_that_is_damaged_in_use_reads_as_an_error_and_is_neither_destaged_nor_dropped() {
    simulate(async {
        let volume = dirty().await;
        let intact = volume.log.contents();
        flip(&volume.log, 3, 0);
        assert_eq!(volume.disk.read(3 * LINE, 512).await.err(), Some(Error::Damaged));
        assert!(volume.shows(4 * LINE, BLOCK, 4).await);
        sleep(100 * SECOND).await;
        let backlog = volume.stack.backlog();
        assert_eq!((backlog.bytes, backlog.error, volume.origin.counts().writes), (3 * BLOCK, Some(Error::Damaged), 2));
        volume.log.tamper(|bytes| *bytes = intact);
        sleep(5 * SECOND).await;
        assert!(volume.origin_has(3 * LINE, BLOCK, 3) && volume.origin_has(5 * LINE, BLOCK, 5));
    });
}

#[test]
fn no_garbling_of_a_log_or_its_ledger_gives_a_panic_or_a_state_that_never_was() {
    let seeds = std::env::var("LARDER_SEEDS").map_or(60, |count| count.parse().unwrap());
    simulate(async {
        let volume = dirty().await;
        let _held = Gate::before(&volume.origin, Kind::Write);
        let mut refusals = 0;
        for mut rng in (0..seeds).map(Rng::with_seed) {
            let harms = rng.usize(1..4);
            let garble = |log: &MemDisk, ledger: &MemDisk| {
                let (disk, base, len) =
                    if rng.u8(..5) == 0 { (ledger, 0, 4096) } else { (log, MIB as usize, 10 * 4096) };
                for _ in 0..harms {
                    let [at, from] = [(); 2].map(|()| base + rng.usize(..len / 512) * 512);
                    disk.tamper(|bytes| match rng.u8(..4) {
                        0 => bytes[at + rng.usize(..96)] ^= 1 << rng.u8(..8),
                        1 => rng.fill(&mut bytes[at..at + 512]),
                        2 => bytes[at..at + 512].fill(0),
                        _ => bytes.copy_within(from..from + 512, at),
                    });
                }
            };
            match volume.rebooted(garble).await {
                Err(_) => refusals += 1,
                Ok(after) => {
                    after.stack.drain().await.unwrap();
                    // Each harm can make one more record at the end look torn.
                    let kept =
                        (1..=5).take_while(|&byte| after.origin_has(u64::from(byte) * LINE, BLOCK, byte)).count();
                    assert!(kept + harms >= 5 && after.origin.counts().writes == kept as u64);
                }
            }
        }
        assert!((1..seeds).contains(&refusals));
    });
}

#[test]
fn after_a_kill_the_log_is_taken_over_without_being_read() {
    simulate(async {
        // The first takes it over by reading, and must leave an outline too.
        let volume = dirty().await;
        let _held = Gate::before(&volume.origin, Kind::Write);
        let mut volume = volume.rebooted(|_, _| {}).await.unwrap();
        let _held = Gate::before(&volume.origin, Kind::Write);
        for byte in 6..10 {
            volume.write(u64::from(byte) * LINE, LINE, byte).await;
            let reads = volume.log.counts().reads;
            volume = volume.restarted().await;
            assert_eq!(volume.log.counts().reads - reads, 1, "only the label");
            for byte in 1..=byte {
                assert!(volume.shows(u64::from(byte) * LINE, BLOCK, byte).await);
            }
        }
    });
}

#[test]
fn a_log_whose_end_is_wiped_a_while_after_its_sync_is_reported_as_damaged() {
    simulate(async {
        let volume = dirty().await;
        sleep(2 * SECOND).await;
        let outcome = volume.rebooted(|log, _| log.tamper(|bytes| bytes[MIB as usize..].fill(0))).await;
        assert_eq!(outcome.err(), Some(RecoveryError::Damaged { found: 0, known: 5 }));
    });
}

#[test]
fn a_flush_ends_its_epoch_even_if_the_last_one_met_a_failing_append() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        volume.commit(0, 1).await;
        let gate = Gate::before(&volume.log, Kind::Write);
        let flush_then_fail = async {
            sleep(SECOND / 100).await;
            join(volume.disk.flush(), gate.open(Err(Error::Short))).await.0.unwrap();
        };
        join(volume.write(0, BLOCK, 2), flush_then_fail).await;
        sleep(20 * SECOND).await;

        volume.commit(0, 3).await;
        sleep(3 * SECOND).await;
        volume.write(0, BLOCK, 4).await;
        sleep(3 * SECOND).await;
        assert!(volume.origin_has(0, BLOCK, 3), "a flushed write was skipped for one that a power cut could take");
    });
}

#[test]
fn once_the_loss_is_accepted_writers_stop_waiting_for_an_origin_that_hangs() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        let _held = Gate::before(&volume.origin, Kind::Write);
        let write_until_refused = async {
            for mebibyte in 0..32 {
                volume.disk.write(mebibyte * MIB, filled(MIB, 1)).await?;
            }
            Ok(())
        };
        let give_up = async {
            sleep(100 * SECOND).await;
            volume.stack.give_up_waiting();
        };
        assert_eq!(join(write_until_refused, give_up).await.0, Err(Error::TimedOut));
    });
}
