//! A pool with its disks, and ways to steer them.

use std::cell::{Cell, RefCell};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use larder_cache::{Config, History, Pool, RunId, Stack, TrackedClone, Tuning, Volume, VolumeParts};
use larder_io::testing::{Kind, MemDisk, Request, random_bytes, read_all};
use larder_io::{Buf, Disk, Event, Op, Result, spawn, yield_now};

pub const BLOCK: u64 = 4096;
pub const LINE: u64 = 64 << 10;
pub const MIB: u64 = 1 << 20;

/// It fetches nothing ahead, so that what the origin is asked for can be foreseen.
pub fn config(l1: u64, l2: u64) -> Config {
    Config { read_ahead: 0, ..Config::new(l1, l2) }
}

pub fn origin(seed: u64, size: u64) -> Rc<MemDisk> {
    Rc::new(random_bytes(seed, size as usize).into())
}

#[derive(Clone)]
pub struct Rig {
    pub config: Config,
    pub pool: Arc<Pool>,
    pub index: Rc<MemDisk>,
    pub data: Rc<MemDisk>,
    pub run: RunId,
}

/// How a run ends.
#[derive(Clone, Copy, Debug)]
pub enum End {
    /// The memory survives, and nothing is saved.
    Killed,
    /// The pool is closed, and the memory is lost.
    Stopped,
    /// Nothing is saved, and the memory is lost.
    PowerCut,
}

/// A clone's origin and its map.
pub struct Copy {
    pub name: String,
    pub origin: Rc<MemDisk>,
    pub map: Rc<MemDisk>,
}

impl Copy {
    pub async fn of(image: &MemDisk, name: &str) -> Self {
        let origin = Rc::new(MemDisk::from(image.contents()));
        let map = Rc::new(MemDisk::new(TrackedClone::map_size(image.size())));
        TrackedClone::create(origin.clone(), "unused", map.clone(), name).await.unwrap();
        Self { name: name.to_owned(), origin, map }
    }

    pub async fn tracked(&self, parent: &str) -> Rc<TrackedClone> {
        Rc::new(TrackedClone::open(self.origin.clone(), parent, self.map.clone(), &self.name, self.origin.size()).await)
    }

    pub fn fetched(&self) -> u64 {
        self.origin.counts().read_bytes
    }
}

impl Rig {
    pub async fn new(config: Config) -> Self {
        Self::open(config, Rc::default(), Rc::default(), None, None).await
    }

    pub async fn open(
        config: Config,
        index: Rc<MemDisk>,
        data: Rc<MemDisk>,
        memory: Option<OwnedFd>,
        previous: Option<RunId>,
    ) -> Self {
        let (index_size, data_size) = config.l2_disk_sizes().unwrap();
        index.tamper(|bytes| bytes.resize(index_size as usize, 0));
        data.tamper(|bytes| bytes.resize(data_size as usize, 0));
        let run = RunId(previous.map_or(1, |run| run.0 + 1));
        let pool = Pool::open(config, Some(&*index), History { memory, previous, current: run }).await.unwrap();
        Self { config, pool, index, data, run }
    }

    pub async fn restart(self, end: End) -> Self {
        let memory = matches!(end, End::Killed).then(|| self.pool.memory().try_clone_to_owned().unwrap());
        if let End::Stopped = end {
            self.pool.close(&*self.index, &*self.data).await.unwrap();
        }
        Self::open(self.config, self.index, self.data, memory, Some(self.run)).await
    }

    pub fn volume(&self, origin: &Rc<MemDisk>, token: &str) -> Rc<Volume> {
        let parts = VolumeParts {
            tuning: Default::default(),
            origin: origin.clone(),
            lineage: None,
            token,
            l2: Some(self.data.clone()),
        };
        Rc::new(Volume::open(&self.pool, parts).unwrap())
    }

    /// With no logs.
    pub async fn stack(&self, volume: Rc<Volume>, tuning: Tuning) -> Stack {
        let stack = Stack::open(Rc::into_inner(volume).unwrap(), None, None).await.unwrap();
        stack.tune(tuning, None);
        stack
    }

    /// Changes the pool under I/O, and lets it give up what it no longer has room for.
    pub async fn reconfigure(&self, config: Config) {
        let (index_size, data_size) = config.l2_disk_sizes().unwrap();
        self.index.tamper(|bytes| bytes.resize(bytes.len().max(index_size as usize), 0));
        self.data.tamper(|bytes| bytes.resize(bytes.len().max(data_size as usize), 0));
        self.pool.reconfigure(config, Some(&*self.index)).await.unwrap();
        self.tend().await;
    }

    pub async fn tend(&self) {
        self.pool.tend(Some(&*self.data)).await;
    }

