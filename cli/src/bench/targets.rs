//! The disks that are compared.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use larder_cache::{Config, History, LogDisks, Mode, Pool, RunId, Stack, Tuning, Volume, VolumeParts};
use larder_io::{BLOCK, Buf, Disk, FileDisk, MAX_TRANSFER};

use super::load::{Turn, Work};
use super::origin::{SlowOrigin, Speed};
use crate::text::size;

const VOLUME_SIZE: u64 = 128 << 20;
/// With room to spare, so that nothing is evicted.
const TIER_SIZE: u64 = 2 * VOLUME_SIZE;
/// The plain file, and the volume in the L2 of three pools, and a log.
const SPACE_NEEDED: u64 = 1 << 30;
const FILL_DEPTH: usize = 16;
const MAX_FILL_PASSES: usize = 20;
const TMPFS_MAGIC: u64 = 0x0102_1994;

#[derive(Clone, Copy)]
pub enum Kind {
    NoCache,
    CacheDisk,
    L2,
    L1,
    WriteThrough,
    WriteBack,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::NoCache => "no cache",
            Self::CacheDisk => "the cache disk itself",
            Self::L2 => "hits in L2",
            Self::L1 => "hits in L1",
            Self::WriteThrough => "write-through",
            Self::WriteBack => "write-back, in a burst",
        }
    }
}

/// What the caches are made of.
struct Parts {
    dir: PathBuf,
    origin: Rc<SlowOrigin>,
}

pub struct Targets {
    parts: Parts,
    speed: Speed,
    cache_disk: Rc<FileDisk>,
    l2: Stack,
    l1: Stack,
    write_through: Stack,
    /// Why the figures are not the disk's, if they are not.
    pub warning: Option<&'static str>,
}

impl Targets {
    pub async fn prepare(dir: &Path, speed: Speed) -> anyhow::Result<Self> {
        let filesystem = rustix::fs::statfs(dir).context("give a folder on the cache disk")?;
        let free = filesystem.f_bavail.saturating_mul(filesystem.f_bsize.try_into().unwrap_or(0));
        ensure!(free >= SPACE_NEEDED, "it has {} free; make room for {}", size(free), size(SPACE_NEEDED));

        // Random, in case the disk compresses.
        let data = Buf::copy_from(&std::iter::repeat_with(|| fastrand::u8(..)).take(MAX_TRANSFER).collect::<Vec<_>>());
        let parts = Parts { dir: dir.into(), origin: Rc::new(SlowOrigin::new(VOLUME_SIZE, data)) };
        let cache_disk = parts.scratch(VOLUME_SIZE)?;
        for_all(|offset| cache_disk.write(offset, parts.origin.data.clone())).await?;
        cache_disk.flush().await?;

        let warning = if filesystem.f_type.try_into() == Ok(TMPFS_MAGIC) {
            Some("the folder is in RAM; give --dir a folder on the cache disk")
        } else {
            (!cache_disk.is_direct()).then_some("the filesystem has no direct I/O, so this measures the page cache")
        };
        Ok(Self {
            l2: parts.warm(Config::new(0, TIER_SIZE)).await?,
            l1: parts.warm(Config { promote_after_reads: 1, ..Config::new(TIER_SIZE, 0) }).await?,
            write_through: parts.cache(Config::new(0, TIER_SIZE), Mode::WriteThrough).await?,
            parts,
            speed,
            cache_disk,
            warning,
        })
    }

    pub async fn turn(&self, kind: Kind, work: Work, length: Duration) -> anyhow::Result<Turn> {
        self.parts.origin.begin_turn(self.speed);
        let data = &self.parts.origin.data;
        let burst;
        let stack = match kind {
            Kind::NoCache => return Ok(work.run(&*self.parts.origin, data, length).await?),
            Kind::CacheDisk => return Ok(work.run(&*self.cache_disk, data, length).await?),
            Kind::L2 => &self.l2,
            Kind::L1 => &self.l1,
            Kind::WriteThrough => &self.write_through,
            // A burst starts from a clean cache.
            Kind::WriteBack => {
                burst = self.parts.cache(Config::new(0, TIER_SIZE), Mode::WriteBack).await?;
                &burst
            }
        };
        let missed = stack.traffic().miss_bytes;
        let turn = work.run(&*stack.disk(), data, length).await;
        if matches!(kind, Kind::WriteBack) {
            stack.stop().await;
        }
        stack.clean().settle().await;
        ensure!(stack.traffic().miss_bytes == missed, "the cache lost data that it had; check the disk for errors");
        Ok(turn?)
    }
}

impl Parts {
    fn scratch(&self, size: u64) -> anyhow::Result<Rc<FileDisk>> {
        let file =
            tempfile::tempfile_in(&self.dir).context("cannot make a file; give a folder that you may write to")?;
        file.set_len(size)?;
        Ok(Rc::new(FileDisk::new(file)?))
    }

    async fn cache(&self, config: Config, l2_mode: Mode) -> anyhow::Result<Stack> {
        let (index_size, data_size) = config.l2_disk_sizes()?;
        let disks = if data_size > 0 { Some((self.scratch(index_size)?, self.scratch(data_size)?)) } else { None };
        let history = History { memory: None, previous: None, current: RunId(1) };
        let pool = Pool::open(config, disks.as_ref().map(|(index, _)| &**index as &dyn Disk), history).await?;
        let parts = VolumeParts {
            origin: self.origin.clone(),
            lineage: None,
            token: "bench",
            l2: disks.map(|(_, data)| data as Rc<dyn Disk>),
            tuning: Tuning::of_modes([None, Some(l2_mode)]),
        };
        let log = if l2_mode == Mode::WriteBack { Some(self.log(&pool).await?) } else { None };
        Ok(Stack::open(Volume::open(&pool, parts)?, None, log).await?)
    }

    async fn log(&self, pool: &Arc<Pool>) -> anyhow::Result<LogDisks> {
        let (ledger, key) = (self.scratch(BLOCK)?, fastrand::u64(..));
        LogDisks::format(&*ledger, key).await?;
        Ok(LogDisks { log: self.scratch(pool.log_size())?, ledger, key, outline: None })
    }

    /// A cache that holds all of the volume.
    async fn warm(&self, config: Config) -> anyhow::Result<Stack> {
        let stack = self.cache(config, Mode::WriteThrough).await?;
        let disk = &stack.disk();
        // A busy cache disk makes a pass leave some out.
        for _ in 0..MAX_FILL_PASSES {
            let fetched = stack.traffic().origin_read_bytes;
            for_all(|offset| async move { disk.read(offset, MAX_TRANSFER).await.map(drop) }).await?;
            stack.clean().settle().await;
            if stack.traffic().origin_read_bytes == fetched {
                return Ok(stack);
            }
        }
        bail!("the cache does not keep what it reads; check the disk for errors")
    }
}

/// Makes a request for each MiB of the volume.
async fn for_all<F: Future<Output = larder_io::Result<()>>>(request: impl Fn(u64) -> F) -> larder_io::Result<()> {
    stream::iter((0..VOLUME_SIZE).step_by(MAX_TRANSFER)).map(request).buffer_unordered(FILL_DEPTH).try_collect().await
}
