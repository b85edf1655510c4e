//! What is pinned.

use larder_cache::{FileTag, Treatment, Tuning, Whose};
use larder_io::sleep;

use crate::logged::*;
use crate::rig::*;

fn pin() -> Treatment {
    Treatment { pin: true, ..Treatment::default() }
}

fn pinned() -> Tuning {
    Tuning { usual: pin(), ..Tuning::default() }
}

#[test]
fn a_pinned_volume_is_fetched_unasked_and_once_in_all_through_a_flood_until_it_is_let_go() {
    for config in [config(MIB, 16 * MIB), config(16 * MIB, 0)] {
        simulate(async {
            let (rig, kept, flood) = (Rig::new(config).await, origin(1, 8 * MIB), origin(2, 32 * MIB));
            let stack = rig.stack(rig.volume(&kept, "kept"), pinned()).await;
            sleep(SECOND).await;
            assert_eq!(kept.counts().read_bytes, 8 * MIB);
            let flooder = rig.volume(&flood, "flood");
            let flood = async || {
                for offset in (0..32 * MIB).step_by(MIB as usize).flat_map(|offset| [offset; 3]) {
                    read(&flooder, offset, MIB).await;
                }
            };
            flood().await;
            write(stack.clean(), MIB, LINE, 7).await;
            flood().await;
            assert_eq!(sweep(stack.clean(), &kept).await, 0);

            stack.tune(Tuning::default(), None);
            sleep(SECOND).await;
            flood().await;
            assert_eq!(sweep(stack.clean(), &kept).await, 8 * MIB);
        });
    }
}

#[test]
fn pins_leave_a_fifth_of_the_tier_say_what_they_lack_and_take_room_that_comes_free() {
    simulate(async {
        let (rig, large, other) = (Rig::new(config(0, 20 * MIB)).await, origin(1, 24 * MIB), origin(2, MIB));
        let stack = rig.stack(rig.volume(&large, "large"), pinned()).await;
        sleep(100 * SECOND).await;
        assert_eq!([rig.pool.usage().l2.pinned_bytes, large.counts().read_bytes], [16 * MIB; 2]);
        assert_eq!(stack.clean().pin_shortfall(), 8 * MIB);
        let volume = rig.volume(&other, "other");
        assert_eq!([sweep(&volume, &other).await, sweep(&volume, &other).await], [MIB, 0]);

        rig.reconfigure(config(0, 40 * MIB)).await;
        stack.tune(pinned(), None);
        sleep(SECOND).await;
        assert_eq!((stack.clean().pin_shortfall(), large.counts().read_bytes), (0, 24 * MIB));

        rig.reconfigure(config(0, 10 * MIB)).await;
        stack.tune(pinned(), None);
        sleep(100 * SECOND).await;
        let usage = rig.pool.usage().l2;
        assert!(usage.used_bytes <= 10 * MIB && usage.pinned_bytes <= 8 * MIB, "{usage:?}");
        assert_eq!(stack.clean().pin_shortfall(), 24 * MIB - usage.pinned_bytes);
    });
}

#[test]
fn a_pinned_file_comes_back_after_a_purge_and_is_let_go_with_its_volume() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 16 * MIB)).await, origin(1, 8 * MIB));
        let stack = rig.stack(rig.volume(&origin, "v"), Tuning { files: vec![pin()], ..Tuning::default() }).await;
        stack.clean().map_file(MIB..3 * MIB, Some(FileTag { treatment: 0, file_size: 2 * MIB }));
        sleep(SECOND).await;
        assert_eq!(rig.pool.purge(Whose::Volume("v")).await, Some([0, 2 * MIB]));
        sleep(2 * SECOND).await;
        assert_eq!((origin.counts().read_bytes, rig.pool.usage().l2.pinned_bytes), (4 * MIB, 2 * MIB));
        let shares = stack.clean().coverage(vec![0..2 * MIB, 7 * MIB..u64::MAX]).await;
        assert_eq!(shares.iter().map(|it| [it.bytes, it.cached_bytes]).collect::<Vec<_>>(), [[MIB, MIB], [2 * MIB, 0]]);
        drop(stack);
        sleep(SECOND).await;
        assert_eq!(rig.pool.usage().l2.pinned_bytes, 0);
    });
}
