//! Filling the cache ahead of its users.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join;
use larder_cache::{Tuning, Volume, WarmUp, Warming};
use larder_io::{Disk, Error, now, sleep};

use crate::logged::*;
use crate::rig::*;

const DELAY: Duration = Duration::from_millis(5);

async fn warm(volume: &Volume, bytes_per_second: Option<u64>) -> Warming {
    let progress = Cell::default();
    volume.warm(WarmUp::All { bytes_per_second, insists: true }, &progress).await;
    progress.get()
}

#[test]
fn a_warm_up_fetches_what_is_missing_at_its_rate_and_fills_the_parent() {
    simulate(async {
        let (rig, image) = (Rig::new(config(MIB, 32 * MIB)).await, origin(1, 16 * MIB));
        let clone = rig.clone_of("image", &Copy::of(&image, "first").await).await;
        read(&clone, MIB, MIB).await;
        let (began, warming) = (now(), warm(&clone, Some(3 * MIB)).await);
        assert!((4.5..5.5).contains(&(now() - began).as_secs_f64()), "{:?}", now() - began);
        assert_eq!([warming.total, warming.done, warming.fetched, warming.refused], [16 * MIB, 16 * MIB, 15 * MIB, 0]);
        let later = Copy::of(&image, "later").await;
        assert_eq!(sweep(&*rig.clone_of("image", &later).await, &later.origin).await, 0);
    });
}

#[test]
fn a_warm_up_stops_when_the_tier_is_full_or_the_origin_fails_and_says_so() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 8 * MIB)).await, origin(1, 32 * MIB));
        let warming = warm(&rig.volume(&origin, "v"), None).await;
        assert!(warming.fetched <= 10 * MIB && warming.refused == 32 * MIB - warming.fetched, "{warming:?}");
        shuffle(&origin, 0, Some(1));
        assert_eq!(warm(&rig.volume(&origin, "w"), None).await.error, Some(Error::TimedOut));
    });
}

#[test]
fn a_warm_up_gives_way_while_any_user_needs_an_origin() {
    simulate(async {
        let (rig, cold, busy) = (Rig::new(config(0, 128 * MIB)).await, origin(1, 32 * MIB), origin(2, 16 * MIB));
        [&cold, &busy].into_iter().for_each(|origin| delay_reads(origin, DELAY));
        let (warmed, user) = (rig.volume(&cold, "cold"), rig.volume(&busy, "busy"));
        let work = async {
            for line in 0..200 {
                user.read(line * LINE, LINE as usize).await.unwrap();
            }
            (cold.counts().reads, now())
        };
        let ((meanwhile, ended), warming) = join(work, warm(&warmed, None)).await;
        assert!((1..=200 / 4 + 1).contains(&meanwhile), "{meanwhile}");
        assert!(warming.fetched == 32 * MIB && now() - ended < 40 * DELAY);
    });
}

#[test]
fn a_start_that_was_learned_takes_a_fraction_of_the_time_in_another_pool() {
    simulate(async {
        let (origin, mut learned, mut times) = (origin(1, 64 * MIB), Vec::new(), Vec::new());
        delay_reads(&origin, DELAY);
        for _ in 0..2 {
            let rig = Rig::new(config(0, 128 * MIB)).await;
            let (stack, mut rng) =
                (rig.stack(rig.volume(&origin, "v"), Tuning::default()).await, fastrand::Rng::with_seed(1));
            stack.warm(WarmUp::Expected(learned));
            stack.learn();
            let began = now();
            for _ in 0..300 {
                stack.disk().read(rng.u64(..64 * MIB / BLOCK) * BLOCK, BLOCK as usize).await.unwrap();
            }
            times.push(now() - began);
            assert_eq!(stack.startup().unwrap().edition(), 0);
            sleep(3 * SECOND).await;
            let startup = stack.startup().unwrap();
            assert_ne!(startup.edition(), 0);
            learned = startup.blocks().iter().map(|blocks| blocks.start * BLOCK..blocks.end * BLOCK).collect();
        }
        assert!(times[1] * 10 < times[0], "{times:?}");
    });
}
