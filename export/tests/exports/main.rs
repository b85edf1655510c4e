//! The exports against the real kernel and real clients.

#![allow(clippy::unwrap_used)]

mod both;
mod devices;
mod fuse;
mod handover;
mod keeper;
mod nbd;
mod support;
mod ublk;
