//! What an origin offers in which Larder makes the volumes itself. Every call blocks, and can be repeated.

use larder_origin::{OriginError, SnapshotInfo};

pub type Outcome<T = ()> = Result<T, OriginError>;

#[derive(Clone)]
pub struct Snapshot {
    /// The volume that it is of, which may have been deleted.
    pub volume: String,
    pub name: String,
}

pub trait Depot {
    fn create(&self, volume: &str, size: u64) -> Outcome;
    fn restore(&self, volume: &str, snapshot: &Snapshot, size: u64) -> Outcome;
    fn create_from_golden(&self, volume: &str, image: &str, size: u64) -> Outcome;
    /// Whether the volume is known to be all zeroes. Fails as not found until it has been made whole.
    fn is_blank(&self, volume: &str) -> Outcome<bool>;
    /// Its snapshots and clones are not affected.
    fn delete_volume(&self, volume: &str) -> Outcome;
    /// Takes a snapshot of a volume that is not attached, unless there is one.
    fn cut(&self, snapshot: &Snapshot) -> Outcome<SnapshotInfo>;
    fn describe(&self, snapshot: &Snapshot) -> Outcome<SnapshotInfo>;
    fn delete_snapshot(&self, snapshot: &Snapshot) -> Outcome;
}
