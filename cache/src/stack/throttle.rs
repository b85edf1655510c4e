//! Holding a volume's requests to its limits, to those of its files, and to that of the parent cache.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::Duration;

use larder_io::{Event, now, timeout};
use smallvec::SmallVec;

use crate::qos::Limiter;
use crate::{Qos, Volume};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
    /// It counts as a request that moves nothing.
    Erase,
}

#[derive(Default)]
pub(super) struct Throttle {
    /// Those of the files, of the volume and of the parents.
    limits: RefCell<Vec<Qos>>,
    limiters: RefCell<Vec<Limiter>>,
    pub is_on: Cell<bool>,
    limits_parents: Cell<bool>,
    changed: Event,
    pub held_back: Cell<(u64, Duration)>,
}

impl Throttle {
    pub fn follow(&self, volume: &Volume) {
        let tuning = volume.tuning();
        let parents = if volume.parents().is_empty() { Qos::default() } else { volume.pool().config().parent_qos };
        let limits: Vec<_> = tuning.files.iter().chain([&tuning.usual]).map(|it| it.qos).chain([parents]).collect();
        if limits != *self.limits.borrow() {
            self.limiters.replace(limits[..limits.len() - 1].iter().copied().map(Limiter::new).collect());
            self.is_on.set(limits.iter().any(Qos::is_limited));
            self.limits_parents.set(parents.is_limited());
            self.limits.replace(limits);
            self.changed.notify();
        }
    }

    /// Lets all requests go, until the limits are next followed.
    pub fn lift(&self) {
        self.limits.take();
        self.is_on.set(false);
        self.changed.notify();
    }

    /// Those of the request's limits that come before the volume's. What waits for them takes nothing of that.
    fn book_parts(&self, volume: &Volume, access: Access, bytes: &Range<u64>) -> Duration {
        let mut shares = SmallVec::<[(usize, u64); 4]>::new();
        volume.for_files_in(bytes.clone(), |index, len| match shares.iter_mut().find(|(other, _)| *other == index) {
            Some((_, sum)) => *sum += len,
            None => shares.push((index, len)),
        });
        let mut limiters = self.limiters.borrow_mut();
        let book = |(index, len): (usize, u64)| {
            Some(limiters.get_mut(index)?.book(now(), if access == Access::Erase { 0 } else { len }))
        };
        let for_files = shares.into_iter().filter_map(book).max().unwrap_or_default();
        match (access == Access::Read && self.limits_parents.get()).then(|| volume.parent_bytes(bytes.clone())) {
            Some(len @ 1..) => for_files.max(volume.pool().parent_limiter.lock().book(now(), len)),
            _ => for_files,
        }
    }

    pub async fn admit(&self, volume: &Volume, access: Access, bytes: Range<u64>) {
        let (began, mut waited) = (now(), false);
        let len = if access == Access::Erase { 0 } else { bytes.end - bytes.start };
        let book_whole = || self.limiters.borrow_mut().last_mut().map_or(Duration::ZERO, |it| it.book(now(), len));
        for book in [&(|| self.book_parts(volume, access, &bytes)) as &dyn Fn() -> Duration, &book_whole] {
            // New limits void the booking.
            while let Some(wait) = self.is_on.get().then(book).filter(|wait| !wait.is_zero()) {
                waited = true;
                if timeout(wait, self.changed.wait()).await.is_none() {
                    break;
                }
            }
        }
        if waited {
            self.held_back.update(|(count, time)| (count + 1, time + (now() - began)));
        }
    }
}
