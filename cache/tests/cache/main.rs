//! The cache over disks in RAM, whose requests the tests count, hold and fail.
#![allow(clippy::unwrap_used)]

mod allocations;
mod eviction;
mod model;
mod parents;
mod races;
mod restart;
mod rig;
mod tiers;
mod written_map;
