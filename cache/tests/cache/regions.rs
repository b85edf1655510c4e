//! A copy of a pool's memory, which is a sparse file of four regions.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use larder_cache::Pool;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

const SPACING: u64 = 1 << 43;

#[derive(Clone)]
pub struct Regions {
    /// The start of each.
    pub bytes: [Vec<u8>; 4],
    pub file_size: u64,
}

impl Regions {
    /// For a pool whose records take less than 1 MiB.
    pub fn of(pool: &Pool) -> Self {
        let file = File::from(pool.memory().try_clone_to_owned().unwrap());
        let sizes = [2 << 20, 1 << 20, 4096, pool.config().l1.size as usize];
        let read = |region: usize| {
            let mut bytes = vec![0; sizes[region]];
            file.read_exact_at(&mut bytes, region as u64 * SPACING).unwrap();
            bytes
        };
        Self { bytes: std::array::from_fn(read), file_size: file.metadata().unwrap().len() }
    }

    pub fn into_memory(self) -> OwnedFd {
        let file = File::from(memfd_create("copy", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING).unwrap());
        (0..).zip(&self.bytes).for_each(|(region, bytes)| file.write_all_at(bytes, region * SPACING).unwrap());
        file.set_len(self.file_size).unwrap();
        fcntl_add_seals(&file, SealFlags::SHRINK).unwrap();
        file.into()
    }
}
