//! A volume's clean lines, under the logs of the tiers that are in write-back.

use std::rc::Rc;
use std::sync::Arc;

use larder_io::{Disk, Result};

use crate::back::{Backlog, LogDisks, Parts, RecoveryError, WriteBack};
use crate::geometry::Level;
use crate::{Mode, Pool, Traffic, Volume};

/// From the top: the log in RAM, the log on L2, the clean lines of both tiers, and the origin.
///
/// What a log destages is written through the clean lines, which is how it stays cached.
pub struct Stack {
    clean: Rc<Volume>,
    /// From the top.
    logs: Vec<(Level, Rc<WriteBack>)>,
}

impl Stack {
    /// Recovers the logs, and starts to destage what they hold. One whose tier is not in write-back takes no more.
    pub async fn open(
        pool: &Arc<Pool>,
        clean: Volume,
        l1: Option<LogDisks>,
        l2: Option<LogDisks>,
    ) -> std::result::Result<Self, RecoveryError> {
        let mut stack = Self { clean: Rc::new(clean), logs: Vec::new() };
        for (level, disks) in [(Level::L2, l2), (Level::L1, l1)] {
            let Some(disks) = disks else { continue };
            let takes_writes = stack.clean.modes()[level as usize] == Mode::WriteBack;
            match WriteBack::open(pool, Parts { level, takes_writes, below: stack.disk(), disks, l2: stack.clean.l2() })
                .await
            {
                Ok(log) => stack.logs.insert(0, (level, Rc::new(log))),
                Err(error) => {
                    stack.stop().await;
                    return Err(error);
                }
            }
        }
        Ok(stack)
    }

    /// The volume, for an export to serve.
    pub fn disk(&self) -> Rc<dyn Disk> {
        self.logs.first().map_or(self.clean.clone(), |(_, log)| log.clone())
    }

    pub fn clean(&self) -> &Volume {
        &self.clean
    }

    /// Returns once the origin has every write that was acknowledged before the call. It may still need a flush.
    ///
    /// If it fails or is dropped, destaging goes on at full speed.
    pub async fn drain(&self) -> Result<()> {
        for (_, log) in &self.logs {
            log.drain().await?;
        }
        Ok(())
    }

    /// Destages everything and records that the logs are empty. The volume must be taking no writes.
    pub async fn close_logs(&self) -> Result<()> {
        for (_, log) in &self.logs {
            log.close().await?;
        }
        Ok(())
    }

    /// For a volume whose dirty data is about to be dropped: fails the requests that wait for destaging.
    pub fn give_up_waiting(&self) {
        self.logs.iter().for_each(|(_, log)| log.give_up_waiting());
    }

    /// Ends destaging for good. What is still dirty stays in the logs.
    pub async fn stop(&self) {
        for (_, log) in &self.logs {
            log.stop().await;
        }
    }

    pub fn backlog(&self) -> Backlog {
        self.logs.iter().map(|(_, log)| log.backlog()).fold(Backlog::default(), |all, one| Backlog {
            bytes: all.bytes + one.bytes,
            age: all.age.max(one.age),
            estimate: all.estimate.saturating_add(one.estimate),
            error: one.error.or(all.error),
        })
    }

    /// Dirty data that is read counts as a hit in its tier.
    pub fn traffic(&self) -> Traffic {
        let mut traffic = self.clean.traffic();
        for (level, log) in self.logs.iter().rev() {
            let counts = log.counts();
            (traffic.reads, traffic.read_bytes) = (counts.reads, counts.read_bytes);
            (traffic.writes, traffic.written_bytes) = (counts.writes, counts.written_bytes);
            *if *level == Level::L1 { &mut traffic.l1_hit_bytes } else { &mut traffic.l2_hit_bytes } +=
                counts.hit_bytes;
        }
        traffic
    }
}
