//! What the guest was promised, and whether the promises were kept.

use std::collections::BTreeMap;

use larder_e2e::power::{Report, Writer};

/// A step for each writer.
pub type Steps = BTreeMap<Writer, u64>;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{writer:?} had step {acknowledged} acknowledged, and the volume came back with step {found}")]
    Lost { writer: Writer, acknowledged: u64, found: u64 },
    #[error("the origin alone: {0}")]
    Origin(String),
    #[error("the guest: {0}")]
    Guest(String),
}

#[derive(Default)]
pub struct Ledger {
    acknowledged: Steps,
    on_origin: Steps,
    /// The engine's latest count.
    pub dirty_bytes: u64,
}

impl Ledger {
    pub fn enter(&mut self, report: &Report) -> Result<(), Fault> {
        match *report {
            Report::Found(writer, found) => {
                let acknowledged = step_of(&self.acknowledged, writer);
                if found < acknowledged {
                    return Err(Fault::Lost { writer, acknowledged, found });
                }
            }
            Report::Acknowledged(writer, step) => drop(self.acknowledged.insert(writer, step)),
            Report::Dirty(bytes) => self.dirty_bytes = bytes,
            Report::Failed(ref complaint) => return Err(Fault::Guest(complaint.clone())),
            Report::Serving | Report::Detached => {}
        }
        Ok(())
    }

    /// Takes what an origin holds by itself, and returns how many acknowledged steps it lacks.
    pub fn enter_origin(&mut self, found: Steps, may_lag: bool) -> Result<u64, Fault> {
        let mut lacking = 0;
        for (writer, step) in found {
            let acknowledged = step_of(&self.acknowledged, writer);
            // A step that is there may be unflushed, but it began only after the one before it was flushed.
            let flushed_there = step_of(&self.on_origin, writer);
            self.on_origin.insert(writer, flushed_there.max(step.saturating_sub(1)));
            if step < flushed_there {
                return Err(Fault::Origin(format!("{writer:?} went back from step {flushed_there} to {step}")));
            }
            if step < acknowledged && !may_lag {
                return Err(Fault::Origin(format!(
                    "{writer:?} is at step {step}, and {acknowledged} was acknowledged"
                )));
            }
            lacking += acknowledged.saturating_sub(step);
        }
        Ok(lacking)
    }

    pub fn steps(&self) -> u64 {
        self.acknowledged.values().sum()
    }
}

fn step_of(steps: &Steps, writer: Writer) -> u64 {
    steps.get(&writer).copied().unwrap_or(0)
}
