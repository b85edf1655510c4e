//! Arithmetic on ranges of bytes.

use std::ops::Range;

/// The whole units that `range` touches.
pub fn outward(range: Range<u64>, unit: u64) -> Range<u64> {
    range.start / unit * unit..range.end.next_multiple_of(unit)
}

/// The whole units within `range`. With none, its start may be past its end.
pub fn inward(range: Range<u64>, unit: u64) -> Range<u64> {
    range.start.next_multiple_of(unit)..range.end / unit * unit
}

/// Cuts `range` at every multiple of `unit`.
pub fn pieces(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let mut at = range.start;
    std::iter::from_fn(move || {
        let start = at;
        (start < range.end).then(|| {
            at = range.end.min((start / unit + 1) * unit);
            start..at
        })
    })
}
