//! Parts of one volume in different modes, and modes that change.

use larder_cache::{FileTag, Mode, Treatment, Tuning};
use larder_io::sleep;
use larder_io::testing::Kind;

use crate::logged::*;
use crate::rig::*;

/// A volume in write-through whose first MiB is a file with these modes.
async fn with_file(modes: [Mode; 2]) -> Logged {
    let volume = Logged::new(writing_back(false, true)).await;
    let files = vec![Treatment { modes: modes.map(Some), ..Treatment::default() }];
    volume.stack.tune(Tuning { files, ..Tuning::of_modes([Some(Mode::WriteThrough); 2]) }, None);
    volume.stack.clean().map_file(0..MIB, Some(FileTag { treatment: 0, file_size: MIB }));
    volume
}

#[test]
fn only_what_lies_wholly_in_a_file_in_write_back_waits_in_the_log() {
    simulate(async {
        let volume = with_file([Mode::Exclude, Mode::WriteBack]).await;
        for (offset, goes_down) in [(0, false), (2 * MIB, true), (MIB - BLOCK, true), (LINE, false)] {
            volume.write(offset, 2 * BLOCK, 7).await;
            assert_eq!(volume.origin_has(offset, 2 * BLOCK, 7), goes_down, "at {offset}");
        }
        assert!(!volume.origin_has(0, BLOCK, 7) && volume.shows(0, BLOCK, 7).await);
    });
}

#[test]
fn a_write_through_goes_down_after_what_was_flushed_before_it_and_after_what_it_replaces() {
    simulate(async {
        let volume = with_file([Mode::Exclude, Mode::WriteBack]).await;
        volume.commit(0, 1).await;
        volume.write(2 * MIB, BLOCK, 2).await;
        assert!(volume.origin_has(0, BLOCK, 1));

        volume.write(LINE, BLOCK, 3).await;
        volume.stack.clean().map_file(0..MIB, None);
        volume.commit(LINE, 4).await;
        assert!(volume.origin_has(LINE, BLOCK, 4));
        assert!(volume.rebooted(|_, _| {}).await.unwrap().shows(LINE, BLOCK, 4).await);
    });
}

#[test]
fn a_flush_covers_what_went_past_an_open_log() {
    simulate(async {
        let volume = with_file([Mode::Exclude, Mode::WriteBack]).await;
        volume.disk.flush().await.unwrap();
        volume.write(0, BLOCK, 1).await;
        volume.write(2 * MIB, BLOCK, 2).await;
        let (gate, disk) = (Gate::before(&volume.origin, Kind::Flush), volume.disk.clone());
        let flush = start(async move { disk.flush().await }).await;
        assert_eq!((flush.take(), gate.held.get()), (None, 1));
    });
}

#[test]
fn an_excluded_file_is_never_cached_and_loses_the_lines_that_it_had() {
    simulate(async {
        let volume = with_file([Mode::Exclude; 2]).await;
        let (clean, origin) = (volume.stack.clean(), &volume.origin);
        for _ in 0..3 {
            read(clean, MIB / 2, MIB).await;
        }
        assert_eq!((origin.counts().read_bytes, clean.private_bytes()), (2 * MIB, [MIB / 2; 2]));
        clean.map_file(MIB..2 * MIB, Some(FileTag { treatment: 0, file_size: MIB }));
        sleep(SECOND).await;
        assert_eq!(clean.private_bytes(), [0; 2]);
    });
}

#[test]
fn max_cache_bounds_lines_and_log_together_and_applies_to_what_is_there() {
    simulate(async {
        let volume = Logged::new(writing_back(false, true)).await;
        sweep(volume.stack.clean(), &volume.origin).await;
        for most in [4 * MIB, 0] {
            volume.stack.tune(Tuning { max_cache: Some(most), ..Tuning::default() }, None);
            sleep(10 * SECOND).await;
            for line in 0..200 {
                volume.write(line * LINE, LINE, 7).await;
                let usage = volume.rig.pool.usage().l2;
                assert!(usage.used_bytes + usage.log_bytes <= most, "{usage:?}");
            }
            assert_eq!(volume.rig.pool.usage().l2.used_bytes, most / 2);
            volume.stack.drain().await.unwrap();
        }
    });
}