    pub async fn clone_of(&self, parent: &str, copy: &Copy) -> Rc<Volume> {
        let tracked = copy.tracked(parent).await;
        let parts = VolumeParts {
            tuning: Default::default(),
            origin: tracked.clone(),
            lineage: Some(tracked),
            token: &copy.name,
            l2: Some(self.data.clone()),
        };
        Rc::new(Volume::open(&self.pool, parts).unwrap())
    }
}

/// Reads, and waits for what the read fills.
pub async fn read(volume: &Volume, offset: u64, len: u64) -> Vec<u8> {
    let data = volume.read(offset, len as usize).await.unwrap();
    volume.settle().await;
    data.to_vec()
}

pub async fn write(volume: &Volume, offset: u64, len: u64, byte: u8) {
    volume.write(offset, filled(len, byte)).await.unwrap();
}

pub fn filled(len: u64, byte: u8) -> Buf {
    Buf::copy_from(&vec![byte; len as usize])
}

/// Reads a whole volume, checks it against its origin, and returns how many bytes that fetched.
pub async fn sweep(volume: &Volume, origin: &MemDisk) -> u64 {
    let before = origin.counts().read_bytes;
    assert!(read_all(volume).await == origin.contents(), "the volume differs from its origin");
    volume.settle().await;
    origin.counts().read_bytes - before
}

/// Lets every task run until it waits for something.
pub async fn quiesce() {
    for _ in 0..32 {
        yield_now().await;
    }
}

/// The result of a task, once it has one.
pub type Pending<T> = Rc<RefCell<Option<T>>>;

pub async fn start<T: 'static>(work: impl Future<Output = T> + 'static) -> Pending<T> {
    let pending = Pending::default();
    let result = pending.clone();
    spawn(async move { drop(result.replace(Some(work.await))) });
    quiesce().await;
    pending
}

pub async fn start_read(volume: &Rc<Volume>, offset: u64, len: u64) -> Pending<Result<Vec<u8>>> {
    let volume = volume.clone();
    start(async move { volume.read(offset, len as usize).await.map(|data| data.to_vec()) }).await
}

pub async fn start_write(volume: &Rc<Volume>, offset: u64, len: u64, byte: u8) -> Pending<Result<()>> {
    let volume = volume.clone();
    start(async move { volume.write(offset, filled(len, byte)).await }).await
}

/// Holds requests of one kind until it is opened.
#[derive(Default)]
pub struct Gate {
    outcome: Cell<Option<Result<()>>>,
    opened: Event,
    pub held: Cell<usize>,
}

impl Gate {
    pub fn hook(self: &Rc<Self>, kind: Kind) -> impl Fn(Request) -> Op<'static, Result<()>> + use<> {
        let gate = self.clone();
        move |request| {
            let gate = gate.clone();
            Op::new(async move {
                if request.kind != kind || gate.outcome.get().is_some() {
                    return Ok(());
                }
                gate.held.update(|held| held + 1);
                gate.opened.wait_until(|| gate.outcome.get().is_some()).await;
                gate.outcome.get().unwrap()
            })
        }
    }

    /// Holds requests before they take effect.
    pub fn before(disk: &MemDisk, kind: Kind) -> Rc<Self> {
        let gate = Rc::<Self>::default();
        disk.intercept(gate.hook(kind));
        gate
    }

    /// Holds the replies to requests that have taken effect.
    pub fn after(disk: &MemDisk, kind: Kind) -> Rc<Self> {
        let gate = Rc::<Self>::default();
        disk.intercept_reply(gate.hook(kind));
        gate
    }

    /// Ends the requests that are held with `outcome`, and lets later ones pass.
    pub async fn open(&self, outcome: Result<()>) {
        self.outcome.set(Some(outcome));
        self.opened.notify();
        quiesce().await;
    }
}

/// Makes a disk's requests take effect, and return, in a seeded random order. One in `fail_one_in` fails.
pub fn shuffle(disk: &MemDisk, seed: u64, fail_one_in: Option<u32>) {
    let hook = |seed| {
        let rng = RefCell::new(fastrand::Rng::with_seed(seed));
        move |_| {
            let mut rng = rng.borrow_mut();
            let turns = if rng.u8(..16) == 0 { rng.u8(..40) } else { rng.u8(..3) };
            let fails = fail_one_in.is_some_and(|odds| rng.u32(..odds) == 0);
            Op::new(async move {
                for _ in 0..turns {
                    yield_now().await;
                }
                if fails { Err(larder_io::Error::TimedOut) } else { Ok(()) }
            })
        }
    };
    disk.intercept(hook(seed));
    disk.intercept_reply(hook(!seed));
}

pub fn steady(disk: &MemDisk) {
    disk.intercept(|_| Op::new(async { Ok(()) }));
    disk.intercept_reply(|_| Op::new(async { Ok(()) }));
}
