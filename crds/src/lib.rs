//! Larder's custom resources and annotations, and the names that its processes share.

mod annotations;
mod backed;
#[doc(hidden)]
pub mod generate;
pub mod names;
mod period;
mod policy;
mod size;
mod snapshot;
mod text;
mod volume;

pub use annotations::{AnnotationWarning, ClaimAnnotations};
pub use backed::{BackedOrigin, Handover, Parent};
pub use period::Period;
pub use policy::{
    CachePolicy, CachePolicySpec, CachePolicyStatus, ClaimLimits, Eviction, FieldError, L1Settings, L1Spec, L2Settings,
    L2Spec, ManifestError, Mode, ParentCacheSpec, ParentSettings, PoolSettings, Problem, WriteBackSettings,
    WriteBackSpec,
};
pub use size::{Amount, Size, SizeError};
pub use snapshot::{CachedSnapshot, CachedSnapshotSpec, CachedSnapshotStatus};
pub use volume::{
    AbandonedCache, CachedVolume, CachedVolumeSpec, CachedVolumeStatus, ClaimName, Contents, DirectoryOrigin,
    Lifecycle, RbdOrigin, VolumeOrigin, VolumeOwner, VolumeSource, VolumeStatistics,
};
