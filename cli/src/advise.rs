//! `larder advise`: what another size of pool would give.

use anyhow::Context;
use clap::Args;
use larder_control::{Client, Curve, CurvePoint, Curves, VolumeName};
use serde::Serialize;

use crate::text::{Page, latency, percent, print, size};
use crate::{StateDir, tuning};

/// The working set is the least size that comes this close to the best ratio of reuse.
const NEAR_BEST: f64 = 0.02;
/// With fewer lines in the sample, a curve may be off by more than a few points.
const FEW_LINES: u64 = 200;
const BAR: f64 = 40.0;
const DOUBLINGS_SHOWN: usize = 10;

#[derive(Args)]
pub struct AdviseArgs {
    /// Advise on this volume, as if it had the pool to itself [default: the pool]
    name: Option<VolumeName>,
    #[command(flatten)]
    sizes: Sizes,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Args)]
pub struct Sizes {
    /// Show these sizes, such as 50Gi,200Gi [default: each power of two]
    #[arg(long = "size", value_name = "SIZE", value_delimiter = ',', value_parser = tuning::quantity)]
    sizes: Vec<u64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Advice {
    subject: String,
    pool_bytes: u64,
    read_bytes: u64,
    sampled_lines: u64,
    measured_hit_ratio: Option<f64>,
    /// `None` if no size is better than the smallest, or if the curve is still rising where it is cut off.
    working_set_bytes: Option<u64>,
    /// Where the curve ends, if more data is in use than that. Past it, a hit ratio is the least to expect.
    cut_off_at_bytes: Option<u64>,
    points: Vec<Point>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Point {
    bytes: u64,
    hit_ratio: f64,
    reuse_ratio: f64,
    /// The mean wait of a read for the cache disk or the origin.
    latency_seconds: Option<f64>,
}

/// Between two points, and flat after the last.
fn ratios_at(points: &[CurvePoint], bytes: u64) -> [f64; 2] {
    let next = points.partition_point(|point| point.bytes < bytes);
    let before = next.checked_sub(1).map_or(CurvePoint::default(), |index| points[index]);
    let after = points.get(next).unwrap_or(&before);
    let share = bytes.saturating_sub(before.bytes) as f64 / after.bytes.saturating_sub(before.bytes).max(1) as f64;
    [(before.hit_ratio, after.hit_ratio), (before.reuse_ratio, after.reuse_ratio)]
        .map(|(from, to)| from + share * (to - from))
}

impl Advice {
    /// For a volume, or else for the pool.
    pub fn new(subject: String, curves: &Curves, volume: Option<&VolumeName>, asked: &Sizes) -> anyhow::Result<Self> {
        let pool_bytes = curves.pool_bytes;
        anyhow::ensure!(
            pool_bytes > 0,
            "{subject} is not cached, so nothing is sampled; give it a policy with any size"
        );
        let curve = volume.map_or(Some(&curves.pool), |name| curves.volumes.get(name));
        let curve = curve.with_context(|| format!("{subject} is not being served, so it has no curve"))?;
        let Curve { points, is_cut_off, read_bytes, sampled_lines, measured_hit_ratio, hit_seconds, miss_seconds } =
            curve;

        let best = points.iter().map(|point| point.reuse_ratio).fold(0.0, f64::max);
        let knee = points.iter().position(|point| point.reuse_ratio >= best - NEAR_BEST).filter(|&index| index > 0);
        let is_rising =
            |[earlier, _, _, last]: &[CurvePoint; 4]| last.reuse_ratio - earlier.reuse_ratio > NEAR_BEST / 2.0;
        let is_open = *is_cut_off && points.last_chunk().is_none_or(is_rising);
        let working_set_bytes = knee.filter(|_| !is_open).map(|index| points[index].bytes);
        let mut sizes = asked.sizes.clone();
        if sizes.is_empty() {
            let doublings = points.iter().rev().map(|point| point.bytes).filter(|bytes| bytes.is_power_of_two());
            sizes = doublings.take(DOUBLINGS_SHOWN).chain(working_set_bytes).chain([pool_bytes]).collect();
        }
        sizes.sort_unstable();
        sizes.dedup();
        let point = |bytes| {
            let [hit_ratio, reuse_ratio] = ratios_at(points, bytes);
            let wait = |miss: f64| hit_ratio * hit_seconds.unwrap_or(0.0) + (1.0 - hit_ratio) * miss;
            Point { bytes, hit_ratio, reuse_ratio, latency_seconds: miss_seconds.map(wait) }
        };
        Ok(Self {
            subject,
            pool_bytes,
            read_bytes: *read_bytes,
            sampled_lines: *sampled_lines,
            measured_hit_ratio: *measured_hit_ratio,
            working_set_bytes,
            cut_off_at_bytes: points.last().filter(|_| *is_cut_off).map(|last| last.bytes),
            points: sizes.into_iter().filter(|_| !points.is_empty()).map(point).collect(),
        })
    }

    fn row(&self, point: &Point) -> Vec<String> {
        let marks = [("now", Some(self.pool_bytes)), ("working set", self.working_set_bytes)];
        let marks: Vec<_> = marks.into_iter().filter(|mark| mark.1 == Some(point.bytes)).map(|mark| mark.0).collect();
        let [hits, reused] =
            [point.hit_ratio, point.reuse_ratio].map(|ratio| (ratio.clamp(0.0, 1.0) * BAR).round() as usize);
        let bar = format!("{:.<1$}", format!("{:~<hits$}", "#".repeat(reused)), BAR as usize);
        let wait = point.latency_seconds.map_or("-".to_owned(), latency);
        let or_more = if self.cut_off_at_bytes.is_some_and(|end| point.bytes > end) { "+" } else { "" };
        vec![size(point.bytes), percent(Some(point.hit_ratio)) + or_more, bar, wait, marks.join(", ")]
    }

    pub fn render(&self, page: Page) -> String {
        let Self { subject, pool_bytes, .. } = self;
        if self.points.is_empty() {
            return page
                .paragraph("", &format!("{subject} has read nothing since its engine started. Ask again under load."));
        }
        let (read, hits) = (size(self.read_bytes), percent(self.measured_hit_ratio));
        let mut verdict = match self.working_set_bytes {
            None if self.cut_off_at_bytes.is_some() => "No working set shows within this curve.".to_owned(),
            None => "So far no size would spare the origin more than the smallest.".to_owned(),

            Some(bytes) if bytes <= *pool_bytes => {
                format!("The working set is {}, and fits. A larger pool would add little.", size(bytes))
            }
            Some(bytes) => {
                format!(
                    "The working set is {}. A pool of that size would give nearly all that a cache can.",
                    size(bytes)
                )
            }
        };
        if let Some(end) = self.cut_off_at_bytes {
            verdict += &format!(" Over {} has been used, and the curve says nothing past that.", size(end));
        }
        if self.sampled_lines < FEW_LINES {
            verdict += " The sample is still small, so this is rough.";
        }
        let opening = format!("{subject} has read {read}, with {hits} hits in a pool of {}.", size(*pool_bytes));
        let plot = page.table(
            &["SIZE", "HITS", "# CACHED  ~ READ AHEAD  . MISSED", "LATENCY", ""],
            self.points.iter().map(|point| self.row(point)),
        );
        [page.paragraph("", &opening), plot, page.paragraph("", &verdict)].join("\n")
    }
}

pub fn run(AdviseArgs { name, sizes, json, state_dir }: AdviseArgs) -> anyhow::Result<()> {
    let client = Client::new(state_dir.path);
    let pool = client.stats(name.clone())?.pool.policy;
    let subject = name.as_ref().map_or(format!("Pool {pool}"), VolumeName::to_string);
    let advice = Advice::new(subject, &client.curves()?, name.as_ref(), &sizes)?;
    print(&if json { serde_json::to_string_pretty(&advice)? + "\n" } else { advice.render(Page::of_stdout()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advice(sizes: &[u64]) -> Advice {
        let points = [(1, 0.2), (2, 0.5), (4, 0.89), (8, 0.9)].map(|(gib, hit_ratio)| CurvePoint {
            bytes: gib << 30,
            hit_ratio,
            reuse_ratio: hit_ratio - 0.1,
        });
        let pool =
            Curve { points: points.into(), hit_seconds: Some(1e-4), miss_seconds: Some(2e-3), ..Curve::default() };
        let curves = Curves { pool_bytes: 4 << 30, pool, ..Curves::default() };
        Advice::new("db".into(), &curves, None, &Sizes { sizes: sizes.into() }).unwrap()
    }

    #[test]
    fn any_size_has_a_hit_ratio_and_a_latency() {
        let found = advice(&[0, 3 << 29, u64::MAX])
            .points
            .into_iter()
            .map(|it| (percent(Some(it.hit_ratio)), latency(it.latency_seconds.unwrap())));
        assert_eq!(
            found.map(|(hits, wait)| format!("{hits} {wait}")).collect::<Vec<_>>(),
            ["0% 2.0ms", "35% 1.3ms", "90% 290us"]
        );
    }

    #[test]
    fn a_curve_that_is_cut_off_while_it_rises_names_no_working_set() {
        let points = (1..=6)
            .map(|gib| CurvePoint { bytes: gib << 30, hit_ratio: gib as f64 / 100.0, reuse_ratio: gib as f64 / 100.0 })
            .collect();
        let curves = Curves {
            pool_bytes: 1 << 29,
            pool: Curve { points, is_cut_off: true, ..Curve::default() },
            ..Curves::default()
        };
        let text =
            Advice::new("db".into(), &curves, None, &Sizes { sizes: vec![1 << 40] }).unwrap().render(Page::ENDLESS);
        assert!(text.contains("6%+") && text.contains("No working set shows"), "{text}");
    }

    #[test]
    fn the_plot_marks_the_working_set_within_80_columns() {
        let text = advice(&[]).render(Page { columns: 80, lines: 24 });
        assert!(text.lines().any(|line| line.starts_with("4Gi") && line.ends_with("now, working set")), "{text}");
        assert!(!text.contains('…') && text.lines().all(|line| line.len() <= 80), "{text}");
    }
}
