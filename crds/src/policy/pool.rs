//! A policy checked and reduced to what an engine needs. `rules` makes the same checks in the API server.

use std::path::PathBuf;

use kube::ResourceExt;

use super::{CachePolicy, CachePolicySpec, Eviction, L1Spec, L2Spec, Mode, ParentCacheSpec, WriteBackSettings};
use crate::names::{MAX_POLICY_NAME, UNCACHED_POOL, is_pool_name};
use crate::text::quoted;
use crate::{Amount, Period, Size, SizeError};

pub(super) const LINE_SIZES: [u64; 9] =
    [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10, 512 << 10, 1 << 20];
pub(super) const MAX_L1: u64 = 4 << 40;
pub(super) const MAX_L2: u64 = 64 << 40;
const MIN_L2_SHARE: u64 = 1 << 30;

/// A valid policy in plain numbers. Every size is 0 or at least one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolSettings {
    /// Safe as a file name.
    pub name: String,
    pub line_size: u64,
    pub l1: L1Settings,
    pub l2: L2Settings,
    pub parent_cache: ParentSettings,
    pub write_back: WriteBackSettings,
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
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParentSettings {
    pub enabled: bool,
    pub max_size: Amount,
}

/// A field of a policy that is wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {} {problem}", quoted(value))]
pub struct FieldError {
    /// Such as `spec.l1.size`.
    pub field: String,
    pub value: String,
    pub problem: Problem,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    #[error(transparent)]
    Size(#[from] SizeError),
    #[error("is a percentage; write a quantity, such as 512Mi")]
    Percentage,
    #[error("is less than one line; write at least {0}, or 0 for none")]
    BelowOneLine(Size),
    #[error("leaves no room for dirty data; write at least {0}, or a percentage such as 50%")]
    NoRoom(Size),
    #[error("is not a time from {min} to {max}; write whole numbers with ms, s, m or h, such as 5s or 1m30s")]
    Period { min: Period, max: Period },
    #[error("is too large; write at most {0}")]
    TooLarge(Size),
    #[error("is not a power of two from 4Ki to 1Mi; write one, such as 64Ki")]
    LineSize,
    #[error("is out of range; write a number from {min} to {max}")]
    Range { min: i64, max: i64 },
    #[error("is not an absolute path without \"..\" or control characters; write one, such as /mnt/nvme/larder")]
    Path,
    #[error("is not a policy's name; write 1 to {MAX_POLICY_NAME} lower-case letters, digits, '-' and '.'")]
    Name,
    #[error("is reserved for uncached volumes; choose another name")]
    Reserved,
    #[error("matches no namespace; write lower-case letters, digits and '-', with '*' for any text")]
    Namespace,
    #[error("is not a label; write one such as disk: nvme")]
    Label,
    #[error("needs a key unless its operator is Exists, and then takes no value")]
    Toleration,
    #[error("is not known; {0}")]
    Unknown(String),
    #[error("has the wrong type; write {0}")]
    Type(&'static str),
    #[error("is too long; the limit is {0}")]
    TooLong(i64),
}

impl Problem {
    pub(super) fn at(self, field: &str, value: impl ToString) -> FieldError {
        FieldError { field: field.to_owned(), value: value.to_string(), problem: self }
    }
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
        let max_size = checked("spec.parentCache.maxSize", &spec.parent_cache.max_size, line_size, MAX_L2)?;
        let settings = PoolSettings {
            name: self.metadata.name.clone().unwrap_or_default(),
            line_size,
            l1: spec.l1.settings(line_size)?,
            l2: spec.l2.settings(line_size)?,
            parent_cache: ParentSettings { enabled: spec.parent_cache.enabled, max_size },
            write_back: spec.write_back.settings(line_size)?,
        };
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
        let Ok(promote_after_reads @ 1..) = u8::try_from(self.promote_after_reads) else {
            return Err(Problem::Range { min: 1, max: 255 }.at("spec.l1.promoteAfterReads", self.promote_after_reads));
        };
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
        Ok(L2Settings { path: self.path.clone().into(), size, mode: self.mode, eviction: self.eviction })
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
        let PoolSettings { name, line_size, l1, l2, parent_cache, write_back } = pool;
        let spec = CachePolicySpec {
            line_size: Amount::Bytes(*line_size).into(),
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
            },
            parent_cache: ParentCacheSpec { enabled: parent_cache.enabled, max_size: parent_cache.max_size.into() },
            write_back: write_back.into(),
            ..CachePolicySpec::default()
        };
        Self::new(name, spec)
    }
}
