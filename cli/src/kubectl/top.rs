//! `top`: rates from two looks at each engine.

use std::collections::HashMap;
use std::io::{IsTerminal, stdout};
use std::time::{Duration, Instant};

use clap::Args;
use futures_util::{StreamExt, stream};
use larder_control::{Latency, Stats, VolumeName, VolumeStats};
use larder_telemetry::STATS_PATH;
use serde::Serialize;

use super::cluster::{Cluster, name};
use super::engines::AT_ONCE;
use crate::text::{Page, latency, percent, size};

const CLEAR: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct TopArgs {
    /// Seconds between two looks
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    interval: u16,
    /// End after so many [default: 1, but in a terminal only at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Ask only this policy's engines
    #[arg(long, value_parser = name)]
    policy: Option<String>,
    /// Ask only this node's engines
    #[arg(long, value_parser = name)]
    node: Option<String>,
}

struct Seen {
    at: Instant,
    stats: VolumeStats,
}

#[derive(Default)]
struct Look {
    /// By node and volume.
    volumes: HashMap<(String, VolumeName), Seen>,
    problems: Vec<String>,
}

#[derive(Serialize)]
struct Frame {
    volumes: Vec<Rates>,
    /// Engines that did not answer, and volumes that are not being served.
    problems: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Rates {
    namespace: String,
    claim: String,
    volume: VolumeName,
    node: String,
    requests_per_second: f64,
    read_bytes_per_second: f64,
    written_bytes_per_second: f64,
    /// In both directions.
    origin_bytes_per_second: f64,
    hit_ratio: Option<f64>,
    /// The mean, of reads and writes.
    latency_seconds: Option<f64>,
    dirty_bytes: u64,
}

impl Look {
    /// Fails only if no engine answers.
    async fn take(cluster: &Cluster, args: &TopArgs) -> anyhow::Result<Self> {
        let (engines, mut look) =
            (cluster.engines(args.policy.as_deref(), args.node.as_deref()).await?, Self::default());
        let asked =
            stream::iter(&engines).map(async |engine| (engine, engine.get::<Stats>(STATS_PATH).await, Instant::now()));
        let answers: Vec<_> = asked.buffered(AT_ONCE).collect().await;
        let is_hopeless = answers.iter().all(|(_, answer, _)| answer.is_err());
        for (engine, answer, at) in answers {
            let volumes = match answer {
                Ok(stats) => stats.volumes,
                Err(error) if is_hopeless => return Err(error),
                Err(error) => {
                    look.problems.push(format!("{error:#}"));
                    continue;
                }
            };
            for stats in volumes {
                let claim = stats.tuning.claim.as_ref();
                match &stats.fault {
                    _ if !cluster.shows(claim.map(|claim| claim.namespace.as_str())) => {}
                    Some(fault) => look.problems.push(format!(
                        "{} is not being served: {fault}",
                        claim.map_or(stats.name.as_str(), |it| &it.name)
                    )),
                    None => drop(look.volumes.insert((engine.node.clone(), stats.name.clone()), Seen { at, stats })),
                }
            }
        }
        Ok(look)
    }

