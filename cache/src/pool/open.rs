//! Starting a pool from what the last run left.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use larder_io::{BLOCK, Disk};
use rustix::rand::{GetRandomFlags, getrandom};

use super::header::{Header, RunId, VERSION};
use super::owners::{Census, Owners};
use super::space::Space;
use super::{Padded, Pool, saved};
use crate::back::Quota;
use crate::curve::{POOL_LINES, Sampler};
use crate::geometry::{Geometry, Level, SHARDS, Tiers};
use crate::qos::Limiter;
use crate::shard::{Shard, Tier, TierSetup};
use crate::sync::Mutex;
use crate::sync::atomic::AtomicU64;
use crate::table::{Change, Layout, Table};
use crate::{Config, ConfigError};

/// L1's own records and index are free up to this size. Past it they come out of `l1.size`.
const FREE_L1_OVERHEAD: u64 = 8 << 20;
/// What the process keeps for each line beside its record: its index, its order of eviction, and its activity.
const PRIVATE_BYTES_PER_LINE: u64 = 6 + 15 + 2;

/// What a run inherits.
pub struct History {
    /// The [`Pool::memory`] of an earlier process, which must have ended.
    pub memory: Option<OwnedFd>,
    /// The last run that could have written to these volumes, with or without this L2. Private lines that any other
    /// left are dropped.
    pub previous: Option<RunId>,
    /// The caller stores this durably before any volume takes a write, and gives it as `previous` next time. Storing it
    /// only once the pool is open keeps the lines warm if the process is killed as it starts.
    pub current: RunId,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot map memory for the cache ({0}); make l1.size or l2.size smaller")]
    Memory(#[from] io::Error),
    #[error("the cache disk failed: {0}")]
    Disk(#[from] larder_io::Error),
    #[error("the cache has format {0}, and this release knows {VERSION}; upgrade Larder or choose another l2.path")]
    NewerFormat(u32),
}

impl Config {
    pub(super) fn layout(&self) -> Result<Layout, ConfigError> {
        self.validate()?;
        let mut layout = Layout {
            geometry: Geometry::new(self.line_size),
            lines: Tiers([self.l1, self.l2].map(|tier| (tier.size / self.line_size) as usize)),
        };
        let cost = self.line_size + 4 * layout.record_words() as u64 + PRIVATE_BYTES_PER_LINE;
        layout.lines[Level::L1] = layout.lines[Level::L1].min(((self.l1.size + FREE_L1_OVERHEAD) / cost) as usize);
        Ok(layout)
    }

    /// The sizes that L2's index disk and data disk must have.
    pub fn l2_disk_sizes(&self) -> Result<(u64, u64), ConfigError> {
        let layout = self.layout()?;
        Ok((saved::index_size(layout), layout.lines[Level::L2] as u64 * self.line_size))
    }
}

fn new_secret() -> io::Result<u64> {
    let mut bytes = [0; 8];
    getrandom(&mut bytes, GetRandomFlags::empty())?;
    Ok(u64::from_ne_bytes(bytes))
}

/// Refuses an L2 that a newer release wrote, given the start of its index. Nothing may then change its disks.
pub fn check_format(index_start: &[u8]) -> Result<(), OpenError> {
    match Header::decode(index_start) {
        Some(header) if header.version > VERSION => Err(OpenError::NewerFormat(header.version)),
        _ => Ok(()),
    }
}

/// The header of an index whose records this layout can use.
async fn usable_header(index: &dyn Disk, layout: Layout) -> Result<Option<Header>, OpenError> {
    let block = index.read(0, BLOCK as usize).await?;
    check_format(&block)?;
    Ok(Header::decode(&block).filter(|header| u64::from(header.line_size) == layout.geometry.line_size()))
}

/// The freshest table that there is, and its header.
async fn recover(
    layout: Layout,
    index: Option<&dyn Disk>,
    memory: Option<OwnedFd>,
) -> Result<(Table, Header), OpenError> {
    let on_disk = match index {
        Some(index) => usable_header(index, layout).await?,
        None => None,
    };
    if let Some(mut table) = memory.and_then(|fd| Table::adopt(fd, layout).ok())
        && let Some(header) = Header::of(&table).filter(|header| header.suits(layout))
        && (index.is_none() || on_disk.is_some_and(|on_disk| on_disk.secret == header.secret))
    {
        table.cut_to(usize::MAX)?;
        (0..layout.chunks()).for_each(|chunk| table.note_change(chunk, Change::Lasting));
        return Ok((table, header));
    }
    let mut table = Table::create(layout)?;
    match (index, on_disk) {
        (Some(index), Some(header)) => {
            saved::load(index, &table).await?;
            table.cut_to(header.l2_lines())?;
            return Ok((table, header));
        }
        (Some(index), None) => saved::format(index, layout).await?,
        (None, _) => {}
    }
    Ok((table, Header::new(layout, new_secret()?, None)))
}

impl Pool {
    /// Opens a pool. Without an `index` disk it has no L2.
    pub async fn open(mut config: Config, index: Option<&dyn Disk>, history: History) -> Result<Arc<Self>, OpenError> {
        if index.is_none() {
            config.l2.size = 0;
        }
        let layout = config.layout()?;
        let (table, found) = recover(layout, index, history.memory).await?;
        if let Some(index) = index {
            saved::write_header(index, Header::new(layout, found.secret, None)).await?;
        }

        let private_is_current = found.is_current(history.previous);
        let owners =
            Owners::load(&table, |name| if name.is_parent { config.share_parents } else { private_is_current });
        let (table, census) = (Arc::new(table), Arc::new(Census::new()));
        let space = Tiers::from_fn(|level| Space { size: layout.lines[level], logs: 0, withheld: 0, config });
        let load = |shard, level| {
            let (limits, kind) = (space[level].limits(level, shard), config.kind(level));
            Tier::load(TierSetup { table: &table, census: &census, level, shard, limits, kind }, |key| {
                owners.knows(key.owner())
            })
        };
        let shards = (0..SHARDS)
            .map(|shard| Padded(Mutex::new(Shard::new(table.clone(), Tiers::from_fn(|level| load(shard, level))))))
            .collect();
        // Only now, with stale lines gone, does the table become this run's.
        Header::new(layout, found.secret, Some(history.current)).after(history.previous).put_in(&table);

        let pool = Self {
            config: Mutex::new(config),
            table,
            shards,
            owners: Mutex::new(owners),
            census,
            secret: found.secret,
            run: history.current,
            checksum_errors: AtomicU64::new(0),
            health: Default::default(),
            quotas: Tiers::from_fn(Quota::new),
            space: Tiers(space.0.map(Mutex::new)),
            parent_limiter: Mutex::new(Limiter::new(config.parent_qos)),
            sampler: Sampler::new(POOL_LINES).into(),
            unpinnings: 0.into(),
            opened: larder_io::now(),
            last_demand: 0.into(),
        };
        pool.keep_books();
        Ok(Arc::new(pool))
    }
}
