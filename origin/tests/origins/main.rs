//! The origins, through their public interface, on real files, devices and servers.

#![allow(clippy::unwrap_used)]

mod directory;
mod loan;
mod nbd;
mod on_ceph;
mod path;
mod suite;
mod support;
