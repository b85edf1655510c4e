//! One node's disks, and starting the cache on them as an engine does.

use std::cell::{Cell, RefCell};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use larder_cache::{
    Config, Eviction, History, LogDisks, Mode, Outline, Pool, RecoveryError, RunId, Stack, TierConfig, TrackedClone,
    Volume, VolumeParts, WriteBackConfig,
};
use larder_io::testing::MemDisk;
use larder_io::{Backend, block_on_with};

use crate::disk::{Role, SECTOR, SimDisk, World};
use crate::oracle::{IMAGE, pattern};

pub const SECTORS: usize = 640;
pub const SIZE: u64 = (SECTORS * SECTOR) as u64;
pub const MODES: [Mode; 5] = [Mode::ReadOnly, Mode::WriteAround, Mode::WriteThrough, Mode::WriteBack, Mode::Exclude];
const KEY: u64 = 0x5eed;
const LOG_SIZE: usize = 24 << 20;

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn config(rng: &mut Rng, l1_mode: Mode, l2_mode: Mode) -> Config {
    let mut tier = |mode| {
        let (size, eviction) = (
            pick(rng, &[128 << 10, 1 << 20, 4 << 20]),
            pick(rng, &[Eviction::Adaptive, Eviction::Lru, Eviction::Lfu, Eviction::Size]),
        );
        TierConfig { size, mode, eviction, max_dirty: size / pick(rng, &[1, 2, 2]) }
    };
    let (l1, l2) = (tier(l1_mode), tier(l2_mode));
    let [idle_delay, max_age] =
        [[0, 3, 50, 5000], [40, 1000, 60_000, 60_000]].map(|millis| Duration::from_millis(pick(rng, &millis)));
    Config {
        line_size: pick(rng, &[16 << 10, 64 << 10]),
        l1,
        l2,
        promote_after_reads: rng.u8(1..=2),
        share_parents: true,
        parent_limit: l2.size,
        write_back: WriteBackConfig { idle_delay, max_age },
        read_ahead: pick(rng, &[0, 128 << 10]),
        low_watermark: pick(rng, &[60, 100]),
        ..Config::new(0, 0)
    }
}

pub struct Machine {
    pub world: Rc<World>,
    pub config: Config,
    pub origin: Rc<SimDisk>,
    map: Option<Rc<SimDisk>>,
    pub index: Rc<SimDisk>,
    pub data: Rc<SimDisk>,
    log: Rc<SimDisk>,
    ledger: Rc<SimDisk>,
    /// What only a power cut takes.
    ram: RefCell<Option<Rc<SimDisk>>>,
    memory: RefCell<Option<OwnedFd>>,
    outline: RefCell<Option<Rc<Outline>>>,
    runs: Cell<u64>,
}

impl Machine {
    pub fn new(world: &Rc<World>, config: Config, is_clone: bool) -> Self {
        let blank = |role, size| SimDisk::new(world, role, vec![0; size]);
        let (index_size, data_size) = config.l2_disk_sizes().unwrap();
        let machine = Self {
            world: world.clone(),
            config,
            origin: SimDisk::new(world, Role::Origin, pattern(0..SECTORS, IMAGE)),
            map: is_clone.then(|| blank(Role::Map, TrackedClone::map_size(SIZE) as usize)),
            index: blank(Role::Index, index_size as usize),
            data: blank(Role::Data, data_size as usize),
            log: blank(Role::Log, LOG_SIZE),
            ledger: blank(Role::Ledger, 4096),
            ram: RefCell::default(),
            memory: RefCell::default(),
            outline: RefCell::default(),
            runs: Cell::new(1),
        };
        block_on_with(Backend::Simulated, async {
            LogDisks::format(&*machine.ledger, KEY).await.unwrap();
            if let Some(map) = &machine.map {
                TrackedClone::create(machine.origin.clone(), "image", map.clone(), "map").await.unwrap();
            }
        });
        // The life begins from a known state, whichever syncs are lost later.
        let settle = |disk: &Rc<SimDisk>, role| SimDisk::new(world, role, disk.contents());
        Self {
            ledger: settle(&machine.ledger, Role::Ledger),
            map: machine.map.as_ref().map(|map| settle(map, Role::Map)),
            ..machine
        }
    }

