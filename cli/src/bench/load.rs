//! Keeps a disk busy with requests at random places, and times them.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use larder_io::{Buf, Disk};

/// Past so many, requests are counted and their times are not kept.
const MAX_SAMPLES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    /// A write, and then a flush.
    Commit,
}

#[derive(Clone, Copy)]
pub struct Work {
    pub name: &'static str,
    pub action: Action,
    pub size: usize,
    pub depth: usize,
}

pub struct Turn {
    pub requests_per_second: f64,
    pub p99: Duration,
}

impl Work {
    /// `data` is at least as long as a request.
    pub async fn run(self, disk: &dyn Disk, data: &Buf, length: Duration) -> larder_io::Result<Turn> {
        let (count, samples) = (Cell::new(0u64), RefCell::new(Vec::new()));
        let places = disk.size() / self.size as u64;
        let began = Instant::now();
        let client = || async {
            let mut sent = Instant::now();
            // At least one request, however short the turn.
            while count.get() == 0 || sent < began + length {
                self.request(disk, fastrand::u64(..places) * self.size as u64, data).await?;
                let answered = Instant::now();
                count.set(count.get() + 1);
                let mut samples = samples.borrow_mut();
                if samples.len() < MAX_SAMPLES {
                    samples.push(answered - sent);
                }
                sent = answered;
            }
            larder_io::Result::Ok(())
        };
        try_join_all((0..self.depth).map(|_| client())).await?;
        let requests_per_second = count.get() as f64 / began.elapsed().as_secs_f64();
        let mut samples = samples.take();
        let rank = samples.len() * 99 / 100;
        Ok(Turn { requests_per_second, p99: *samples.select_nth_unstable(rank).1 })
    }

    async fn request(self, disk: &dyn Disk, offset: u64, data: &Buf) -> larder_io::Result<()> {
        if self.action == Action::Read {
            return disk.read(offset, self.size).await.map(drop);
        }
        disk.write(offset, data.slice(..self.size)).await?;
        if self.action == Action::Commit { disk.flush().await } else { Ok(()) }
    }
}
