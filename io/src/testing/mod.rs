//! Tools for testing anything that is or uses a [`Disk`](crate::Disk).

mod exercise;
mod mem_disk;

pub use exercise::{exercise, random_bytes, read_all};
pub use mem_disk::{Counts, Kind, MemDisk, Request};
