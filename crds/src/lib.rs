//! Larder's custom resources and annotations, and the names that its processes share.

mod annotations;
mod backed;
#[doc(hidden)]
pub mod generate;
mod learned;
pub mod names;
mod period;
pub mod pods;
mod policy;
mod size;
mod snapshot;
mod text;
mod volume;
mod warmup;

pub use annotations::{AnnotationWarning, ClaimAnnotations, ClaimWishes, Grant, Warm};
pub use backed::{BackedOrigin, Handover, Parent};
pub use learned::{LearnedStart, LearnedStartSpec};
pub use period::Period;
pub use policy::{
    ByteRateSpec, CachePolicy, CachePolicySpec, CachePolicyStatus, ClaimLimits, Eviction, FieldError, FileMatch,
    IopsSpec, L1Settings, L1Spec, L2Settings, L2Spec, ManifestError, MatchSpec, Mode, ParentCacheSpec, ParentSettings,
    PoolSettings, Problem, QosSettings, QosSpec, RateSettings, Resolved, RuleSettings, RuleSpec, Subject, TierRule,
    Treatment, VolumeMatch, WriteBackSettings, WriteBackSpec,
};
pub use size::{Amount, Size, SizeError};
pub use snapshot::{CachedSnapshot, CachedSnapshotSpec, CachedSnapshotStatus};
pub use volume::{
    AbandonedCache, CachedVolume, CachedVolumeSpec, CachedVolumeStatus, ClaimName, Contents, DirectoryOrigin,
    Lifecycle, RbdOrigin, VolumeOrigin, VolumeOwner, VolumeSource, VolumeStatistics,
};
pub use warmup::{CacheWarmup, CacheWarmupSpec, CacheWarmupStatus, NodeWarmup, WarmupPhase};