    /// The busiest volume is first.
    fn since(&self, last: &Self) -> Frame {
        let rates = |(key, now): (&(String, _), _)| Some(Rates::between(&key.0, last.volumes.get(key)?, now));
        let mut volumes: Vec<_> = self.volumes.iter().filter_map(rates).collect();
        let name = |it: &Rates| (it.namespace.clone(), it.claim.clone());
        volumes.sort_by(|a, b| {
            b.requests_per_second.total_cmp(&a.requests_per_second).then_with(|| name(a).cmp(&name(b)))
        });
        Frame { volumes, problems: self.problems.clone() }
    }
}

impl Rates {
    /// Counters that a restart has set back count as standing still.
    fn between(node: &str, old: &Seen, new: &Seen) -> Self {
        let grown = |of: &dyn Fn(&VolumeStats) -> f64| (of(&new.stats) - of(&old.stats)).max(0.0);
        let count = |of: fn(&larder_control::Traffic) -> u64| grown(&|it| of(&it.traffic) as f64);
        let timed =
            |of: fn(&Latency) -> f64| grown(&|it| it.latencies.as_ref().map_or(0.0, |it| of(&it.read) + of(&it.write)));
        let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let (seconds, hits) = ((new.at - old.at).as_secs_f64(), count(|it| it.l1_hit_bytes + it.l2_hit_bytes));
        let (claim, volume) = (new.stats.tuning.claim.as_ref(), new.stats.name.clone());
        Self {
            namespace: claim.map(|claim| claim.namespace.clone()).unwrap_or_default(),
            claim: claim.map_or(volume.to_string(), |claim| claim.name.clone()),
            volume,
            node: node.to_owned(),
            requests_per_second: count(|it| it.reads + it.writes) / seconds,
            read_bytes_per_second: count(|it| it.read_bytes) / seconds,
            written_bytes_per_second: count(|it| it.written_bytes) / seconds,
            origin_bytes_per_second: count(|it| it.origin_read_bytes + it.origin_written_bytes) / seconds,
            hit_ratio: ratio(hits, hits + count(|it| it.miss_bytes)),
            latency_seconds: ratio(timed(|it| it.total_seconds), timed(|it| it.count() as f64)),
            dirty_bytes: new.stats.backlog.dirty_bytes,
        }
    }

    fn row(&self) -> [String; 9] {
        let [read, written, origin] =
            [self.read_bytes_per_second, self.written_bytes_per_second, self.origin_bytes_per_second]
                .map(|rate| size(rate as u64));
        let (iops, wait) =
            (format!("{:.0}", self.requests_per_second), self.latency_seconds.map_or("-".to_owned(), latency));
        [
            self.namespace.clone(),
            self.claim.clone(),
            iops,
            read,
            written,
            percent(self.hit_ratio),
            origin,
            wait,
            size(self.dirty_bytes),
        ]
    }
}

impl Frame {
    fn render(&self, page: Page, with_namespace: bool) -> String {
        let heading = ["NAMESPACE", "CLAIM", "IOPS", "READ/s", "WRITE/s", "HITS", "ORIGIN/s", "LATENCY", "DIRTY"];
        let mut notes: String = self.problems.iter().take(page.lines / 8).map(|it| page.paragraph("! ", it)).collect();
        let (skipped, room) = (usize::from(!with_namespace), page.lines.saturating_sub(notes.lines().count() + 3));
        match self.volumes.len() {
            0 if !self.problems.is_empty() => {}
            0 if with_namespace => notes += "No volume is in use.\n",
            0 => notes += "No volume of this namespace is in use. -A shows all.\n",
            all if all > room => notes += &format!("{} quieter volumes are not shown.\n", all - room),
            _ => {}
        }
        page.table(&heading[skipped..], self.volumes.iter().take(room).map(|it| it.row()[skipped..].to_vec())) + &notes
    }
}

pub async fn run(cluster: &Cluster, args: TopArgs) -> anyhow::Result<()> {
    let is_live = stdout().is_terminal() && cluster.options.output.is_none();
    let mut last = Look::take(cluster, &args).await?;
    for number in 0..args.count.unwrap_or(if is_live { u64::MAX } else { 1 }) {
        tokio::time::sleep(Duration::from_secs(args.interval.into())).await;
        let look = match Look::take(cluster, &args).await {
            Err(error) if is_live => Look { problems: vec![format!("{error:#}")], ..Look::default() },
            look => look?,
        };
        let lead = if is_live { CLEAR } else { ["", "\n"][usize::from(number > 0)] };
        cluster.options.show(&look.since(&last), |frame, page| {
            lead.to_owned() + &frame.render(page, cluster.options.all_namespaces)
        })?;
        last = look;
    }
    Ok(())
}
