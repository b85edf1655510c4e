//! Replays block traces through the cache, and compares its misses with those of an ideal LRU cache of the same size.
//!
//! usage: replay FOLDER
//!
//! Each `*.csv.gz` there has lines of `op,offset,length`, in bytes. A read counts once for each line that it touches,
//! and misses if it has to wait for the origin for any of that. The ideal cache has all of a line once it has any.

mod support;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::error::Error;
use std::ops::Range;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::rc::Rc;

use larder_cache::{Config, Curve, History, Pool, RunId, Traffic, Tuning, Volume, VolumeParts};
use larder_io::{Backend, Buf, Disk, MAX_TRANSFER, SECTOR, block_on_with};

use self::support::Blank;

const LINE: u64 = 64 << 10;
/// Adaptive's misses over LRU's: the most on average, and the most anywhere.
const GOALS: [f64; 2] = [0.95, 1.03];

struct Request {
    is_read: bool,
    bytes: Range<u64>,
}

impl Request {
    fn lines(&self) -> Range<u64> {
        self.bytes.start / LINE..self.bytes.end.div_ceil(LINE)
    }
}

fn load(file: &Path) -> Result<Vec<Request>, Box<dyn Error>> {
    let text = String::from_utf8(Command::new("gzip").arg("-dc").arg("--").arg(file).output()?.stdout)?;
    let parse = |line: &str| {
        let [op, offset, len] = line.split(',').collect::<Vec<_>>()[..] else { return None };
        let (offset, len): (u64, u64) = (offset.parse().ok()?, len.trim().parse().ok()?);
        let bytes = offset - offset % SECTOR..offset.checked_add(len)?.checked_next_multiple_of(SECTOR)?;
        (len > 0).then(|| Request { is_read: op.starts_with(['r', 'R']), bytes })
    };
    let requests: Vec<_> = text.lines().filter_map(parse).collect();
    if requests.iter().any(|request| request.is_read) {
        Ok(requests)
    } else {
        Err(format!("{} has no reads", file.display()).into())
    }
}

/// A working set of `lines` that moves by `step` lines at a time, read at random in whole lines.
fn moving_set(lines: u64, step: u64) -> Vec<Request> {
    let mut rng = fastrand::Rng::with_seed(1);
    let read = |line: u64| Request { is_read: true, bytes: line * LINE..(line + 1) * LINE };
    (0..200_000).map(|time| read(time / 10 / step * step + rng.u64(..lines))).collect()
}

/// 4 KiB reads of which hardly two are near each other.
fn scattered(blocks: u64, count: usize) -> Vec<Request> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..count)
        .map(|_| rng.u64(..blocks) << 12)
        .map(|offset| Request { is_read: true, bytes: offset..offset + 4096 })
        .collect()
}

fn lru_misses(requests: &[Request], lines: usize) -> u64 {
    let (mut last_use, mut by_time, mut misses) = (HashMap::new(), BTreeMap::new(), 0);
    for (time, (line, is_read)) in requests.iter().flat_map(|it| it.lines().map(|line| (line, it.is_read))).enumerate()
    {
        match last_use.insert(line, time) {
            Some(last) => drop(by_time.remove(&last)),
            None => misses += u64::from(is_read),
        }
        by_time.insert(time, line);
        if by_time.len() > lines {
            by_time.pop_first().map(|(_, line)| last_use.remove(&line));
        }
    }
    misses
}

struct Outcome {
    misses: u64,
    traffic: Traffic,
    /// The volume's and the pool's.
    curves: [Curve; 2],
}

async fn replay(requests: &[Request], config: Config) -> Result<Outcome, Box<dyn Error>> {
    let (index, data) = config.l2_disk_sizes()?;
    let history = History { memory: None, previous: None, current: RunId(1) };
    let pool = Pool::open(config, Some(&Blank::new(index)), history).await?;
    let origin = Rc::new(Blank::new(requests.iter().map(|it| it.lines().end * LINE).max().unwrap_or(0)));
    let parts = VolumeParts {
        origin: origin.clone(),
        lineage: None,
        token: "trace",
        l2: Some(Rc::new(Blank::new(data))),
        tuning: Tuning::default(),
    };
    let (volume, zeroes, mut misses) = (Volume::open(&pool, parts)?, Buf::zeroed(MAX_TRANSFER), 0);
    for (number, request) in requests.iter().enumerate() {
        origin.reads.replace(Some(Vec::new()));
        for offset in request.bytes.clone().step_by(MAX_TRANSFER) {
            let len = MAX_TRANSFER.min((request.bytes.end - offset) as usize);
            if request.is_read {
                volume.read(offset, len).await?;
            } else {
                volume.write(offset, zeroes.slice(..len)).await?;
            }
        }
        let fetched = origin.reads.take().unwrap_or_default();
        let needed = fetched.iter().map(|it| it.start.max(request.bytes.start)..it.end.min(request.bytes.end));
        let lines = needed.filter(|it| !it.is_empty()).flat_map(|it| it.start / LINE..it.end.div_ceil(LINE));
        misses += lines.collect::<HashSet<_>>().len() as u64;
        volume.settle().await;
        if number % 256 == 0 {
            pool.tend(None).await;
        }
    }
    Ok(Outcome { misses, traffic: volume.traffic(), curves: [volume.curve(), pool.curve()] })
}

