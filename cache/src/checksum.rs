//! Checksums of blocks on L2.
//!
//! Each is 32 bits of XXH3, seeded by a secret of the pool, the owner's name and the block's offset. A CRC would let a
//! tenant write a block of its own that has the checksum of a well-known image's block.

use larder_io::BLOCK;
use twox_hash::XxHash3_64;

use crate::geometry::{MAX_BLOCKS_PER_LINE, mix};
use crate::table::Mark;

/// The key for one owner's checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seed(u64);

impl Seed {
    pub fn new(secret: u64, is_parent: bool, name: &str) -> Self {
        Self(XxHash3_64::oneshot_with_seed(secret ^ u64::from(is_parent), name.as_bytes()))
    }

    /// Calls `with` with the marks of the blocks of `data`, which lies at `offset` of the owner and within one line.
    pub fn marks<T>(self, offset: u64, data: &[u8], with: impl FnOnce(&[Mark]) -> T) -> T {
        let mut marks = [Mark::EMPTY; MAX_BLOCKS_PER_LINE];
        let blocks = data.chunks_exact(BLOCK as usize);
        let count = blocks.len();
        for ((mark, block), number) in marks.iter_mut().zip(blocks).zip(offset / BLOCK..) {
            *mark = Mark::valid(XxHash3_64::oneshot_with_seed(self.0 ^ mix(number), block) as u32);
        }
        with(&marks[..count])
    }
}
