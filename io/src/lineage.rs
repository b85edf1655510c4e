//! What is known of where a disk's bytes came from.

/// The longest identity of a parent, in bytes.
pub const MAX_PARENT_ID: usize = 120;

/// Whose bytes a range holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The disk's own, or not known.
    Private,
    /// The same as the immutable image at this index of [`Lineage::parents`] has at the same offset.
    Parent(usize),
    /// Never written, or erased: it reads as zeroes.
    Zero,
}

/// Tells, without I/O, which ranges of a clone still equal one of its parents.
///
/// A range that a write or an erase touches has stopped being [`Source::Parent`] by the time that the request
/// returns, failed or not (unless the failure left its bytes as they were), and never becomes it again.
pub trait Lineage {
    /// The identities of the immutable images. The list is fixed while the disk is open.
    fn parents(&self) -> &[String];

    /// The source of the byte at `offset`, and for how many of the next `len` bytes it holds (at least one).
    ///
    /// Sources change only at multiples of [`BLOCK`](crate::BLOCK). This runs for every cache hit, so it neither
    /// allocates nor depends on the number of parents.
    fn locate(&self, offset: u64, len: u64) -> (Source, u64);
}
