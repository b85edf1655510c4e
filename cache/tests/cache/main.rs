//! The cache over disks in RAM, whose requests the tests count, hold and fail.
#![allow(clippy::unwrap_used)]

mod allocations;
mod eviction;
mod failing_l2;
mod logged;
mod model;
mod parents;
mod races;
mod recovery;
mod restart;
mod rig;
mod tiers;
mod write_back;
mod written_map;
