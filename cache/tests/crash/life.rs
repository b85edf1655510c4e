//! A volume's life: run, crash, recover and check, again and again.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{Either, join, select, try_join_all};
use larder_cache::{Mode, Pool, RecoveryError, Stack};
use larder_io::{Backend, Buf, Disk, Erase, Event, RangeLock, block_on_with, sleep, timeout};

use crate::disk::{Role, SECTOR, World};
use crate::machine::{MODES, Machine, SECTORS, config, pick};
use crate::meddler::meddle;
use crate::oracle::{IMAGE, Oracle, Verdict, Version, pattern, version_of};

const CRASHES_IN_A_LIFE: usize = 12;
/// Of simulated time. A run that takes longer is stuck.
const PATIENCE: Duration = Duration::from_secs(10 * 3600);

#[derive(Debug, Default)]
pub struct Tally {
    pub kills: u64,
    pub power_cuts: u64,
    /// Those of the crashes that fell before the volume had recovered and been checked.
    pub during_recovery: u64,
    /// Recoveries that found dirty data.
    pub recovered_dirty: u64,
    /// Lives that ended with a log that said it was damaged, after one of its syncs had failed.
    pub reported_losses: u64,
}

pub struct Life {
    world: Rc<World>,
    machine: Machine,
    oracle: Oracle,
    modes: Cell<[Mode; 2]>,
    /// Whether sizes, modes and rules change, between runs and within them.
    is_meddled_with: bool,
    /// The newest version that each sector of the origin has had since the last power cut.
    newest: Rc<RefCell<Vec<Version>>>,
    regression: Rc<RefCell<Option<String>>>,
    /// Whether nothing can have been written since the power was last cut.
    at_rest: Cell<bool>,
    checked: Cell<bool>,
    found_dirty: Cell<bool>,
}

enum Ending {
    Crash,
    ReportedLoss,
}

impl Life {
    /// Every other seed has write-back on L2, and the rest go through all pairings of modes.
    pub fn new(seed: u64, deaf: Option<Role>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let pairing = (seed / 2) as usize;
        let modes = [MODES[pairing % 5], if seed.is_multiple_of(2) { Mode::WriteBack } else { MODES[pairing / 5 % 5] }];
        let (config, is_clone) = (config(&mut rng, modes[0], modes[1]), rng.u8(..3) == 0);
        let (fuse, failing, failed_a_sync) = (Cell::new(u64::MAX), RefCell::default(), Cell::new(false));
        let world = Rc::new(World {
            rng: RefCell::new(rng),
            fuse,
            aim: Cell::default(),
            crashed: Event::new(),
            failing,
            failed_a_sync,
            deaf,
        });
        let life = Self {
            machine: Machine::new(&world, config, is_clone),
            world,
            oracle: Oracle::new(SECTORS),
            modes: Cell::new(modes),
            is_meddled_with: seed % 3 == 2,
            newest: Rc::new(RefCell::new(vec![IMAGE; SECTORS])),
            regression: Rc::default(),
            at_rest: Cell::new(true),
            checked: Cell::new(false),
            found_dirty: Cell::new(false),
        };
        let (newest, regression) = (life.newest.clone(), life.regression.clone());
        life.machine.origin.watcher.replace(Some(Box::new(move |sector, bytes| {
            let newest = &mut newest.borrow_mut()[sector];
            match version_of(sector, bytes) {
                Ok(version) if version == 0 || version >= *newest => *newest = version.max(*newest),
                Ok(version) => {
                    drop(regression.replace(Some(format!(
                        "version {version} went over {newest} in sector {sector} of the origin"
                    ))))
                }
                Err(fault) => drop(regression.replace(Some(fault))),
            }
        })));
        life
    }

