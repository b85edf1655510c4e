//! Misses: what to ask of the origin, and keeping what comes back.

use std::convert::Infallible;
use std::ops::Range;
use std::rc::Rc;

use larder_io::{BLOCK, Buf, MAX_TRANSFER, Op, Permit, Result, now};

use super::appetite::Appetite;
use super::claim::{Cause, Claim};
use super::join::join;
use super::{Inner, Line, relative};
use crate::eviction::Kind;
use crate::geometry::Blocks;
use crate::shard::Shard;
use crate::sync::spawn;

/// One read of the origin.
pub(super) struct Fetch {
    /// What the reader asked for.
    pub wanted: Range<u64>,
    /// That, and all that is claimed.
    span: Range<u64>,
    claims: Vec<Claim>,
    /// With one for each claim, the reader need not wait for L2.
    permits: Vec<Rc<Permit>>,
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
    /// Plans the fetch of `wanted`, which the cache lacks. It takes in the rest of the line where that is worth it.
    pub(super) fn plan_fetch(
        self: &Rc<Self>,
        shard: &mut Shard,
        line: Line,
        wanted: Range<u64>,
        is_sequential: bool,
    ) -> Fetch {
        let missing = self.geometry.touched(&wanted);
        if !self.is_quiet(line, &missing) {
            return Fetch::plain(wanted);
        }
        let room =
            self.room_around(line, wanted.start).filter(|room| self.is_quiet(line, room)).unwrap_or(missing.clone());
        let (wide, is_known) = shard.widen(line.key, missing.clone(), room, &line.rules);
        let more = (wide.len() - missing.len()) as u64 * BLOCK;
        let mut appetite = self.appetite.borrow_mut();
        let wants_rest = more > 0
            && (is_sequential || line.rules.pins || appetite.wants_rest(line.key.line(), &missing, more, is_known));
        if more > 0 && !wants_rest && !is_known && self.passes_by(shard, line, &mut appetite) {
            return Fetch::plain(wanted);
        }
        drop(appetite);
        let blocks = if wants_rest { wide } else { missing.clone() };
        let permit = self.fill_budget.try_admit(blocks.len() * BLOCK as usize);
        // L2 is behind. A reader waits for it only to fill free room, or for what is pinned or shared.
        if permit.is_none()
            && !line.rules.pins
            && !line.key.owner().is_parent()
            && shard.would_evict(line.key, &line.rules)
        {
            return Fetch::plain(wanted);
        }
        let blocks = if permit.is_some() { blocks } else { missing };
        self.claim_fetch(shard, line, wanted.clone(), blocks, permit.map(Rc::new)).unwrap_or(Fetch::plain(wanted))
    }

    /// Whether a scattered miss stays out, since it would evict a whole line and has shown no sign of coming back.
    fn passes_by(&self, shard: &mut Shard, line: Line, appetite: &mut Appetite) -> bool {
        let Some(level) = line.rules.landing().filter(|_| !line.key.owner().is_parent()) else { return false };
        let (config, tier) = (self.plan.borrow().config, &mut shard.tiers[level]);
        let is_futile = appetite.note_scattered_miss(config.tier(level).size / config.line_size);
        if !(is_futile && line.rules.kinds[level] == Kind::Adaptive && tier.is_crowded()) {
            return false;
        }
        let is_back = tier.order.meet(line.key);
        if is_back {
            appetite.note_reuse();
        }
        !is_back
    }

    /// `None` if the line can't have a slot.
    pub(super) fn claim_fetch(
        self: &Rc<Self>,
        shard: &mut Shard,
        line: Line,
        wanted: Range<u64>,
        blocks: Blocks,
        permit: Option<Rc<Permit>>,
    ) -> Option<Fetch> {
        let claim = Claim::new(self, line, shard.claim_fill(line.key, blocks, &line.rules)?);
        Some(Fetch { wanted, span: claim.bytes(), claims: vec![claim], permits: permit.into_iter().collect() })
    }

    /// The origin's answer to a read that overlaps a write could be either version, so it is not kept.
    pub(super) fn is_quiet(&self, line: Line, blocks: &Blocks) -> bool {
        !self.writes.overlaps(self.geometry.bytes(line.key.line(), blocks))
    }

    /// The blocks of `line` around `offset` that have it as their home, and the same rules.
    fn room_around(&self, line: Line, offset: u64) -> Option<Blocks> {
        let (part, _) =
            self.homes(self.whole(line.key)).find(|(part, home)| part.contains(&offset) && home.is(line.key))?;
        Some(self.geometry.covered(&part))
    }

    /// Whether what this volume's origin returned for a claim can be the claimed line's data.
    ///
    /// A write spoils claims on private lines. It cannot spoil a parent's, which other clones may be filling, so this
    /// checks that no write to the range has begun: it would be in flight, or would have ended the kinship.
    fn may_keep(&self, claim: &Claim) -> bool {
        let untouched = || {
            !self.writes.overlaps(claim.bytes()) && self.homes(claim.bytes()).all(|(_, home)| home.is(claim.line.key))
        };
        self.keeps_fetches.get() && (!claim.line.key.owner().is_parent() || untouched())
    }

    /// For a reader.
    pub(super) async fn fetch(&self, fetch: Fetch) -> Result<Buf> {
        self.pool.note_demand();
        let began = now();
        let answer = self.fill(fetch).await?;
        self.latencies.borrow_mut().origin_read.note_since(began);
        self.traffic.borrow_mut().miss_bytes += answer.len() as u64;
        Ok(answer)
    }

    /// Returns the bytes that were wanted.
    pub(super) async fn fill(&self, fetch: Fetch) -> Result<Buf> {
        let Fetch { wanted, span, mut claims, permits } = fetch;
        let len = (span.end - span.start) as usize;
        let data = self.origin.read(span.start, len).await?;
        if data.len() != len {
            return Err(larder_io::Error::Short);
        }
        self.traffic.borrow_mut().origin_read_bytes += len as u64;
        let answer = data.slice(relative(&wanted, span.start));
        let in_background = permits.len() == claims.len() && claims.iter().any(Claim::is_on_disk);
        claims.retain(|claim| self.may_keep(claim));
        if in_background {
            // One block is seldom wanted again at once, and scattered misses would make the list long.
            let is_wide = |claim: &&mut Claim| claim.is_on_disk() && claim.bytes().end - claim.bytes().start > BLOCK;
            claims.iter_mut().filter(is_wide).for_each(|claim| claim.offer(&data, span.start));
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
