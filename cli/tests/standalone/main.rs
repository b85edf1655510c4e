//! The real binary, over real files, NBD servers and block devices.
#![allow(clippy::unwrap_used)]

mod bad_input;
mod clones;
mod host;
mod limits;
mod model;
mod nbdkit;
mod reattach;
mod restarts;