    fn rng(&self) -> std::cell::RefMut<'_, Rng> {
        self.world.rng.borrow_mut()
    }

    fn choose<T: Copy>(&self, choices: &[T]) -> T {
        pick(&mut self.rng(), choices)
    }

    pub fn live(&self, tally: &mut Tally) -> Verdict {
        for _ in 0..CRASHES_IN_A_LIFE {
            let longest = self.choose(&[40, 300, 300, 1500]);
            let fuse = self.rng().u64(..longest);
            if let Ending::ReportedLoss = self.run(fuse, false)? {
                tally.reported_losses += 1;
                return Ok(());
            }
            let is_in_closing = self.world.aim.get() == Some((Role::Ledger, 0));
            let loses_power = self.rng().u8(..5) < if is_in_closing { 1 } else { 3 };
            *if loses_power { &mut tally.power_cuts } else { &mut tally.kills } += 1;
            tally.during_recovery += u64::from(!self.checked.take());
            tally.recovered_dirty += u64::from(self.found_dirty.take());
            self.crash(loses_power)?;
        }
        self.run(u64::MAX, true).map(drop)
    }

    fn crash(&self, loses_power: bool) -> Verdict {
        self.machine.crash(loses_power);
        self.regression.take().map_or(Ok(()), Err)?;
        let origin = self.machine.origin.contents();
        if loses_power {
            self.oracle.lose_power();
            self.at_rest.set(true);
            let versions = origin.chunks(SECTOR).enumerate().map(|(sector, bytes)| version_of(sector, bytes));
            self.newest.replace(versions.collect::<Verdict<_>>()?);
        }
        // A policy may change between two runs, and often does after a stop.
        if self.rng().u8(..if self.world.aim.get().is_some() { 3 } else { 12 }) == 0 {
            let (tier, mode) = (self.choose(&[0, 1]), self.choose(&MODES));
            self.modes.update(|modes| if tier == 0 { [mode, modes[1]] } else { [modes[0], mode] });
        }
        // The next run then goes by a ledger that says the log is closed, and may not say so durably.
        if !loses_power && self.world.aim.get() == Some((Role::Ledger, 0)) && self.rng().u8(..4) > 0 {
            self.modes.update(|[l1, _]| [l1, Mode::WriteThrough]);
        }
        self.oracle.check_flush_order(&origin)
    }

    /// One process, which crashes after `fuse` things have happened to its disks. The last one detaches the volume.
    fn run(&self, fuse: u64, is_last: bool) -> Verdict<Ending> {
        self.world.fuse.set(fuse);
        self.world.aim.take();
        self.world.failing.take();
        block_on_with(Backend::Simulated, async {
            let (crash, process) = (pin!(self.world.crashed.wait()), pin!(timeout(PATIENCE, self.process(is_last))));
            match select(crash, process).await {
                Either::Left(_) => Ok(Ending::Crash),
                Either::Right((outcome, _)) => outcome.unwrap_or(Err("a request never returned".to_owned())),
            }
        })
    }

    async fn process(&self, is_last: bool) -> Verdict<Ending> {
        let config = if self.is_meddled_with { self.machine.some_config() } else { self.machine.config };
        let pool = self.machine.open_pool(config).await;
        let stack = match self.machine.open_volume(&pool, self.modes.get()).await {
            Ok(stack) => stack,
            Err(RecoveryError::Damaged { .. }) if self.world.failed_a_sync.get() => return Ok(Ending::ReportedLoss),
            Err(error) => return Err(format!("recovery failed: {error}")),
        };
        self.found_dirty.set(stack.backlog().bytes > 0);
        let disk = stack.disk();
        self.check_after_crash(&pool, &*disk).await?;
        if is_last {
            return self.detach(&stack).await.map(|()| Ending::Crash);
        }

        if self.rng().u8(..5) == 0 {
            let role = self.choose(&[Role::Log, Role::Log, Role::Data, Role::Origin, Role::Ledger]);
            self.world.failing.replace(vec![(role, self.choose(&[2, 10, 40]))]);
        }
        self.at_rest.set(false);
        let (writing, clients, flush_odds) = (RangeLock::new(), self.choose(&[1, 2, 4]), self.choose(&[2, 8, 40]));
        let requests = self.choose(&[4, 80, 80]);
        let is_over = Cell::new(!self.is_meddled_with);
        let clients = async {
            let outcome =
                try_join_all((0..clients).map(|_| self.client(&*disk, &writing, requests / clients, flush_odds))).await;
            is_over.set(true);
            outcome
        };
        join(clients, meddle(&self.machine, &pool, &stack, &is_over)).await.0?;

        // A clean stop, and the crash that follows it or falls within it.
        self.world.failing.take();
        let issued = self.oracle.tick();
        if disk.flush().await.is_ok() {
            self.oracle.flushed(issued);
            if self.rng().bool() {
                let _ = stack.drain().await;
            }
            let (role, syncs) = (self.choose(&[Role::Ledger, Role::Index]), self.choose(&[0, 0, 1, u32::MAX]));
            self.world.aim.set(Some((role, syncs)));
            stack.stop().await;
            stack.clean().settle().await;
            stack.clean().flush().await.unwrap();
            pool.close(&*self.machine.index, &*self.machine.data).await.unwrap();
        }
        Ok(Ending::Crash)
    }

    async fn check_after_crash(&self, pool: &std::sync::Arc<Pool>, disk: &dyn Disk) -> Verdict {
        let whole =
            disk.read(0, SECTORS * SECTOR).await.map_err(|error| format!("a read failed after recovery: {error}"))?;
        self.oracle.observe(&whole, self.at_rest.get()).map_err(|fault| format!("after recovery, {fault}"))?;
        self.checked.set(true);
        if let Some(sibling) = self.machine.sibling(pool).await
            && *sibling.read(0, SECTORS * SECTOR).await.unwrap() != pattern(0..SECTORS, IMAGE)
        {
            return Err("a clone's write got into its parent".to_owned());
        }
        if self.rng().bool() {
            pool.checkpoint(&*self.machine.index, &*self.machine.data).await.unwrap();
        }
        Ok(())
    }

    async fn detach(&self, stack: &Stack) -> Verdict {
        let whole = stack.disk().read(0, SECTORS * SECTOR).await.unwrap();
        stack.close_logs().await.and(stack.clean().flush().await).map_err(|error| format!("cannot detach: {error}"))?;
        self.machine.origin.cut_power();
        self.regression.take().map_or(Ok(()), Err)?;
        (self.machine.origin.contents() == *whole)
            .then_some(())
            .ok_or("the origin lacks a write after detach".to_owned())
    }

    /// Mostly short, and near the start, so that requests meet.
    fn some_sectors(&self) -> Range<usize> {
        let mut rng = self.rng();
        let (unit, longest) = [(1, 6), (8, 1), (8, 1), (8, 4), (8, 40), (1, SECTORS)][rng.usize(..6)];
        let start = if rng.bool() { rng.usize(..64) } else { rng.usize(..SECTORS) } / unit * unit;
        start..SECTORS.min(start + unit * rng.usize(1..=longest))
    }

    async fn client(&self, disk: &dyn Disk, writing: &RangeLock, requests: usize, flush_odds: u32) -> Verdict {
        let may_fail = || !self.world.failing.borrow().is_empty();
        for _ in 0..requests {
            let (sectors, kind) = (self.some_sectors(), self.rng().u8(..100));
            let (offset, len) = ((sectors.start * SECTOR) as u64, sectors.len() * SECTOR);
            let outcome = match kind {
                0..25 => {
                    let (issued, mut bytes) = (self.oracle.tick(), Vec::new());
                    if !disk.lend(offset, len, &mut |parts| parts.iter().for_each(|part| bytes.extend_from_slice(part)))
                    {
                        bytes =
                            disk.read(offset, len).await.map_err(|error| format!("a read failed: {error}"))?.to_vec();
                    }
                    self.oracle.check_read(sectors.start, &bytes, issued)?;
                    Ok(())
                }
                25..96 => {
                    let _turn = writing.lock(sectors.start as u64..sectors.end as u64).await;
                    let version = if kind < 90 { self.oracle.tick() } else { 0 };
                    self.oracle.issue(sectors.clone(), version);
                    let change = match version {
                        0 => disk.erase(offset, len as u64, if kind < 93 { Erase::Unmap } else { Erase::Zero }),
                        _ => disk.write(offset, Buf::copy_from(&pattern(sectors.clone(), version))),
                    };
                    change.await.inspect(|()| self.oracle.acknowledge(sectors))
                }
                _ => {
                    let pause = Duration::from_millis(self.choose(&[2, 60, 2500, 12_000]));
                    sleep(pause).await;
                    Ok(())
                }
            };
            let flushed = if self.rng().u32(..flush_odds) == 0 {
                let issued = self.oracle.tick();
                disk.flush().await.inspect(|()| self.oracle.flushed(issued))
            } else {
                Ok(())
            };
            if let (Err(error), false) = (outcome.and(flushed), may_fail()) {
                return Err(format!("a request failed on healthy disks: {error}"));
            }
        }
        Ok(())
    }
}
