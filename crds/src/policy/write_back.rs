//! How long dirty data may wait, and who may ask for it.

use std::ops::RangeInclusive;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::pool::{MAX_L2, checked, within};
use super::{FieldError, Problem};
use crate::{Amount, Period, Size};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
pub(super) const IDLE_DELAYS: RangeInclusive<Duration> = Duration::ZERO..=DAY;
pub(super) const MAX_AGES: RangeInclusive<Duration> = Duration::from_millis(100)..=DAY;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct WriteBackSpec {
    /// Dirty data goes down once nobody has written it for this long, from 0s to 24h.
    pub idle_delay: Period,
    /// Dirty data goes down at this age even if it is still being written, from 100ms to 24h.
    pub max_age: Period,
    /// The most dirty data in a tier: a quantity, or a whole percentage of the tier. Writers slow down near it.
    pub max_dirty: Size,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ClaimLimits {
    /// Whether a claim may ask for `WriteBack` on a tier that the policy gives another mode.
    pub allow_write_back: bool,
    /// The largest volume that a claim may pin. 0 lets none.
    pub max_pinned: Size,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WriteBackSettings {
    pub idle_delay: Duration,
    pub max_age: Duration,
    /// Never 0.
    pub max_dirty: Amount,
}

impl Default for ClaimLimits {
    fn default() -> Self {
        Self { allow_write_back: false, max_pinned: "0".into() }
    }
}

impl Default for WriteBackSpec {
    fn default() -> Self {
        Self { idle_delay: "5s".into(), max_age: "60s".into(), max_dirty: "50%".into() }
    }
}

impl WriteBackSpec {
    pub(super) fn settings(&self, line_size: u64) -> Result<WriteBackSettings, FieldError> {
        const MAX_DIRTY: &str = "spec.writeBack.maxDirty";
        if matches!(self.max_dirty.amount(), Ok(Amount::Bytes(bytes)) if bytes < line_size) {
            return Err(Problem::NoRoom(Amount::Bytes(line_size).into()).at(MAX_DIRTY, &self.max_dirty));
        }
        Ok(WriteBackSettings {
            idle_delay: within("spec.writeBack.idleDelay", &self.idle_delay, IDLE_DELAYS)?,
            max_age: within("spec.writeBack.maxAge", &self.max_age, MAX_AGES)?,
            max_dirty: checked(MAX_DIRTY, &self.max_dirty, line_size, MAX_L2)?,
        })
    }
}

impl WriteBackSettings {
    /// The most dirty data in a tier of `tier` bytes.
    pub fn dirty_bytes(&self, tier: u64) -> u64 {
        self.max_dirty.of(tier)
    }
}

impl From<&WriteBackSettings> for WriteBackSpec {
    fn from(settings: &WriteBackSettings) -> Self {
        let WriteBackSettings { idle_delay, max_age, max_dirty } = *settings;
        Self { idle_delay: idle_delay.into(), max_age: max_age.into(), max_dirty: max_dirty.into() }
    }
}
