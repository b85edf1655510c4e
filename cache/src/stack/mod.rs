//! A volume's clean lines, under the logs of the tiers that are in write-back, under its limits.

mod front;
mod layer;
mod startup;
mod throttle;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use larder_io::{Budget, Disk, Result, Task, spawn_scoped};

use self::front::Front;
use self::layer::Layer;
pub use self::startup::Startup;
use crate::back::{Backlog, LogDisks, Parts, RecoveryError, WriteBack};
use crate::geometry::{LEVELS, Level, Tiers};
use crate::{Latencies, Mode, Traffic, Tuning, Volume, WarmUp, Warming};

/// From the top: the log in RAM, the log on L2, the clean lines of both tiers, and the origin.
///
/// What a log destages is written through the clean lines, which is how it stays cached.
pub struct Stack {
    front: Rc<Front>,
    layers: Tiers<Rc<Layer>>,
    chores: RefCell<Vec<Task>>,
    warming: RefCell<Option<(Task, Rc<Cell<Warming>>)>>,
}

impl Stack {
    /// Recovers the logs, and starts to destage what they hold. One whose tier is not in write-back takes no more.
    pub async fn open(
        clean: Volume,
        l1: Option<LogDisks>,
        l2: Option<LogDisks>,
    ) -> std::result::Result<Self, RecoveryError> {
        let clean = Rc::new(clean);
        let lower = Layer::over(clean.clone());
        let top = Layer::over(lower.clone());
        let (throttle, budget, startup, counts): (_, Budget, _, _) = Default::default();
        let front = Rc::new(Front { top: top.clone(), clean: clean.clone(), throttle, budget, startup, counts });
        let stack =
            Self { front, layers: Tiers([top, lower]), chores: RefCell::default(), warming: RefCell::default() };
        if let Err(error) = stack.add_logs(l1, l2).await {
            stack.stop().await;
            return Err(error);
        }
        stack.follow_limits();
        stack.chores.replace(vec![spawn_scoped(clean.clone().keep_styling()), spawn_scoped(clean.keep_pinning())]);
        Ok(stack)
    }

    /// Gives tiers that have no log one, under I/O. One call at a time.
    pub async fn add_logs(&self, l1: Option<LogDisks>, l2: Option<LogDisks>) -> std::result::Result<(), RecoveryError> {
        for (level, disks) in [(Level::L2, l2), (Level::L1, l1)] {
            let layer = &self.layers[level];
            let Some(disks) = disks.filter(|_| layer.log.get().is_none()) else { continue };
            let log =
                WriteBack::open(Parts { level, below: layer.below.clone(), disks, clean: self.front.clean.clone() })
                    .await?;
            layer.log.get_or_init(|| log);
        }
        Ok(())
    }

    /// For L1 and L2.
    pub fn has_logs(&self) -> [bool; 2] {
        LEVELS.map(|level| self.layers[level].log.get().is_some())
    }

    /// From the top.
    fn logs(&self) -> impl Iterator<Item = (Level, &WriteBack)> {
        LEVELS.into_iter().filter_map(|level| Some((level, self.layers[level].log.get()?)))
    }

    /// Changes how the volume is cached, under I/O, and takes up the pool's present configuration and its data disk.
    ///
    /// A write that is no longer in write-back waits for the dirty data before it, so it is kinder to
    /// [`drain`](Self::drain) first. A tier is in write-back only once it has a log.
    pub fn tune(&self, tuning: Tuning, l2: Option<Rc<dyn Disk>>) {
        self.front.clean.tune(tuning, l2);
        self.follow_limits();
        self.logs().for_each(|(_, log)| log.wake());
    }

    pub fn follow_limits(&self) {
        self.front.throttle.follow(&self.front.clean);
        self.front.budget.set_apart(self.front.throttle.is_on.get());
    }

    /// For a volume that is about to be stopped, whose requests must not keep that waiting. If it goes on after all,
    /// [`follow_limits`](Self::follow_limits) puts them back.
    pub fn lift_limits(&self) {
        self.front.throttle.lift();
    }

