//! What the cache stores, mutated. A structure that is *sealed* has had its checksum mended afterwards.
#![allow(clippy::unwrap_used)]

mod fuzz_l2;
mod fuzz_log;
mod fuzz_map;

/// For `mix`, which keys the checksums.
#[allow(dead_code)]
#[path = "../../src/geometry.rs"]
mod geometry;
#[path = "../cache/regions.rs"]
mod regions;
#[allow(dead_code)]
#[path = "../cache/rig.rs"]
mod rig;

use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use larder_io::{Backend, block_on_with};
use rustix::fs::{MemfdFlags, memfd_create};
use twox_hash::XxHash3_64;

/// A task that waits for something that never comes is then a panic.
fn simulate<T>(case: impl Future<Output = T>) -> T {
    block_on_with(Backend::Simulated, case)
}

fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap())
}

/// Puts at the start of `bytes` the checksum of all that follows the first `skip` of them.
fn seal(bytes: &mut [u8], skip: usize, key: u64) {
    let checksum = XxHash3_64::oneshot_with_seed(key, &bytes[skip..]);
    bytes[..8].copy_from_slice(&checksum.to_le_bytes());
}

fn bytes_of(memory: BorrowedFd<'_>) -> Vec<u8> {
    let file = File::from(memory.try_clone_to_owned().unwrap());
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

fn memory_of(bytes: &[u8]) -> OwnedFd {
    let memory = File::from(memfd_create("copy", MemfdFlags::CLOEXEC).unwrap());
    memory.write_all_at(bytes, 0).unwrap();
    memory.into()
}
