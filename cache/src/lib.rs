//! RAM and local disk tiers in front of a disk.
