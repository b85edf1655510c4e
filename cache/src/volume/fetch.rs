//! Misses: what to ask of the origin, and keeping what comes back.

use std::convert::Infallible;
use std::ops::Range;
use std::rc::Rc;

use larder_io::{Buf, MAX_TRANSFER, Op, Permit, Result};

use super::claim::{Cause, Claim};
use super::join::join;
use super::{Home, Inner, Line, relative};
use crate::geometry::Blocks;
use crate::shard::{Rules, Shard};
use crate::sync::spawn;

/// One read of the origin.
pub(super) struct Fetch {
    /// What the reader asked for.
    pub wanted: Range<u64>,
    /// That, and all that is claimed.
    span: Range<u64>,
    claims: Vec<Claim>,
    /// With one for each claim, the reader need not wait for L2.
    permits: Vec<Permit>,
}

impl Fetch {
    /// Goes past the cache.
    pub fn plain(wanted: Range<u64>) -> Self {
        Self { span: wanted.clone(), wanted, claims: Vec::new(), permits: Vec::new() }
    }

    /// Takes over `next` if the two can be one read, and otherwise gives it back.
    pub fn absorb(&mut self, mut next: Self) -> Option<Self> {
        let adjacent = self.span.end == next.span.start && self.wanted.end == next.wanted.start;
        if !adjacent || next.span.end - self.span.start > MAX_TRANSFER as u64 {
            return Some(next);
        }
        (self.span.end, self.wanted.end) = (next.span.end, next.wanted.end);
        self.claims.append(&mut next.claims);
        self.permits.append(&mut next.permits);
        None
    }
}

impl Inner {
    /// Plans the fetch of `wanted`, which the cache lacks. It takes in the rest of the line where it can.
    pub(super) fn plan_fetch(
        self: &Rc<Self>,
        shard: &mut Shard,
        line: Line,
        wanted: Range<u64>,
        rules: &Rules,
    ) -> Fetch {
        let missing = self.geometry.touched(&wanted);
        // The origin's answer to a read that overlaps a write could be either version, so it is not kept.
        let is_quiet = |blocks: &Blocks| !self.writes.overlaps(self.geometry.bytes(line.key.line(), blocks));
        if !is_quiet(&missing) {
            return Fetch::plain(wanted);
        }
        let room = self.room_around(line, wanted.start).filter(is_quiet).unwrap_or(missing.clone());
        let room_bytes = self.geometry.bytes(0, &room);
        let permit = self.fill_budget.try_admit((room_bytes.end - room_bytes.start) as usize);
        let room = if permit.is_some() { room } else { missing.clone() };
        let Some(pin) = shard.claim_fill(line.key, &self.geometry.within(&wanted), missing, room, rules) else {
            return Fetch::plain(wanted);
        };
        let claim = Claim::new(self, line, pin);
        Fetch { wanted, span: claim.bytes(), claims: vec![claim], permits: permit.into_iter().collect() }
    }

    /// The blocks of `line` around `offset` that have it as their home.
    fn room_around(&self, line: Line, offset: u64) -> Option<Blocks> {
        let whole = self.geometry.bytes(line.key.line(), &(0..self.geometry.blocks_per_line()));
        let (part, _) = self.homes(whole).find(|(part, home)| part.contains(&offset) && *home == Home::Line(line))?;
        Some(self.geometry.covered(&part))
    }

    /// Whether what this volume's origin returned for a claim can be the claimed line's data.
    ///
    /// A write spoils claims on private lines. It cannot spoil a parent's, which other clones may be filling, so this
    /// checks that no write to the range has begun: it would be in flight, or would have ended the kinship.
    fn may_keep(&self, claim: &Claim) -> bool {
        let untouched = || {
            !self.writes.overlaps(claim.bytes())
                && self.homes(claim.bytes()).all(|(_, home)| home == Home::Line(claim.line))
        };
        !claim.line.key.owner().is_parent() || untouched()
    }

    pub(super) async fn fetch(&self, fetch: Fetch) -> Result<Buf> {
        let Fetch { wanted, span, mut claims, permits } = fetch;
        let len = (span.end - span.start) as usize;
        let data = self.origin.read(span.start, len).await?;
        if data.len() != len {
            return Err(larder_io::Error::Short);
        }
        {
            let mut traffic = self.traffic.borrow_mut();
            traffic.miss_bytes += wanted.end - wanted.start;
            traffic.origin_read_bytes += len as u64;
        }
        let answer = data.slice(relative(&wanted, span.start));
        let in_background = permits.len() == claims.len() && claims.iter().any(Claim::is_on_disk);
        claims.retain(|claim| self.may_keep(claim));
        if in_background {
            spawn(async move {
                keep(claims, data, span.start).await;
                drop(permits);
            });
        } else if !claims.is_empty() {
            Op::new(keep(claims, data, span.start)).await;
        }
        Ok(answer)
    }
}

async fn keep(claims: Vec<Claim>, data: Buf, base: u64) {
    let staging = claims.into_iter().map(|claim| Op::new(claim.stage(&data, base))).collect();
    let publish = |staged: Option<Claim>| {
        staged.into_iter().for_each(|claim| claim.publish(&data, base, Cause::Read));
        Ok::<_, Infallible>(())
    };
    let Ok(()) = join(staging, publish).await;
}
