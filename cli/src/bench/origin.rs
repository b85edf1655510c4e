//! A simulated origin.

use std::cell::Cell;
use std::num::NonZero;
use std::time::{Duration, Instant};

use clap::Args;
use larder_io::{Buf, Disk, Erase, Op, Result, now, sleep};

const MAX_DELAY: Duration = Duration::from_millis(100);

/// The defaults are those of a basic cloud volume.
#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "The simulated origin")]
pub struct Speed {
    /// How long it takes for a request, such as 500us or 2ms
    #[arg(long = "origin-delay", value_name = "TIME", default_value = "1ms", value_parser = delay)]
    pub delay: Duration,
    /// The most requests that it takes in a second
    #[arg(long = "origin-iops", value_name = "N", default_value = "3000")]
    pub iops: NonZero<u32>,
    /// The most MiB that it carries in a second
    #[arg(long = "origin-mibps", value_name = "N", default_value = "125")]
    pub mib_per_second: NonZero<u32>,
}

fn delay(text: &str) -> std::result::Result<Duration, &'static str> {
    let in_unit = |(unit, seconds): (&str, f64)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds);
    let seconds = [("us", 1e-6), ("ms", 1e-3)].into_iter().find_map(in_unit);
    let delay = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    delay.filter(|delay| !delay.is_zero() && *delay <= MAX_DELAY).ok_or("give a time of up to 100ms, such as 2ms")
}

impl Speed {
    /// How long a request keeps the next one waiting.
    fn cost(self, len: usize) -> Duration {
        let carrying = Duration::from_secs(len as u64) / (1 << 20) / self.mib_per_second.get();
        carrying.max(Duration::from_secs(1) / self.iops.get())
    }
}

/// It stores nothing.
pub struct SlowOrigin {
    size: u64,
    /// What every read returns the start of. It is as long as the longest request.
    pub data: Buf,
    /// Its speed, and when it can take the next request. It takes no time at first, so that caches fill quickly.
    pace: Cell<Option<(Speed, Instant)>>,
}

impl SlowOrigin {
    pub fn new(size: u64, data: Buf) -> Self {
        Self { size, data, pace: Cell::new(None) }
    }

    /// Requests that were given up before this delay no others.
    pub fn begin_turn(&self, speed: Speed) {
        self.pace.set(Some((speed, now())));
    }

    async fn serve(&self, len: usize) -> Result<()> {
        if let Some((speed, free)) = self.pace.get() {
            let arrived = now();
            let done = free.max(arrived) + speed.cost(len);
            self.pace.set(Some((speed, done)));
            sleep(speed.delay.max(done - arrived)).await;
        }
        Ok(())
    }
}

impl Disk for SlowOrigin {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, _offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move { self.serve(len).await.map(|()| self.data.slice(..len)) })
    }

    fn write(&self, _offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(self.serve(data.len()))
    }

    fn erase(&self, _offset: u64, _len: u64, _how: Erase) -> Op<'_, Result<()>> {
        Op::new(self.serve(0))
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(self.serve(0))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::try_join_all;
    use larder_io::{Backend, MAX_TRANSFER, block_on_with};

    use super::*;

    #[test]
    fn the_delay_or_the_tighter_limit_sets_the_time() {
        let [iops, mib_per_second] = [1000, 100].map(|number| NonZero::new(number).unwrap());
        for (count, len, milliseconds) in [(1, 4096, 5), (50, 4096, 50), (50, MAX_TRANSFER, 500)] {
            let taken = block_on_with(Backend::Simulated, async {
                let (origin, began) = (SlowOrigin::new(1 << 20, Buf::zeroed(MAX_TRANSFER)), now());
                origin.begin_turn(Speed { delay: Duration::from_millis(5), iops, mib_per_second });
                try_join_all((0..count).map(|_| origin.read(0, len))).await.unwrap();
                now() - began
            });
            assert_eq!(taken.as_millis(), milliseconds);
        }
    }

    #[test]
    fn a_delay_needs_a_unit_and_a_sensible_size() {
        assert_eq!(delay("0.5ms"), delay("500us"));
        for bad in ["2", "0ms", "-1ms", "NaNms", "infus", "101ms", "1s", ""] {
            assert!(delay(bad).is_err(), "{bad}");
        }
    }
}
