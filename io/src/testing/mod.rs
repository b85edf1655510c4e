//! Tools for testing anything that is or uses a [`Disk`](crate::Disk).

mod exercise;
mod fuzz;
mod mem_disk;
mod mutator;

pub use exercise::{exercise, random_bytes, read_all};
pub use fuzz::{fuzz, setting};
pub use mem_disk::{Counts, Kind, MemDisk, Request};
pub use mutator::{Endian, Mutator};
