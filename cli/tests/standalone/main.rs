//! The real binary, over real files, NBD servers and block devices.
#![allow(clippy::unwrap_used)]

mod advice;
mod bad_input;
mod bench;
mod cache_disk;
mod clones;
mod host;
mod in_guest;
mod kills;
mod limits;
mod lines;
mod live;
mod model;
mod nbdkit;
mod on_ceph;
mod reattach;
mod restarts;
mod rules;
mod telemetry;
mod write_back;
