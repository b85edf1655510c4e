//! Limits on requests and bytes.

use std::ops::RangeInclusive;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::pool::{bytes, in_range, within};
use super::{FieldError, Problem};
use crate::{Amount, Period, Size};

pub(super) const TICKS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(1);
pub(super) const MAX_BYTE_RATE: u64 = 1 << 40;
const IOPS: RangeInclusive<u64> = 0..=1_000_000_000;
const BURST_SECONDS: RangeInclusive<u64> = 1..=86_400;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct QosSpec {
    /// The limit on requests.
    pub iops: IopsSpec,
    /// The limit on bytes.
    pub bytes_per_second: ByteRateSpec,
    /// How often requests that wait are let through, from 1ms to 1s.
    pub tick: Period,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct IopsSpec {
    /// Reads and writes in a second. 0 means no limit.
    #[schemars(range(min = 0, max = 1_000_000_000))]
    pub limit: i64,
    /// A higher rate that is allowed after a quiet time. 0 means none.
    #[schemars(range(min = 0, max = 1_000_000_000))]
    pub burst: i64,
    /// How long a burst lasts, from 1 to 86400.
    #[schemars(range(min = 1, max = 86_400))]
    pub burst_seconds: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ByteRateSpec {
    /// Bytes read and written in a second, as a quantity. 0 means no limit.
    pub limit: Size,
    /// A higher rate that is allowed after a quiet time. 0 means none.
    pub burst: Size,
    /// How long a burst lasts, from 1 to 86400.
    #[schemars(range(min = 1, max = 86_400))]
    pub burst_seconds: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QosSettings {
    pub iops: RateSettings,
    pub bytes: RateSettings,
    pub tick: Duration,
}

/// So many in a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateSettings {
    /// 0 for none.
    pub limit: u64,
    /// 0 for none, or else at least `limit`, which is then not 0.
    pub burst: u64,
    /// Never 0.
    pub burst_seconds: u64,
}

impl Default for QosSettings {
    /// No limit.
    fn default() -> Self {
        let none = RateSettings { limit: 0, burst: 0, burst_seconds: 1 };
        Self { iops: none, bytes: none, tick: Duration::from_millis(50) }
    }
}

impl Default for QosSpec {
    fn default() -> Self {
        QosSettings::default().into()
    }
}

impl Default for IopsSpec {
    fn default() -> Self {
        QosSpec::default().iops
    }
}

impl Default for ByteRateSpec {
    fn default() -> Self {
        QosSpec::default().bytes_per_second
    }
}

impl QosSpec {
    pub(super) fn settings(&self, at: &str) -> Result<QosSettings, FieldError> {
        let Self { iops, bytes_per_second: rate, tick } = self;
        let iops = RateSettings {
            limit: in_range(&format!("{at}.iops.limit"), iops.limit, IOPS)?,
            burst: in_range(&format!("{at}.iops.burst"), iops.burst, IOPS)?,
            burst_seconds: in_range(&format!("{at}.iops.burstSeconds"), iops.burst_seconds, BURST_SECONDS)?,
        };
        let bytes = RateSettings {
            limit: bytes(&format!("{at}.bytesPerSecond.limit"), &rate.limit, MAX_BYTE_RATE)?,
            burst: bytes(&format!("{at}.bytesPerSecond.burst"), &rate.burst, MAX_BYTE_RATE)?,
            burst_seconds: in_range(&format!("{at}.bytesPerSecond.burstSeconds"), rate.burst_seconds, BURST_SECONDS)?,
        };
        if !iops.is_sound() {
            return Err(Problem::Burst.at(&format!("{at}.iops.burst"), iops.burst));
        }
        if !bytes.is_sound() {
            return Err(Problem::Burst.at(&format!("{at}.bytesPerSecond.burst"), &rate.burst));
        }
        Ok(QosSettings { iops, bytes, tick: within(&format!("{at}.tick"), tick, TICKS)? })
    }
}

impl RateSettings {
    fn is_sound(self) -> bool {
        self.burst == 0 || (1..=self.burst).contains(&self.limit)
    }
}

impl From<QosSettings> for QosSpec {
    fn from(QosSettings { iops, bytes, tick }: QosSettings) -> Self {
        Self {
            iops: IopsSpec {
                limit: iops.limit.cast_signed(),
                burst: iops.burst.cast_signed(),
                burst_seconds: iops.burst_seconds.cast_signed(),
            },
            bytes_per_second: ByteRateSpec {
                limit: Amount::Bytes(bytes.limit).into(),
                burst: Amount::Bytes(bytes.burst).into(),
                burst_seconds: bytes.burst_seconds.cast_signed(),
            },
            tick: tick.into(),
        }
    }
}
