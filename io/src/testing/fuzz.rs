//! Runs seeded cases of a fuzzer, and fails one that panics, hangs or asks for too much memory.

use std::collections::BTreeMap;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Mutator;

/// Only a case that hangs takes this long.
const PATIENCE: Duration = Duration::from_secs(120);
/// For the whole process. Unlike a counting allocator, it also sees the mappings that buffers are made of.
const MEMORY: u64 = 1 << 30;

/// The number in an environment variable, if it is set.
pub fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Runs `case` with the first `cases` seeds, for `LARDER_FUZZ_SECONDS` if that is longer, or with `LARDER_SEED` alone.
///
/// Each case says how it ended. Every one of the `expected` endings must come up, so that a fuzzer whose inputs all
/// stop at the first check does not pass.
pub fn fuzz(cases: u64, expected: &[&str], mut case: impl FnMut(&mut Mutator) -> &'static str) {
    let limit = getrlimit(Resource::Data);
    setrlimit(Resource::Data, Rlimit { current: Some(limit.current.unwrap_or(MEMORY).min(MEMORY)), ..limit })
        .expect("a limit can be lowered");
    let name = thread::current().name().unwrap_or_default().to_owned();
    let (begin, begun) = mpsc::channel();
    thread::spawn(move || watch(&name, &begun));

    let only = setting("LARDER_SEED");
    let end = Instant::now() + Duration::from_secs(setting("LARDER_FUZZ_SECONDS").unwrap_or(0));
    let seeds = only.map_or(0..=u64::MAX, |seed| seed..=seed);
    let mut endings = BTreeMap::<_, u64>::new();
    for seed in seeds.take_while(|&seed| only.is_some() || seed < cases || Instant::now() < end) {
        begin.send(seed).expect("the watch goes on");
        let ending = catch_unwind(AssertUnwindSafe(|| case(&mut Mutator::new(seed))));
        *endings.entry(ending.unwrap_or_else(|_| panic!("LARDER_SEED={seed} repeats this"))).or_default() += 1;
    }
    println!("{} cases: {endings:?}", endings.values().sum::<u64>());
    for ending in expected.iter().filter(|_| only.is_none()) {
        assert!(endings.contains_key(ending), "no case ended as {ending:?}");
    }
}

/// Ends the process if a case does not end, since nothing else can stop its thread.
fn watch(name: &str, begun: &Receiver<u64>) {
    let mut seed = 0;
    loop {
        match begun.recv_timeout(PATIENCE) {
            Ok(next) => seed = next,
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                // The harness would keep what `eprintln` is given.
                let _ = writeln!(std::io::stderr(), "{name} hangs with LARDER_SEED={seed}");
                std::process::exit(1);
            }
        }
    }
}