    /// As [`Volume::modes`], but `WriteBack` only where there is a log.
    pub fn modes(&self) -> Vec<[Mode; 2]> {
        let in_force = |modes: [Mode; 2]| {
            [0, 1].map(|tier| {
                if modes[tier] == Mode::WriteBack && !self.has_logs()[tier] { Mode::WriteThrough } else { modes[tier] }
            })
        };
        self.clean().modes().into_iter().map(in_force).collect()
    }

    /// Whether a log takes writes, or may still hold some.
    pub fn writes_back(&self) -> bool {
        self.logs().any(|(level, log)| self.clean().wants_logs()[level as usize] || !log.is_closed())
    }

    /// The volume, for an export to serve.
    pub fn disk(&self) -> Rc<dyn Disk> {
        self.front.clone()
    }

    pub fn clean(&self) -> &Volume {
        &self.front.clean
    }

    /// Starts a warm-up in the background, in place of any that is running.
    pub fn warm(&self, warm_up: WarmUp) {
        let (clean, progress) = (self.front.clean.clone(), Rc::<Cell<Warming>>::default());
        let shown = progress.clone();
        self.warming.replace(Some((spawn_scoped(async move { clean.warm(warm_up, &progress).await }), shown)));
    }

    pub fn stop_warming(&self) {
        self.warming.take();
    }

    pub fn warming(&self) -> Option<Warming> {
        self.warming.borrow().as_ref().map(|(_, progress)| progress.get())
    }

    /// Records what is read from now on, until the start is over.
    pub fn learn(&self) {
        self.front.startup.replace(Some(Startup::begin()));
    }

    pub fn startup(&self) -> Option<Ref<'_, Startup>> {
        Ref::filter_map(self.front.startup.borrow(), Option::as_ref).ok()
    }

    /// Returns once the origin has every write that was acknowledged before the call. It may still need a flush.
    ///
    /// If it fails or is dropped, destaging goes on at full speed.
    pub async fn drain(&self) -> Result<()> {
        for (_, log) in self.logs() {
            log.drain().await?;
        }
        Ok(())
    }

    /// Destages everything and records that the logs are empty. The volume must be taking no writes.
    pub async fn close_logs(&self) -> Result<()> {
        for (_, log) in self.logs() {
            log.close().await?;
        }
        Ok(())
    }

    /// The same, under I/O, for the logs of tiers that are no longer in write-back.
    pub async fn close_unwanted_logs(&self) -> Result<()> {
        for (level, log) in self.logs() {
            if !self.clean().wants_logs()[level as usize] {
                log.close().await?;
            }
        }
        Ok(())
    }

    /// For a volume whose dirty data is about to be dropped: fails the requests that wait for destaging.
    pub fn give_up_waiting(&self) {
        self.logs().for_each(|(_, log)| log.give_up_waiting());
    }

    /// Ends destaging and all fetching ahead for good. What is still dirty stays in the logs.
    pub async fn stop(&self) {
        self.chores.take();
        self.stop_warming();
        for (_, log) in self.logs() {
            log.stop().await;
        }
    }

    pub fn backlog(&self) -> Backlog {
        self.logs().map(|(_, log)| log.backlog()).fold(Backlog::default(), |all, one| Backlog {
            bytes: all.bytes + one.bytes,
            age: all.age.max(one.age),
            estimate: all.estimate.saturating_add(one.estimate),
            error: one.error.or(all.error),
        })
    }

    pub fn latencies(&self) -> Latencies {
        *self.clean().latencies().borrow()
    }

    /// Dirty data that is read counts as a hit in its tier.
    pub fn traffic(&self) -> Traffic {
        let [[reads, read_bytes], [writes, written_bytes]] = *self.front.counts.borrow();
        let (throttled_requests, throttled) = self.front.throttle.held_back.get();
        let mut traffic = Traffic {
            reads,
            read_bytes,
            writes,
            written_bytes,
            throttled_requests,
            throttled,
            ..self.clean().traffic()
        };
        for (level, log) in self.logs() {
            *if level == Level::L1 { &mut traffic.l1_hit_bytes } else { &mut traffic.l2_hit_bytes } += log.hit_bytes();
        }
        traffic
    }
}
