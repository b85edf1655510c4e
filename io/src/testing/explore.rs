//! Runs a scenario under many of shuttle's schedules.
//!
//! The tests that need this include it by its path, which keeps shuttle out of every library.

use std::time::Duration;

use larder_io::testing::setting;
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};

/// A choice that is part of the schedule.
pub fn below(bound: usize) -> usize {
    shuttle::rand::Rng::gen_range(&mut shuttle::rand::thread_rng(), 0..bound)
}

/// Half of the schedules switch threads at random. The others seldom do, and so let one thread get far ahead.
///
/// `LARDER_FUZZ_SECONDS` sets a time in place of their number, and `LARDER_SEED` chooses others.
pub fn explore(schedules: usize, scenario: fn()) {
    let (seed, seconds) = (setting("LARDER_SEED").unwrap_or(0), setting("LARDER_FUZZ_SECONDS"));
    let mut config = Config::new();
    config.stack_size = 512 << 10;
    config.silence_warnings = true;
    config.failure_persistence = FailurePersistence::None;
    config.max_steps = MaxSteps::FailAfter(100_000);
    config.max_time = seconds.map(|seconds| Duration::from_secs(seconds) / 2);
    let half = seconds.map_or(schedules / 2, |_| usize::MAX);
    let random = Runner::new(RandomScheduler::new_from_seed(seed, half), config.clone()).run(scenario);
    let sparing = Runner::new(PctScheduler::new_from_seed(seed, 4, half), config).run(scenario);
    println!("{} schedules", random + sparing);
}
