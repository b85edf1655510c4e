//! Limits on requests and bytes, on a simulated clock.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use larder_cache::{Config, FileTag, Qos, Rate, Stack, Treatment, Tuning};
use larder_io::{now, sleep, timeout};

use crate::logged::*;
use crate::rig::*;

fn qos(requests: [u64; 3], bytes: [u64; 3]) -> Qos {
    let rate = |[limit, burst, seconds]: [u64; 3]| Rate { limit, burst, burst_time: Duration::from_secs(seconds) };
    Qos { requests: rate(requests), bytes: rate(bytes), tick: Duration::from_millis(50) }
}

fn limited(qos: Qos) -> Treatment {
    Treatment { qos, ..Treatment::default() }
}

/// How many blocks four readers get from `offset` in each second. With no limit that is 4,000.
async fn rates(stack: &Stack, offset: u64, seconds: u32) -> Vec<u64> {
    let (disk, began, counts) = (stack.disk(), now(), RefCell::new(vec![0; seconds as usize + 1]));
    let reader = async |_| loop {
        disk.read(offset, BLOCK as usize).await.unwrap();
        counts.borrow_mut()[(now() - began).as_secs() as usize] += 1;
        sleep(SECOND / 1000).await;
    };
    timeout(seconds * SECOND, join_all((0..4).map(reader))).await;
    counts.into_inner()[..seconds as usize].to_vec()
}

#[track_caller]
fn assert_near(found: &[u64], wanted: &[u64]) {
    assert!(
        found.len() == wanted.len() && found.iter().zip(wanted).all(|(a, b)| a.abs_diff(*b) * 10 <= *b),
        "{found:?}"
    );
}

#[test]
fn a_burst_lasts_as_long_as_stated_and_comes_back_after_a_rest_and_a_neighbour_is_not_held_up() {
    for qos in [qos([200, 1000, 3], [0; 3]), qos([0; 3], [200 * BLOCK, 1000 * BLOCK, 3])] {
        simulate(async {
            let rig = Rig::new(config(MIB, 0)).await;
            let slow =
                rig.stack(rig.volume(&origin(1, MIB), "a"), Tuning { usual: limited(qos), ..Tuning::default() }).await;
            let free = rig.stack(rig.volume(&origin(2, MIB), "b"), Tuning::default()).await;
            for _ in 0..2 {
                let (slow, free) = join(rates(&slow, 0, 6), rates(&free, 0, 6)).await;
                assert_near(&slow[..3], &[1000; 3]);
                // The tick's allowance is spent as the burst ends.
                assert!(slow[3] < 260, "{slow:?}");
                assert_near(&slow[4..], &[200; 2]);
                assert_eq!(free, [4000; 6]);
                sleep(13 * SECOND).await;
            }
            assert!(slow.traffic().throttled_requests > 0 && free.traffic().throttled_requests == 0);
        });
    }
}

#[test]
fn a_rules_limit_holds_its_files_alone_and_a_new_limit_frees_those_that_wait() {
    simulate(async {
        let rig = Rig::new(config(MIB, 0)).await;
        let tuning =
            |files| Tuning { usual: limited(qos([1000, 0, 1], [0; 3])), files: vec![limited(files)], max_cache: None };
        let stack = rig.stack(rig.volume(&origin(1, MIB), "v"), tuning(qos([100, 0, 1], [0; 3]))).await;
        stack.clean().map_file(0..LINE, Some(FileTag { treatment: 0, file_size: LINE }));
        let (file, rest) = join(rates(&stack, 0, 3), rates(&stack, LINE, 3)).await;
        assert_near(&[file[2], rest[2]], &[100, 900]);

        stack.tune(tuning(qos([0; 3], [1, 0, 1])), None);
        let lift = async {
            sleep(SECOND).await;
            stack.tune(Tuning::default(), None);
        };
        assert_eq!(join(rates(&stack, 0, 2), lift).await.0, [1, 4000]);
    });
}

#[test]
fn the_parent_caches_limit_is_shared_by_clones_and_spares_their_own_lines() {
    simulate(async {
        let rig = Rig::new(Config { parent_qos: qos([400, 0, 1], [0; 3]), ..config(MIB, 4 * MIB) }).await;
        let (image, mut clones) = (origin(1, MIB), Vec::new());
        for name in ["a", "b"] {
            let clone: Rc<_> = rig.clone_of("image", &Copy::of(&image, name).await).await;
            write(&clone, LINE, LINE, 7).await;
            clones.push(rig.stack(clone, Tuning::default()).await);
        }
        let found = join_all([(0, 0), (1, 0), (1, LINE)].map(|(clone, offset)| rates(&clones[clone], offset, 3))).await;
        assert_near(&[found[0][2] + found[1][2], found[2][2]], &[400, 4000]);
        assert!(found[0][2].min(found[1][2]) > 100, "{found:?}");
    });
}
