//! A read: planned in one synchronous pass, with all its I/O then running together.

use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use larder_io::{Buf, BufMut, Error, MAX_TRANSFER, Op, Result, check_range, now, timeout};

use super::claim::Hit;
use super::fetch::Fetch;
use super::join::{Parts, join};
use super::streams::Step;
use super::{Home, Inner, Line, relative};
use crate::geometry::Level;
use crate::shard::{Found, Shard};

/// How often a read looks in the cache before it goes straight to the origin, so that it cannot be starved.
const ATTEMPTS: u8 = 4;
/// How long a read waits for another clone's fill, whose origin may have hung, before it asks its own.
const PATIENCE: Duration = Duration::from_secs(5);

/// The bytes of a request and their place in the volume.
type Piece = (Range<u64>, Buf);

/// A read being planned.
struct Plan<'a> {
    volume: &'a Rc<Inner>,
    bytes: Range<u64>,
    attempt: u8,
    /// Only a first attempt counts as a use.
    step: Option<Step>,
    missed: bool,
    /// The answer, once some of it has been copied.
    answer: Option<BufMut>,
    ops: Parts<Op<'a, Result<Piece>>>,
    /// The last fetch, which the next may join.
    fetch: Option<Fetch>,
}

impl<'a> Plan<'a> {
    fn place_of(&mut self, part: &Range<u64>) -> &mut [u8] {
        let len = (self.bytes.end - self.bytes.start) as usize;
        &mut self.answer.get_or_insert_with(|| BufMut::new(len))[relative(part, self.bytes.start)]
    }

    fn add(&mut self, part: Range<u64>, read: impl Future<Output = Result<Buf>> + 'a) {
        self.ops.push(Op::new(async move { Ok((part, read.await?)) }));
    }

    fn add_fetch(&mut self, fetch: Fetch) {
        let left_over = match &mut self.fetch {
            Some(last) => last.absorb(fetch),
            None => Some(fetch),
        };
        if left_over.is_some() {
            self.start_fetch();
            self.fetch = left_over;
        }
    }

    fn start_fetch(&mut self) {
        if let Some(fetch) = self.fetch.take() {
            self.add(fetch.wanted.clone(), self.volume.fetch(fetch));
        }
    }

    fn add_line(&mut self, mut line: Line, mut rest: Range<u64>) {
        let (volume, next_attempt) = (self.volume, self.attempt + 1);
        let before = self.step.map_or(0, |step| step.before);
        line.rules.admits = line.rules.pins || volume.is_within_cutoff(before + rest.start - self.bytes.start);
        let rules = &line.rules;
        let mut shard = volume.pool.shard(line.key);
        if let Some(step) = self.step {
            volume.note_read(&mut shard, &line, &rest, step);
        }
        while !rest.is_empty() {
            let (blocks, found) = shard.look_up(line.key, volume.geometry.touched(&rest), rules);
            let run = volume.geometry.bytes(line.key.line(), &blocks);
            let part = rest.start..rest.end.min(run.end);
            rest.start = part.end;
            match found {
                Found::Ram(data) => {
                    self.place_of(&part).copy_from_slice(&data[relative(&part, run.start)]);
                    volume.count_hit(Level::L1, line.key, &part);
                }
                Found::Disk(hold) => {
                    self.add(part.clone(), volume.read_l2(Hit { volume, line, hold }, part, next_attempt))
                }
                Found::Busy => match volume.arrived(&shard, line.key, &part) {
                    Some(data) => {
                        self.place_of(&part).copy_from_slice(&data);
                        volume.count_hit(Level::L2, line.key, &part);
                    }
                    None => self.add(part.clone(), volume.read_after_fill(line, part, next_attempt)),
                },
                Found::Missing => {
                    self.missed = true;
                    if self.step.is_some() {
                        volume.sample_miss(&line, &part);
                    }
                    self.add_fetch(volume.plan_fetch(
                        &mut shard,
                        line,
                        part,
                        before >= volume.geometry.line_size() / 4,
                    ));
                }
            }
        }
    }

    fn add_all(&mut self) {
        let volume = self.volume;
        for (part, home) in volume.homes(self.bytes.clone()) {
            match home.cached() {
                Some(line) if self.attempt < ATTEMPTS => self.add_line(line, part),
                None if matches!(home, Home::Zero) => self.place_of(&part).fill(0),
                _ => self.add_fetch(Fetch::plain(part)),
            }
        }
        self.start_fetch();
        if let Some(step) = self.step {
            volume.read_ahead(step, &self.bytes, self.missed);
        }
    }
}

impl Inner {
    pub(super) fn read<'a>(self: &'a Rc<Self>, offset: u64, len: usize) -> Op<'a, Result<Buf>> {
        let too_long = Error::BadRange { offset, len: len as u64 };
        let checked =
            if len > MAX_TRANSFER { Err(too_long) } else { check_range(self.origin.size(), offset, len as u64) };
        if let Err(error) = checked {
            return Op::new(async move { Err(error) });
        }
        self.count_read(len);
        self.read_attempt(offset..offset + len as u64, 0)
    }

    fn read_attempt<'a>(self: &'a Rc<Self>, bytes: Range<u64>, attempt: u8) -> Op<'a, Result<Buf>> {
        Op::new(async move {
            let step = (attempt == 0).then(|| self.read_streams.borrow_mut().follow(&bytes));
            let mut plan = Plan {
                volume: self,
                bytes,
                attempt,
                step,
                missed: false,
                answer: None,
                ops: Parts::new(),
                fetch: None,
            };
            plan.add_all();
            if plan.answer.is_none()
                && let [only] = &mut plan.ops[..]
            {
                return Ok(only.await?.1);
            }
            let ops = std::mem::take(&mut plan.ops);
            let copy = |piece: Result<Piece>| piece.map(|(part, data)| plan.place_of(&part).copy_from_slice(&data));
            join(ops, copy).await?;
            Ok(plan.answer.unwrap_or_else(|| BufMut::new(0)).freeze())
        })
    }

    pub(super) fn note_read(&self, shard: &mut Shard, line: &Line, part: &Range<u64>, step: Step) {
        self.sample_read(line, part, step);
        let is_known = shard.note_read(line.key, self.continues(step, part), &line.rules);
        self.appetite.borrow_mut().note_read(
            line.key.line(),
            &self.geometry.touched(part),
            part.end - part.start,
            is_known,
        );
    }

    async fn read_l2(self: &Rc<Self>, hit: Hit<'_>, part: Range<u64>, next_attempt: u8) -> Result<Buf> {
        let (key, began) = (hit.line.key, now());
        match hit.read(&part).await {
            Some(data) => {
                self.latencies.borrow_mut().l2_read.note_since(began);
                self.count_hit(Level::L2, key, &part);
                Ok(data)
            }
            None => self.read_attempt(part, next_attempt).await,
        }
    }

    async fn read_after_fill(self: &Rc<Self>, line: Line, part: Range<u64>, next_attempt: u8) -> Result<Buf> {
        let blocks = self.geometry.touched(&part);
        let settled = poll_fn(|cx| {
            let mut shard = self.pool.shard(line.key);
            match self.arrived(&shard, line.key, &part) {
                Some(_) => Poll::Ready(()),
                None => shard.poll_settled(cx, line.key, blocks.clone(), &line.rules),
            }
        });
        let attempt = timeout(PATIENCE, settled).await.map_or(ATTEMPTS, |()| next_attempt);
        self.read_attempt(part, attempt).await
    }
}
