//! The results, for people and for programs.

use std::path::Path;

use serde_json::{Value, json};

use super::load::{Turn, Work};
use super::origin::Speed;
use super::targets::Kind;

pub const FOOTNOTE: &str = "
Figures are medians of three turns on one core, with the range in brackets.
The cache ran inside this process. A block device adds tens of microseconds to
each request, which hits in L1 feel most. Once write-back is full, writes go at
the origin's rate.
";

pub struct Setting<'a> {
    pub dir: &'a Path,
    pub origin: Speed,
    pub warning: Option<&'static str>,
}

pub struct Row {
    pub work: Work,
    /// The first is what the others are compared with.
    pub results: [(Kind, Vec<Turn>); 4],
}

struct Figures {
    target: &'static str,
    requests_per_second: f64,
    bytes_per_second: f64,
    p99_seconds: f64,
    /// The least, the median and the most, each taken within one round.
    speed_up: [f64; 3],
}

fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [values.first(), values.get(values.len() / 2), values.last()].map(|value| value.copied().unwrap_or(0.0))
}

impl Row {
    fn figures(&self) -> impl Iterator<Item = Figures> {
        self.results.iter().map(|(kind, turns)| {
            let requests_per_second = spread(turns.iter().map(|turn| turn.requests_per_second))[1];
            let rounds = turns.iter().zip(&self.results[0].1);
            Figures {
                target: kind.name(),
                requests_per_second,
                bytes_per_second: requests_per_second * self.work.size as f64,
                p99_seconds: spread(turns.iter().map(|turn| turn.p99.as_secs_f64()))[1],
                speed_up: spread(rounds.map(|(turn, base)| turn.requests_per_second / base.requests_per_second)),
            }
        })
    }

    pub fn text(&self) -> String {
        let mut text =
            format!("\n{:<30}{:>10}{:>8}{:>9}  against no cache\n", self.work.name, "a second", "MiB/s", "p99");
        for (number, figures) in self.figures().enumerate() {
            let [rate, mib] = [figures.requests_per_second, figures.bytes_per_second / f64::from(1 << 20)].map(short);
            let [least, median, most] = figures.speed_up.map(short);
            let speed_up = if number == 0 { String::new() } else { format!("  x{median} ({least}-{most})") };
            text += &format!("  {:<28}{rate:>10}{mib:>8}{:>9}{speed_up}\n", figures.target, time(figures.p99_seconds));
        }
        text
    }

    fn json(&self) -> Value {
        let result = |figures: Figures| {
            let [min, median, max] = figures.speed_up;
            json!({
                "target": figures.target,
                "requestsPerSecond": figures.requests_per_second,
                "bytesPerSecond": figures.bytes_per_second,
                "p99Seconds": figures.p99_seconds,
                "speedUp": {"min": min, "median": median, "max": max},
            })
        };
        json!({"work": self.work.name, "results": self.figures().map(result).collect::<Value>()})
    }
}

/// Two to four digits.
fn short(value: f64) -> String {
    let (value, prefix) = match value {
        999_500.0.. => (value / 1e6, "M"),
        9_999.5.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = usize::from(value < 9.95) + usize::from(value < 0.995);
    format!("{value:.decimals$}{prefix}")
}

fn time(seconds: f64) -> String {
    if seconds < 1e-3 { format!("{} µs", short(seconds * 1e6)) } else { format!("{} ms", short(seconds * 1e3)) }
}

impl Setting<'_> {
    pub fn text(&self) -> String {
        let Speed { delay, iops, mib_per_second } = self.origin;
        let (dir, delay) = (self.dir.display(), time(delay.as_secs_f64()));
        let warning = self.warning.map(|warning| format!("Warning: {warning}\n")).unwrap_or_default();
        format!(
            "Cache disk: {dir}\nOrigin: simulated, {delay} for a request, at most {iops} IOPS and {mib_per_second} MiB/s\n{warning}"
        )
    }

    pub fn json(&self, rows: &[Row]) -> Value {
        json!({
            "dir": self.dir.to_string_lossy(),
            "origin": {
                "delaySeconds": self.origin.delay.as_secs_f64(),
                "requestsPerSecond": self.origin.iops,
                "bytesPerSecond": u64::from(self.origin.mib_per_second.get()) << 20,
            },
            "warning": self.warning,
            "rows": rows.iter().map(Row::json).collect::<Value>(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_stay_short_at_every_size() {
        let shown = [0.123, 1.26, 9.96, 9_999.4, 9_999.6, 999_600.0, 31e6].map(short);
        assert_eq!(shown, ["0.12", "1.3", "10", "9999", "10k", "1.0M", "31M"]);
    }
}
