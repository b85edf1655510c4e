//! A policy checked and reduced to what an engine needs. `cel` makes the same checks in the API server.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use kube::ResourceExt;

use super::{
    CachePolicy, CachePolicySpec, Eviction, FieldError, L1Spec, L2Spec, Mode, ParentCacheSpec, Problem, QosSettings,
    RuleSettings, WriteBackSettings, rule,
};
use crate::names::{UNCACHED_POOL, is_pool_name};
use crate::{Amount, Period, Size};

pub(super) const LINE_SIZES: [u64; 9] =
    [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10, 512 << 10, 1 << 20];
pub(super) const MAX_L1: u64 = 4 << 40;
pub(super) const MAX_L2: u64 = 64 << 40;
pub(super) const RESIDENCIES: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(720 * 60 * 60);
const MIN_L2_SHARE: u64 = 1 << 30;

/// A valid policy in plain numbers. The size of a tier or of the parent cache is 0 or at least one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolSettings {
    /// Safe as a file name.
    pub name: String,
    pub line_size: u64,
    /// 0 for none.
    pub sequential_cutoff: u64,
    pub l1: L1Settings,
    pub l2: L2Settings,
    pub parent_cache: ParentSettings,
    pub write_back: WriteBackSettings,
    pub qos: QosSettings,
    pub rules: Vec<RuleSettings>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct L1Settings {
    pub size: u64,
    pub mode: Mode,
    pub eviction: Eviction,
    pub promote_after_reads: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct L2Settings {
    /// Absolute, and without `..`.
    pub path: PathBuf,
    pub size: Amount,
    pub mode: Mode,
    pub eviction: Eviction,
    /// From 1 to 100.
    pub low_watermark: u8,
    pub min_free: u64,
    pub min_residency: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParentSettings {
    pub enabled: bool,
    pub max_size: Amount,
    /// From 1 to 100.
    pub watermark: u8,
    pub qos: QosSettings,
}

impl CachePolicy {
    /// Checks the policy, and gives what its engines run with.
    pub fn settings(&self) -> Result<PoolSettings, FieldError> {
        let spec = &self.spec;
        let line_size = match spec.line_size.amount() {
            Ok(Amount::Bytes(bytes)) if LINE_SIZES.contains(&bytes) => bytes,
            Ok(_) => return Err(Problem::LineSize.at("spec.lineSize", &spec.line_size)),
            Err(error) => return Err(Problem::from(error).at("spec.lineSize", &spec.line_size)),
        };
        let mut settings = PoolSettings {
            name: self.metadata.name.clone().unwrap_or_default(),
            line_size,
            sequential_cutoff: bytes("spec.sequentialCutoff", &spec.sequential_cutoff, MAX_L2)?,
            l1: spec.l1.settings(line_size)?,
            l2: spec.l2.settings(line_size)?,
            parent_cache: spec.parent_cache.settings(line_size)?,
            write_back: spec.write_back.settings(line_size)?,
            qos: spec.qos.settings("spec.qos")?,
            rules: Vec::new(),
        };
        let [has_l1, has_l2] = settings.tiers_on();
        settings.rules = rule::settings(&spec.rules, [has_l1.then_some(spec.l1.mode), has_l2.then_some(spec.l2.mode)])?;
        bytes("spec.claimLimits.maxPinned", &spec.claim_limits.max_pinned, MAX_L2)?;
        spec.check_selection()?;
        if !is_pool_name(&settings.name) {
            return Err(Problem::Name.at("metadata.name", settings.name));
        }
        if settings.name == UNCACHED_POOL && (settings.l1.size, settings.l2.size) != (0, Amount::Bytes(0)) {
            return Err(Problem::Reserved.at("metadata.name", self.name_any()));
        }
        Ok(settings)
    }

    /// The policy of [`UNCACHED_POOL`]. It is never stored in the cluster.
    pub fn uncached() -> Self {
        let mut spec = CachePolicySpec::default();
        (spec.l1.size, spec.l2.size) = ("0".into(), "0".into());
        Self::new(UNCACHED_POOL, spec)
    }
}

impl L1Spec {
    fn settings(&self, line_size: u64) -> Result<L1Settings, FieldError> {
        let Amount::Bytes(size) = checked("spec.l1.size", &self.size, line_size, MAX_L1)? else {
            return Err(Problem::Percentage.at("spec.l1.size", &self.size));
        };
        let promote_after_reads = in_range("spec.l1.promoteAfterReads", self.promote_after_reads.into(), 1..=255)?;
        Ok(L1Settings { size, mode: self.mode, eviction: self.eviction, promote_after_reads })
    }
}

impl L2Spec {
    fn settings(&self, line_size: u64) -> Result<L2Settings, FieldError> {
        let climbs = self.path.split('/').any(|part| part == "..");
        if !self.path.starts_with('/') || climbs || self.path.contains(|c: char| c.is_ascii_control()) {
            return Err(Problem::Path.at("spec.l2.path", &self.path));
        }
        let size = checked("spec.l2.size", &self.size, line_size, MAX_L2)?;
        Ok(L2Settings {
            path: self.path.clone().into(),
            size,
            mode: self.mode,
            eviction: self.eviction,
            low_watermark: in_range("spec.l2.lowWatermark", self.low_watermark.into(), 1..=100)?,
            min_free: bytes("spec.l2.minFree", &self.min_free, MAX_L2)?,
            min_residency: within("spec.l2.minResidency", &self.min_residency, RESIDENCIES)?,
        })
    }
}

impl ParentCacheSpec {
    fn settings(&self, line_size: u64) -> Result<ParentSettings, FieldError> {
        Ok(ParentSettings {
            enabled: self.enabled,
            max_size: checked("spec.parentCache.maxSize", &self.max_size, line_size, MAX_L2)?,
            watermark: in_range("spec.parentCache.watermark", self.watermark.into(), 1..=100)?,
            qos: self.qos.settings("spec.parentCache.qos")?,
        })
    }
}

pub(super) fn in_range<T>(field: &str, number: i64, range: RangeInclusive<T>) -> Result<T, FieldError>
where
    T: Copy + PartialOrd + TryFrom<i64> + Into<u64>,
{
    let [min, max] = [range.start(), range.end()].map(|&end| end.into().cast_signed());
    let wrong = || Problem::Range { min, max }.at(field, number);
    T::try_from(number).ok().filter(|number| range.contains(number)).ok_or_else(wrong)
}

pub(super) fn within(field: &str, period: &Period, range: RangeInclusive<Duration>) -> Result<Duration, FieldError> {
    let wrong = || Problem::Period { min: (*range.start()).into(), max: (*range.end()).into() }.at(field, period);
    period.duration().filter(|duration| range.contains(duration)).ok_or_else(wrong)
}

/// A quantity that need not be a whole line.
pub(super) fn bytes(field: &str, size: &Size, max: u64) -> Result<u64, FieldError> {
    match checked(field, size, 1, max)? {
        Amount::Bytes(bytes) if !size.to_string().ends_with('%') => Ok(bytes),
        _ => Err(Problem::Percentage.at(field, size)),
    }
}

pub(super) fn checked(field: &str, size: &Size, line_size: u64, max: u64) -> Result<Amount, FieldError> {
    let problem = match size.amount() {
        Err(error) => error.into(),
        Ok(Amount::Bytes(bytes)) if (1..line_size).contains(&bytes) => {
            Problem::BelowOneLine(Amount::Bytes(line_size).into())
        }
        Ok(Amount::Bytes(bytes)) if bytes > max => Problem::TooLarge(Amount::Bytes(max).into()),
        Ok(amount) => return Ok(amount),
    };
    Err(problem.at(field, size))
}

impl L2Settings {
    /// The tier's size on a filesystem of `disk` bytes.
    pub fn bytes(&self, disk: u64) -> u64 {
        match self.size {
            Amount::Bytes(bytes) => bytes,
            share @ Amount::Percent(_) => share.of(disk).clamp(MIN_L2_SHARE, MAX_L2),
        }
    }
}

impl ParentSettings {
    /// The most that parents may hold of an L2 of `l2` bytes.
    pub fn bytes(&self, l2: u64) -> u64 {
        self.max_size.of(l2)
    }
}

impl From<&PoolSettings> for CachePolicy {
    /// The policy that says these settings and nothing else, always in the same words.
    fn from(pool: &PoolSettings) -> Self {
        let PoolSettings { name, line_size, sequential_cutoff, l1, l2, parent_cache, write_back, qos, rules } = pool;
        let spec = CachePolicySpec {
            line_size: Amount::Bytes(*line_size).into(),
            sequential_cutoff: Amount::Bytes(*sequential_cutoff).into(),
            l1: L1Spec {
                size: Amount::Bytes(l1.size).into(),
                mode: l1.mode,
                eviction: l1.eviction,
                promote_after_reads: l1.promote_after_reads.into(),
            },
            l2: L2Spec {
                path: l2.path.to_string_lossy().into_owned(),
                size: l2.size.into(),
                mode: l2.mode,
                eviction: l2.eviction,
                low_watermark: l2.low_watermark.into(),
                min_free: Amount::Bytes(l2.min_free).into(),
                min_residency: l2.min_residency.into(),
            },
            parent_cache: ParentCacheSpec {
                enabled: parent_cache.enabled,
                max_size: parent_cache.max_size.into(),
                watermark: parent_cache.watermark.into(),
                qos: parent_cache.qos.into(),
            },
            write_back: write_back.into(),
            qos: (*qos).into(),
            rules: rules.iter().map(Into::into).collect(),
            ..CachePolicySpec::default()
        };
        Self::new(name, spec)
    }
}