    pub async fn open_pool(&self, config: Config) -> Arc<Pool> {
        let previous = self.runs.replace(self.runs.get() + 1);
        let memory = self.memory.borrow().as_ref().map(|fd| fd.try_clone().unwrap());
        let history = History { memory, previous: Some(RunId(previous)), current: RunId(previous + 1) };
        let pool = Pool::open(config, Some(&*self.index), history).await.unwrap();
        self.memory.replace(Some(pool.memory().try_clone_to_owned().unwrap()));
        pool
    }

    pub async fn open_volume(&self, pool: &Arc<Pool>, modes: [Mode; 2]) -> Result<Stack, RecoveryError> {
        let mut parts = VolumeParts {
            origin: self.origin.clone(),
            lineage: None,
            token: "volume",
            l2: Some(self.data.clone()),
            tuning: larder_cache::Tuning::of_modes(modes.map(Some)),
        };
        if let Some(map) = &self.map {
            let tracked = Rc::new(TrackedClone::open(self.origin.clone(), "image", map.clone(), "map", SIZE).await);
            parts.lineage = Some(tracked.clone());
            parts.origin = tracked;
        }
        let on_disk = modes[1] == Mode::WriteBack || LogDisks::may_be_dirty(&*self.ledger, KEY).await;
        let (in_ram, on_disk) = self.logs([modes[0] == Mode::WriteBack, on_disk]).await?;
        Stack::open(Volume::open(pool, parts).unwrap(), in_ram, on_disk).await
    }

    /// The logs that are `wanted`, and the one in RAM if it is there already.
    pub async fn logs(&self, wanted: [bool; 2]) -> Result<(Option<LogDisks>, Option<LogDisks>), RecoveryError> {
        if wanted[0] && self.ram.borrow().is_none() {
            let ram = SimDisk::new(&self.world, Role::Ram, vec![0; LOG_SIZE]);
            LogDisks::format(&*ram, KEY).await?;
            self.ram.replace(Some(ram));
        }
        let in_ram =
            self.ram.borrow().clone().map(|ram| LogDisks { log: ram.clone(), ledger: ram, key: KEY, outline: None });
        // A process that can't reach its keeper leaves the next one an outline that is out of date.
        let outline = (self.world.rng.borrow_mut().u8(..6) > 0)
            .then(|| self.outline.borrow_mut().get_or_insert_with(|| Rc::new(Outline::new().unwrap())).clone());
        Ok((
            in_ram,
            wanted[1].then(|| LogDisks { log: self.log.clone(), ledger: self.ledger.clone(), key: KEY, outline }),
        ))
    }

    /// The configuration, now and then with smaller tiers.
    pub fn some_config(&self) -> Config {
        let mut config = self.config;
        for tier in [&mut config.l1, &mut config.l2] {
            let quarters = pick(&mut self.world.rng.borrow_mut(), &[0, 1, 2, 4, 4, 4, 4, 4]);
            (tier.size, tier.max_dirty) = (tier.size / 4 * quarters, tier.max_dirty / 4 * quarters);
        }
        config
    }

    /// A new clone of the same image, if the volume is one.
    pub async fn sibling(&self, pool: &Arc<Pool>) -> Option<Volume> {
        self.map.as_ref()?;
        let (origin, map) =
            (Rc::new(MemDisk::from(pattern(0..SECTORS, IMAGE))), Rc::new(MemDisk::new(TrackedClone::map_size(SIZE))));
        let tracked = Rc::new(TrackedClone::create(origin, "image", map, "sibling").await.unwrap());
        let parts = VolumeParts {
            origin: tracked.clone(),
            lineage: Some(tracked),
            token: "sibling",
            l2: Some(self.data.clone()),
            tuning: Default::default(),
        };
        Volume::open(pool, parts).ok()
    }

    pub fn crash(&self, loses_power: bool) {
        let disks = [&self.origin, &self.index, &self.data, &self.log, &self.ledger].into_iter().chain(&self.map);
        disks.clone().chain(self.ram.borrow().as_ref()).for_each(|disk| disk.kill());
        if loses_power {
            disks.for_each(|disk| disk.cut_power());
            self.ram.take();
            self.memory.take();
            self.outline.take();
        }
    }
}
