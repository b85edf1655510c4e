//! The real cache over simulated disks, killed and cut off from power at seeded points.
//!
//! `LARDER_CRASHES=100000` runs that many crash points, and `LARDER_SEED=N` only the life with that seed.
#![allow(clippy::unwrap_used)]

mod disk;
mod life;
mod machine;
mod meddler;
mod oracle;

use disk::Role;
use life::{Life, Tally};

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn no_crash_in_any_mode_breaks_a_promise() {
    let (wanted, only) = (setting("LARDER_CRASHES").unwrap_or(1500), setting("LARDER_SEED"));
    let mut tally = Tally::default();
    for seed in only.map_or(0..wanted, |seed| seed..seed + 1) {
        if let Err(violation) = Life::new(seed, None).live(&mut tally) {
            panic!("seed {seed}: {violation}");
        }
        if tally.kills + tally.power_cuts >= wanted {
            break;
        }
    }
    println!("{tally:?}");
    assert!(only.is_some() || tally.recovered_dirty * 20 > wanted, "few crashes found dirty data");
}

#[test]
fn a_disk_whose_syncs_do_nothing_is_caught() {
    for role in [Role::Origin, Role::Log, Role::Ledger, Role::Map] {
        let caught =
            (0..2000).find_map(|seed| Some((seed, Life::new(seed, Some(role)).live(&mut Tally::default()).err()?)));
        let (seed, violation) = caught.unwrap_or_else(|| panic!("nothing noticed that syncs of {role:?} were lost"));
        println!("without syncs of {role:?}, seed {seed}: {violation}");
    }
}
