//! Limits on requests and bytes a second.

use std::time::{Duration, Instant};

/// So much a second. Zero for no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate {
    pub limit: u64,
    /// What one that has rested may have instead, for `burst_time`.
    pub burst: u64,
    pub burst_time: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Qos {
    pub requests: Rate,
    pub bytes: Rate,
    /// How far ahead of its rate a volume may get, and twice the interval at which those that wait are let go.
    pub tick: Duration,
}

impl Qos {
    pub fn is_limited(&self) -> bool {
        self.requests.limit > 0 || self.bytes.limit > 0
    }
}

/// When all that has been let through would have been done: at the limit, and at the burst rate. In seconds.
#[derive(Clone, Copy, Default)]
struct Debt {
    sustained: f64,
    burst: f64,
}

impl Debt {
    /// Books `amount`, and returns when it may start.
    fn book(&mut self, rate: Rate, tick: f64, now: f64, amount: u64) -> f64 {
        if rate.limit == 0 {
            return now;
        }
        let (limit, burst) = (rate.limit as f64, rate.burst.max(rate.limit) as f64);
        // A burst runs up just this much debt in its time.
        let allowance = rate.burst_time.as_secs_f64() * (burst - limit) / limit;
        let start = now.max(self.sustained - allowance - tick).max(self.burst - tick);
        self.sustained = self.sustained.max(start) + amount as f64 / limit;
        self.burst = self.burst.max(start) + amount as f64 / burst;
        start
    }
}

pub(crate) struct Limiter {
    qos: Qos,
    began: Option<Instant>,
    debts: [Debt; 2],
}

impl Limiter {
    pub fn new(qos: Qos) -> Self {
        Self { qos, began: None, debts: Default::default() }
    }

    /// Other limits start afresh.
    pub fn set(&mut self, qos: Qos) {
        if qos != self.qos {
            *self = Self::new(qos);
        }
    }

    /// Books a request, and returns how long it has to wait.
    pub fn book(&mut self, now: Instant, bytes: u64) -> Duration {
        let now = now.saturating_duration_since(*self.began.get_or_insert(now)).as_secs_f64();
        let tick = self.qos.tick.as_secs_f64().max(1e-3);
        let start = self.debts[0].book(self.qos.requests, tick, now, 1).max(self.debts[1].book(
            self.qos.bytes,
            tick,
            now,
            bytes,
        ));
        // Half of the tick's allowance is left for a waiter that wakes late, or for a slow disk.
        let wait = if start > now { (start / tick * 2.0).ceil() * tick / 2.0 - now } else { 0.0 };
        Duration::try_from_secs_f64(wait).unwrap_or(Duration::MAX)
    }
}
