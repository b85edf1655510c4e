//! The size that a volume gets for the range that was asked for.

use larder_origin::MAX_SIZE;

use crate::error::{Error, RequestError, Result};
use crate::proto::csi::CapacityRange;

/// Sizes are whole blocks, whichever sector size the device has.
const BLOCK: u64 = 4096;
const DEFAULT: u64 = 1 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    required: u64,
    limit: u64,
}

impl Capacity {
    pub fn parse(range: Option<CapacityRange>) -> Result<Self, RequestError> {
        let range = range.unwrap_or_default();
        match (u64::try_from(range.required_bytes), u64::try_from(range.limit_bytes)) {
            (Ok(required), Ok(0)) => Ok(Self { required, limit: MAX_SIZE }),
            (Ok(required), Ok(limit)) if required <= limit => Ok(Self { required, limit: limit.min(MAX_SIZE) }),
            _ => Err(RequestError::CapacityRange),
        }
    }

    /// The size of a new, blank volume that must have `least` bytes to be of use.
    pub fn for_blank(self, least: u64) -> Result<i64> {
        let wanted = if self.required == 0 { DEFAULT.min(self.limit / BLOCK * BLOCK) } else { 0 };
        self.at_least(signed(wanted.max(least)))
    }

    /// The smallest size in the range that is no less than `least`.
    pub fn at_least(self, least: i64) -> Result<i64> {
        let needed = self.required.max(unsigned(least)).next_multiple_of(BLOCK);
        if needed > self.limit { Err(Error::TooLarge { needed, limit: self.limit }) } else { Ok(signed(needed)) }
    }

    pub fn admits(self, size: i64) -> bool {
        (self.required..=self.limit).contains(&unsigned(size))
    }
}

/// Kubernetes and CSI count in signed numbers.
pub fn signed(count: u64) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}

pub fn unsigned(count: i64) -> u64 {
    u64::try_from(count).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(required_bytes: i64, limit_bytes: i64) -> Result<Capacity, RequestError> {
        Capacity::parse(Some(CapacityRange { required_bytes, limit_bytes }))
    }

    #[test]
    fn a_size_is_rounded_up_to_whole_blocks_and_to_what_is_of_use() {
        assert_eq!(range(1_000_000_000, 0).unwrap().for_blank(0).unwrap(), 1_000_001_536);
        assert_eq!(range(1, 0).unwrap().for_blank(300 << 20).unwrap(), 300 << 20);
        assert_eq!(range(0, 0).unwrap().for_blank(0).unwrap(), 1 << 30);
        assert_eq!(range(0, 10_000).unwrap().for_blank(0).unwrap(), 8192);
    }

    #[test]
    fn a_size_past_a_limit_is_out_of_range() {
        for (required, limit, least) in [(i64::MAX, 0, 0), (signed(MAX_SIZE) + 1, i64::MAX, 0), (1, 4096, 8192)] {
            assert!(matches!(range(required, limit).unwrap().at_least(least), Err(Error::TooLarge { .. })));
        }
    }

    #[test]
    fn a_senseless_range_is_refused() {
        for (required, limit) in [(-1, 0), (0, -1), (2, 1)] {
            assert_eq!(range(required, limit).unwrap_err(), RequestError::CapacityRange);
        }
    }
}
