//! Data that has come from the origin and is on its way to L2. Its volume reads it without waiting for that.

use std::ops::Range;

use larder_io::Buf;

use super::{Inner, relative};
use crate::geometry::Key;
use crate::shard::{Hold, Shard};

/// It lasts no longer than its claim.
pub(super) struct Arrived {
    claim: Hold,
    data: Buf,
}

impl Inner {
    pub(super) fn note_arrival(&self, claim: &Hold, data: Buf) {
        self.arrivals.borrow_mut().push(Arrived { claim: claim.clone(), data });
        self.pool.shard(claim.key).wake_waiters(claim.key);
    }

    pub(super) fn forget_arrival(&self, claim: &Hold) {
        let mut arrivals = self.arrivals.borrow_mut();
        if let Some(index) = arrivals.iter().position(|it| it.claim.key == claim.key && it.claim.blocks == claim.blocks)
        {
            arrivals.swap_remove(index);
        }
    }

    /// A `part` of a line, if one claim has all of it and no write has spoiled any.
    pub(super) fn arrived(&self, shard: &Shard, key: Key, part: &Range<u64>) -> Option<Buf> {
        let (arrivals, blocks) = (self.arrivals.borrow(), self.geometry.touched(part));
        let covers =
            |claim: &Hold| claim.key == key && claim.blocks.start <= blocks.start && blocks.end <= claim.blocks.end;
        let Arrived { claim, data } = arrivals.iter().find(|it| covers(&it.claim))?;
        let base = self.geometry.bytes(key.line(), &claim.blocks).start;
        shard.is_unspoiled(claim, blocks).then(|| data.slice(relative(part, base)))
    }
}
