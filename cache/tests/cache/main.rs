//! The cache over disks in RAM, whose requests the tests count, hold and fail.
#![allow(clippy::unwrap_used)]

mod ahead;
mod allocations;
mod eviction;
mod failing_l2;
mod limits;
mod logged;
mod model;
mod parents;
mod pinning;
mod races;
mod ranges;
mod recovery;
mod regions;
mod restart;
mod rig;
mod space;
mod tiers;
mod warming;
mod write_back;
mod written_map;
