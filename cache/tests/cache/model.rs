//! Seeded random requests against a byte vector, with every disk reordering them.

use std::fs::File;
use std::rc::Rc;

use fastrand::Rng;
use futures_util::future::join_all;
use larder_cache::{Config, Eviction, History, Mode, Pool, RunId, TrackedClone, Volume, VolumeParts};
use larder_io::testing::{MemDisk, exercise};
use larder_io::{FileDisk, block_on};

use crate::rig::*;

const MODES: [Mode; 4] = [Mode::ReadOnly, Mode::WriteAround, Mode::WriteThrough, Mode::Exclude];
const EVICTIONS: [Eviction; 4] = [Eviction::Adaptive, Eviction::Lru, Eviction::Lfu, Eviction::Size];
/// Ends within a block, which is never cached.
const SIZE: u64 = 2 * MIB + 3 * 512;

fn random_config(rng: &mut Rng, l1_mode: Mode, l2_mode: Mode) -> Config {
    let mut config = config([0, MIB / 2, 4 * MIB][rng.usize(..3)], [0, MIB, 3 * MIB, 16 * MIB][rng.usize(..4)]);
    config.line_size = [BLOCK, 16 << 10, LINE, LINE, MIB][rng.usize(..5)];
    (config.l1.mode, config.l2.mode) = (l1_mode, l2_mode);
    [config.l1.eviction, config.l2.eviction] = [(); 2].map(|()| EVICTIONS[rng.usize(..4)]);
    config.promote_after_reads = rng.u8(1..=3);
    config.read_ahead = rng.u64(..2) * MIB / 2;
    config.parent_limit = if rng.bool() { config.l2.size } else { config.l2.size / 2 };
    config
}

/// Two clones and a plain volume share a pool, which is restarted in every way between rounds.
async fn life(seed: u64, config: Config, l2_fails: bool) -> u64 {
    let mut rig = Rig::new(config).await;
    let image = origin(seed, SIZE);
    let (plain, copies) = (origin(!seed, SIZE), [Copy::of(&image, "a").await, Copy::of(&image, "b").await]);
    let origins = [&plain, &copies[0].origin, &copies[1].origin];
    let mut hits = 0;
    for (round, end) in (0..).zip([End::Killed, End::Stopped, End::PowerCut]) {
        let seed = seed * 16 + round * 4;
        let volumes = [
            rig.volume(&plain, "plain"),
            rig.clone_of("image", &copies[0]).await,
            rig.clone_of("image", &copies[1]).await,
        ];
        shuffle(&rig.data, seed, l2_fails.then_some(30));
        shuffle(&copies[0].map, seed, None);
        join_all((seed..).zip(origins).zip(&volumes).map(async |((seed, origin), volume)| {
            shuffle(origin, seed, None);
            let held = exercise(volume.clone(), origin.contents(), seed, 120).await;
            assert!(held == origin.contents(), "seed {seed}: the origin lacks a write");
            volume.settle().await;
        }))
        .await;
        let newcomer = Copy::of(&image, &format!("new-{round}")).await;
        sweep(&*rig.clone_of("image", &newcomer).await, &newcomer.origin).await;
        assert_eq!(rig.pool.usage().checksum_errors, 0, "seed {seed}: a race passed for damage");
        hits += volumes.iter().map(|volume| volume.traffic().l1_hit_bytes + volume.traffic().l2_hit_bytes).sum::<u64>();
        drop(volumes);
        steady(&rig.data);
        rig.pool.checkpoint(&*rig.index, &*rig.data).await.unwrap();
        rig = rig.restart(end).await;
    }
    hits
}

#[test]
fn every_pairing_of_modes_matches_a_byte_vector() {
    let pairs = MODES.into_iter().flat_map(|l1| MODES.map(|l2| (l1, l2)));
    let run = |(seed, (l1, l2))| block_on(life(seed, random_config(&mut Rng::with_seed(seed), l1, l2), false));
    assert!((0..).zip(pairs).map(run).sum::<u64>() > 100 * MIB, "the runs hardly used the cache");
}

#[test]
fn write_through_matches_a_byte_vector_with_and_without_a_failing_cache_disk() {
    let seeds = std::env::var("LARDER_SEEDS").map_or(12, |count| count.parse().unwrap());
    for seed in 100..100 + seeds {
        let config = random_config(&mut Rng::with_seed(seed), Mode::WriteThrough, Mode::WriteThrough);
        block_on(life(seed, config, seed % 2 == 0));
    }
}

#[test]
fn clones_on_several_threads_match_their_byte_vectors_over_one_real_file() {
    let config = config(MIB, 3 * MIB);
    let (index_size, data_size) = config.l2_disk_sizes().unwrap();
    let data = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    data.set_len(data_size).unwrap();
    let history = History { memory: None, previous: None, current: RunId(1) };
    let pool = block_on(Pool::open(config, Some(&MemDisk::new(index_size)), history)).unwrap();
    let client = async |thread: u64, data: File| {
        let l2 = Rc::new(FileDisk::new(data).unwrap());
        for round in 0..6 {
            let (copy, token) = (origin(7, SIZE), format!("{thread}-{round}"));
            let map = Rc::new(MemDisk::new(TrackedClone::map_size(SIZE)));
            let tracked = Rc::new(TrackedClone::create(copy.clone(), "image", map, &token).await.unwrap());
            let parts = VolumeParts {
                tuning: Default::default(),
                origin: tracked.clone(),
                lineage: Some(tracked),
                token: &token,
                l2: Some(l2.clone()),
            };
            let volume = Rc::new(Volume::open(&pool, parts).unwrap());
            sweep(&volume, &copy).await;
            exercise(volume.clone(), copy.contents(), thread * 100 + round, 100).await;
            volume.settle().await;
            pool.forget(|other| other == token);
        }
    };
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let (client, data) = (&client, data.try_clone().unwrap());
            scope.spawn(move || block_on(client(thread, data)));
        }
    });
    let usage = pool.usage();
    assert_eq!(usage.checksum_errors, 0);
    assert_eq!(usage.l2.used_bytes, usage.parents.iter().map(|parent| parent.l2_bytes).sum::<u64>(), "a slot leaked");
}