/// One that holds this percentage of all that `requests` touch.
fn pool_for(requests: &[Request], percent: usize) -> Config {
    let lines = requests.iter().flat_map(Request::lines).collect::<HashSet<_>>().len() * percent / 100;
    Config { low_watermark: 95, ..Config::new(0, lines as u64 * LINE) }
}

/// A row for each size, of what it measures and what the curves of the smallest said. Also their worst error.
fn advice(name: &str, requests: &[Request]) -> Result<(String, f64), Box<dyn Error>> {
    let (mut rows, mut worst, mut first) = (String::new(), 0.0_f64, None);
    for percent in [10, 30, 60] {
        let config = pool_for(requests, percent);
        let Outcome { traffic, curves, .. } = block_on_with(Backend::Simulated, replay(requests, config))?;
        let measured = 100.0 * traffic.l2_hit_bytes as f64 / (traffic.l2_hit_bytes + traffic.miss_bytes) as f64;
        let size = config.l2.size;
        let at_this_size = |curve: &Curve| {
            let between = curve.points.array_windows().find(|[_, after]| after.bytes >= size);
            100.0
                * between.map_or(0.0, |[a, b]| {
                    let share = size.saturating_sub(a.bytes) as f64 / (b.bytes - a.bytes) as f64;
                    a.hit_ratio + share * (b.hit_ratio - a.hit_ratio)
                })
        };
        let [volume, pool] = first.get_or_insert(curves).each_ref().map(at_this_size);
        worst = worst.max((volume - measured).abs()).max((pool - measured).abs());
        rows += &format!("  {name:<17}{percent:>3}% {measured:>9.1} {volume:>7.1} {pool:>6.1}\n");
    }
    Ok((rows, worst))
}

/// Prints a row, and returns Adaptive's misses over LRU's, and its bytes from the origin over those with no cache.
fn row(name: &str, requests: &[Request], percent: usize) -> Result<(f64, f64), Box<dyn Error>> {
    let config = pool_for(requests, percent);
    let lines = (config.l2.size / LINE) as usize;
    let reads = || requests.iter().filter(|request| request.is_read);
    let touched = reads().map(|it| it.lines().count()).sum::<usize>() as f64 / 100.0;
    let asked = reads().map(|it| it.bytes.end - it.bytes.start).sum::<u64>() as f64;

    let run = |config| {
        block_on_with(Backend::Simulated, replay(requests, config))
            .map(|it| (it.misses as f64 / touched, it.traffic.origin_read_bytes as f64 / asked))
    };
    let (lru, (misses, bytes), (plain, plain_bytes)) =
        (lru_misses(requests, lines) as f64 / touched, run(config)?, run(Config { read_ahead: 0, ..config })?);
    println!(
        "  {name:<17}{percent:>3}% {lru:>6.1} {misses:>9.1} {:>6.2} {bytes:>6.2} {plain:>13.1} {plain_bytes:>6.2}",
        misses / lru
    );
    Ok((misses / lru, bytes))
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let folder = std::env::args_os().nth(1).ok_or("usage: replay FOLDER")?;
    let mut files: Vec<_> =
        std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<_>>()?;
    files.retain(|file| file.to_string_lossy().ends_with(".csv.gz"));
    files.sort();
    println!("Read misses in percent, and bytes from the origin over those with no cache");
    println!("  trace           cache    LRU  Adaptive  ratio  bytes  not ahead: %  bytes");
    let (mut ratios, mut advised) = (Vec::new(), Vec::new());
    for file in files {
        let (name, requests) = (file.file_prefix().unwrap_or_default().to_string_lossy(), load(&file)?);
        advised.push(advice(&name, &requests)?);
        for percent in [10, 30] {
            ratios.push(row(&name, &requests, percent)?.0);
        }
    }
    if ratios.is_empty() {
        return Err("the folder has no *.csv.gz".into());
    }
    let mut moving = 0.0_f64;
    for (name, lines, step) in [("(a set, creeping)", 1000, 1), ("(a set, jumping)", 1000, 1000)] {
        moving = moving.max(row(name, &moving_set(lines, step), 10)?.0);
    }
    // It takes most of the cache, where the low watermark alone costs a few percent. It has no goal.
    row("(a tight set)", &moving_set(1800, 1), 10)?;
    let scattered = row("(scattered reads)", &scattered(1 << 20, 50_000), 30)?
        .1
        .max(row("(a few of them)", &scattered(1 << 16, 2000), 100)?.1);
    println!("Hits in percent of the bytes read, and what `advise` said of that size from a pool of 10%");
    println!("  trace           cache   measured  volume   pool");
    advised.iter().for_each(|(rows, _)| print!("{rows}"));
    let mean = ratios.iter().sum::<f64>() / ratios.len() as f64;
    let verdicts = [
        ("the traces' mean ratio", mean, GOALS[0]),
        ("the worst ratio", ratios.into_iter().fold(moving, f64::max), GOALS[1]),
        ("the bytes of scattered reads", scattered, 1.2),
        ("the worst error of the advice, in points", advised.iter().map(|it| it.1).fold(0.0, f64::max), 5.0),
    ];
    for (what, found, goal) in verdicts {
        println!("  {what}: {found:.2}, goal at most {goal}{}", if found > goal { " MISSED" } else { "" });
    }
    Ok(ExitCode::from(u8::from(verdicts.iter().any(|(_, found, goal)| found > goal))))
}
