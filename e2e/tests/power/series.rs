//! Cuts in a row, on the same disks. Each boot checks what the one before it wrote.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, thread};

use fastrand::Rng;
use larder_control::Mode;
use larder_e2e::power::{Filesystem, Report};
use tempfile::TempDir;

use crate::disk::Model;
use crate::guest::Guest;
use crate::image;
use crate::ledger::{Fault, Ledger};

const CACHE_DELAY: Duration = Duration::from_millis(2);
const ORIGIN_DELAY: Duration = Duration::from_millis(40);
/// `idleDelay`, `maxAge` and `maxDirty`, for one boot after another: destaging at once, under pressure, and by age.
const WRITE_BACK: [&str; 3] = ["0s 60s 50%", "5s 60s 2Mi", "200ms 1s 50%"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Cache,
    Origin,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub l1: Mode,
    pub l2: Mode,
    /// Holds L2 and the state directory.
    pub cache_filesystem: Filesystem,
    pub ignores_flushes: Option<Role>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    Writing,
    /// While the filesystems replay their journals, and the engine destages what the last cut left.
    Recovering,
    Detached,
}

/// The most that any one cut found.
#[derive(Debug, Default)]
pub struct Peaks {
    pub dirty_bytes: u64,
    pub steps_not_on_origin: u64,
}

pub struct Series {
    setup: Setup,
    dir: TempDir,
    /// The cache disk, and then the origins.
    images: Vec<(PathBuf, Model)>,
    dice: Rng,
    ledger: Ledger,
    boots: usize,
    peaks: Peaks,
}

impl Series {
    pub fn new(setup: Setup) -> Self {
        let seed = env::var("LARDER_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
        let dir = tempfile::Builder::new().prefix("larder-power-").tempdir_in("/var/tmp").unwrap();
        println!("\nLARDER_SEED={seed}. A failure leaves the disks and guest.log in {}", dir.path().display());
        Guest::pack(dir.path());

        let model = |role, max_delay| Model { max_delay, ignores_flushes: setup.ignores_flushes == Some(role) };
        let mut images = vec![(dir.path().join("cache.img"), model(Role::Cache, CACHE_DELAY))];
        image::format(&images[0].0, setup.cache_filesystem);
        for volume in Filesystem::ALL {
            let origin = dir.path().join(volume.name()).with_extension("img");
            image::format_origin(&origin, volume);
            images.push((origin, model(Role::Origin, ORIGIN_DELAY)));
        }
        Self {
            setup,
            dir,
            images,
            dice: Rng::with_seed(seed),
            ledger: Ledger::default(),
            boots: 0,
            peaks: Peaks::default(),
        }
    }

    /// Cuts the power `cuts` times under writes. Cuts in a recovery, and one after the last detach, come on top.
    pub fn run(&mut self, cuts: u32) -> Result<&Peaks, Fault> {
        for cut in 1..=cuts {
            self.cycle(Moment::Writing)?;
            if cut % 5 == 0 {
                self.cycle(Moment::Recovering)?;
            }
        }
        self.cycle(Moment::Detached)?;
        Ok(&self.peaks)
    }

    fn cycle(&mut self, moment: Moment) -> Result<(), Fault> {
        let (started, steps_before) = (Instant::now(), self.ledger.steps());
        self.ledger.dirty_bytes = 0;
        let mut guest = Guest::boot(self.dir.path(), &self.images, &self.command(moment));
        self.boots += 1;
        self.wait_for(moment, &guest)?;
        let (late_reports, lost) = guest.cut_power(self.share_kept(), &mut self.dice);
        late_reports.iter().try_for_each(|report| self.ledger.enter(report))?;

        let may_lag = self.setup.l2 == Mode::WriteBack && moment != Moment::Detached;
        let mut lacking = 0;
        for (volume, (origin, _)) in Filesystem::ALL.into_iter().zip(&self.images[1..]) {
            lacking += self.ledger.enter_origin(image::examine_origin(origin, volume)?, may_lag)?;
        }
        self.peaks.dirty_bytes = self.peaks.dirty_bytes.max(self.ledger.dirty_bytes);
        self.peaks.steps_not_on_origin = self.peaks.steps_not_on_origin.max(lacking);
        println!(
            "cut {:2} {:10}: {:3} steps acknowledged, {lacking:3} not on the origin, {:5} KiB dirty, \
             {:4} KiB lost on the cache disk and {:4} KiB on the origins, {:.1} s",
            self.boots,
            format!("{moment:?}"),
            self.ledger.steps() - steps_before,
            self.ledger.dirty_bytes >> 10,
            lost[0] >> 10,
            lost[1..].iter().sum::<u64>() >> 10,
            started.elapsed().as_secs_f64(),
        );
        Ok(())
    }

    fn command(&self, moment: Moment) -> String {
        let Setup { l1, l2, cache_filesystem, .. } = self.setup;
        let task = if moment == Moment::Detached { "detach" } else { "write" };
        format!(
            "power-guest {task} {} {l1:?} {l2:?} {}",
            cache_filesystem.name(),
            WRITE_BACK[self.boots % WRITE_BACK.len()]
        )
    }

    /// Counts steps and not seconds, so that a busy machine does the same work.
    fn wait_for(&mut self, moment: Moment, guest: &Guest) -> Result<(), Fault> {
        let mut idle: BTreeSet<_> = Filesystem::ALL.into_iter().flat_map(Filesystem::writers).collect();
        let mut steps_left = self.dice.u32(20..160);
        loop {
            let report = guest.next_report();
            self.ledger.enter(&report)?;
            match report {
                Report::Serving if moment == Moment::Recovering => break,
                Report::Detached => return Ok(()),
                Report::Acknowledged(writer, _) => {
                    idle.remove(&writer);
                    steps_left = steps_left.saturating_sub(1);
                    if idle.is_empty() && steps_left == 0 {
                        break;
                    }
                }
                _ => {}
            }
        }
        // Or every cut would come just after a flush.
        thread::sleep(Duration::from_millis(self.dice.u64(..300)));
        Ok(())
    }

    /// Losing everything finds a missing flush. Losing a part finds writes that were let overtake each other.
    fn share_kept(&mut self) -> f64 {
        match self.setup.ignores_flushes {
            Some(Role::Cache) => 0.0,
            Some(Role::Origin) => 0.5,
            None => [0.0, 0.5, 0.9][self.dice.usize(..3)],
        }
    }
}

impl Drop for Series {
    fn drop(&mut self) {
        self.dir.disable_cleanup(thread::panicking());
    }
}
