//! Fills an L2 of 1 TiB over a disk that stores nothing, and measures its index: its memory, and the time to load it.
//!
//! usage: index_memory [GIB]

mod support;

use std::error::Error;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Instant;

use larder_cache::{Config, History, Pool, RunId, Tuning, Volume, VolumeParts};
use larder_io::{BLOCK, Buf, Disk, FileDisk, block_on};

use self::support::Blank;

const GOAL_MIB_PER_GIB: f64 = 1.5;

fn resident_mib() -> Result<f64, Box<dyn Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(kib.trim().trim_end_matches(" kB").parse::<f64>()? / 1024.0)
}

/// Writes a block in each of some lines, which gives them their whole records.
async fn write(pool: &std::sync::Arc<Pool>, lines: std::ops::Range<u64>) -> Result<(), Box<dyn Error>> {
    let (config, block) = (pool.config(), Buf::zeroed(BLOCK as usize));
    let (origin, l2) = (Rc::new(Blank::new(2 * config.l2.size)), Rc::new(Blank::new(config.l2.size)));
    let volume = Volume::open(
        pool,
        VolumeParts { origin, lineage: None, token: "all", l2: Some(l2), tuning: Tuning::default() },
    )?;
    for line in lines {
        volume.write(line * config.line_size, block.clone()).await?;
    }
    Ok(())
}

async fn measure(gib: u64) -> Result<bool, Box<dyn Error>> {
    let config = Config::new(0, gib << 30);
    let (file, lines) = (tempfile::tempfile_in("/var/tmp")?, config.l2.size / config.line_size);
    file.set_len(config.l2_disk_sizes()?.0)?;
    let (index, before) = (FileDisk::new(file)?, resident_mib()?);
    let pool = Pool::open(config, Some(&index), History { memory: None, previous: None, current: RunId(1) }).await?;
    // Evictions bring in what is remembered of lines that have gone.
    write(&pool, 0..lines + lines / 16).await?;
    let per_gib = (resident_mib()? - before) / gib as f64;
    let verdict = if per_gib > GOAL_MIB_PER_GIB { " MISSED" } else { "" };
    println!(
        "A full L2 of {gib} GiB\n  memory: {per_gib:.3} MiB for each GiB, goal at most {GOAL_MIB_PER_GIB}{verdict}"
    );
    pool.close(&index, &Blank::new(0)).await?;
    let mut memory = Some(pool.memory().try_clone_to_owned()?);
    drop(pool);
    for (source, run) in [("the memory of an engine that was killed", 2), ("the cache disk", 3)] {
        let (began, history) =
            (Instant::now(), History { memory: memory.take(), previous: Some(RunId(run - 1)), current: RunId(run) });
        let pool = Pool::open(config, Some(&index), history).await?;
        println!("  loaded from {source} in {:.1} s", began.elapsed().as_secs_f64());
        if pool.usage().l2.used_bytes != config.l2.size {
            return Err("the index did not come back full".into());
        }
        pool.close(&index, &Blank::new(0)).await?;
    }
    Ok(per_gib <= GOAL_MIB_PER_GIB)
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let gib = std::env::args().nth(1).map_or(Ok(1024), |gib| gib.parse())?;
    Ok(ExitCode::from(u8::from(!block_on(measure(gib))?)))
}
