//! Volumes and snapshots as thin layers in a directory.
//!
//! A layer is a map of blocks, a parent, and sparse data files that hold each block at its offset in the volume. A
//! volume writes to its top layer. A snapshot freezes that layer, and puts an empty one on top of it.
//!
//! One rule lets processes on any node read without telling each other: *a block of a frozen layer's data changes only
//! when no volume or snapshot can see it*. So a reader's picture of its chain may be out of date, but is never wrong.

mod block_map;
mod catalog;
mod collect;
mod format;
mod golden;
mod store;
mod volume;

pub use store::{SnapshotInfo, Store, VolumeInfo};
pub use volume::open;
