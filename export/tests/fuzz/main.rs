//! Mutated messages to the NBD server and to the keeper.
#![allow(clippy::unwrap_used)]

mod fuzz_keeper;
mod fuzz_nbd;

#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../exports/support/mod.rs"]
mod support;
