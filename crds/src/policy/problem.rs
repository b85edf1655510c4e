//! What can be wrong with a field of a policy, and what to write instead.

use super::glob;
use crate::names::MAX_POLICY_NAME;
use crate::text::quoted;
use crate::{Period, Size, SizeError};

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
    #[error("matches no claim; write a name, with '*' for any text")]
    ClaimName,
    #[error("is not a pattern; {}", glob::ADVICE)]
    Pattern,
    #[error("does not lead from the volume's root to files; write it without '.' or '..', such as /data/**")]
    FilePath,
    #[error("has a '/'; put a pattern of directories under paths")]
    FileName,
    #[error("is not the ending of a name; write one such as mp4 or tar.gz")]
    Extension,
    #[error("is not a user; write a number or a name")]
    User,
    #[error("is more than maxFileSize, so no file matches; lower it, or raise maxFileSize")]
    FileSizes,
    #[error("contradicts the rule, for both tiers are excluded or off; give it a tier, or remove pin")]
    PinnedAndExcluded,
    #[error("is below the limit, or has none to go beyond; set the limit, and write at least as much, or 0")]
    Burst,
    #[error("is one too many; the limit is {0}")]
    TooMany(u64),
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
