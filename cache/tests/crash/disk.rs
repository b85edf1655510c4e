//! A disk with a volatile cache, which drops, reorders and tears what has not been synced.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use larder_io::{Buf, Disk, Erase, Error, Event, Op, Result, check_range, sleep};

pub const SECTOR: usize = 512;
type Sector = [u8; SECTOR];
const ZEROES: Sector = [0; SECTOR];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Origin,
    Map,
    Index,
    Data,
    Log,
    Ledger,
    Ram,
}

/// What all the disks of a machine share.
pub struct World {
    pub rng: RefCell<Rng>,
    /// How many more things may happen to disks before the crash.
    pub fuse: Cell<u64>,
    /// The crash comes sooner if so many more syncs of the disk in this role begin.
    pub aim: Cell<Option<(Role, u32)>>,
    pub crashed: Event,
    /// Disks in these roles fail one change in so many.
    pub failing: RefCell<Vec<(Role, u32)>>,
    /// Whether a sync of the log has failed or hung.
    pub failed_a_sync: Cell<bool>,
    /// The syncs of the disk in this role do nothing.
    pub deaf: Option<Role>,
}

impl World {
    /// Lets time pass. It does not return once the machine has crashed.
    async fn step(&self, role: Role) {
        let usual = match role {
            Role::Origin => 1000,
            Role::Ram => 1,
            _ => 60,
        };
        let longest = if self.rng.borrow_mut().u8(..20) == 0 { 30 * usual } else { usual };
        let micros = self.rng.borrow_mut().u64(..=longest);
        sleep(Duration::from_micros(micros)).await;
        if self.fuse.replace(self.fuse.get().saturating_sub(1)) == 0 {
            self.crashed.notify();
            std::future::pending::<()>().await;
        }
    }

    fn note_sync(&self, role: Role) {
        match self.aim.get() {
            Some((target, 0)) if target == role => self.fuse.set(0),
            Some((target, more)) if target == role => self.aim.set(Some((role, more - 1))),
            _ => {}
        }
    }

    /// A cache disk that is failing may hang instead, for longer than anybody waits, and then do as it was asked.
    async fn fails(&self, role: Role) -> bool {
        let is_faulty = self.is_faulty(role);
        let hangs = is_faulty && matches!(role, Role::Log | Role::Data) && self.rng.borrow_mut().u8(..6) == 0;
        if hangs {
            self.failed_a_sync.update(|failed| failed || role == Role::Log);
            sleep(Duration::from_secs(45)).await;
        }
        is_faulty && !hangs
    }

    fn is_faulty(&self, role: Role) -> bool {
        self.failing.borrow().iter().any(|&(failing, odds)| failing == role && self.rng.borrow_mut().u32(..odds) == 0)
    }
}

#[derive(Default)]
struct Media {
    /// What a read returns.
    bytes: Vec<u8>,
    /// For each sector that a power cut could change: what it may then hold, oldest first, by number of the write.
    unsynced: BTreeMap<usize, Vec<(u64, Sector)>>,
    /// Writes that have not returned, with the data of those that have not taken effect either.
    in_flight: BTreeMap<u64, Option<(usize, Vec<u8>)>>,
    writes: u64,
    /// A sync failed after this write, so no later one makes it or those before it durable.
    forsaken: u64,
}

impl Media {
    fn put(&mut self, write: u64, sector: usize, data: &[u8]) {
        let place: &mut Sector = (&mut self.bytes[sector * SECTOR..][..SECTOR]).try_into().unwrap();
        if place != data || self.unsynced.contains_key(&sector) {
            let versions = self.unsynced.entry(sector).or_insert_with(|| vec![(0, *place)]);
            place.copy_from_slice(data);
            versions.push((write, *place));
        }
    }
}

type Watcher = Box<dyn Fn(usize, &[u8])>;

pub struct SimDisk {
    world: Rc<World>,
    role: Role,
    media: RefCell<Media>,
    /// Sees each sector that is written, as it takes effect.
    pub watcher: RefCell<Option<Watcher>>,
}

impl SimDisk {
    pub fn new(world: &Rc<World>, role: Role, bytes: Vec<u8>) -> Rc<Self> {
        Rc::new(Self {
            world: world.clone(),
            role,
            media: RefCell::new(Media { bytes, ..Media::default() }),
            watcher: RefCell::default(),
        })
    }

    pub fn contents(&self) -> Vec<u8> {
        self.media.borrow().bytes.clone()
    }

    fn put(&self, write: u64, sector: usize, data: &[u8]) {
        self.watcher.borrow().iter().for_each(|watch| watch(sector, data));
        self.media.borrow_mut().put(write, sector, data);
    }

    /// The process died. Any part of each write in flight lands, and nothing is lost.
    pub fn kill(&self) {
        self.media.borrow_mut().forsaken = 0;
        let in_flight = std::mem::take(&mut self.media.borrow_mut().in_flight);
        for (write, (first, data)) in in_flight.into_iter().filter_map(|(write, data)| Some((write, data?))) {
            let odds = self.world.rng.borrow_mut().u8(..4);
            for (sector, data) in (first..).zip(data.chunks(SECTOR)) {
                if self.world.rng.borrow_mut().u8(..3) < odds {
                    self.put(write, sector, data);
                }
            }
        }
    }

    /// Each sector that was not synced ends up with any of the versions that it had since.
    pub fn cut_power(&self) {
        let (media, rng) = (&mut *self.media.borrow_mut(), &mut *self.world.rng.borrow_mut());
        let (style, salt) = (rng.u8(..5), rng.u64(..));
        for (sector, versions) in std::mem::take(&mut media.unsynced) {
            let survives = |write: u64| write == 0 || Rng::with_seed(write ^ salt).bool();
            let chosen = match style {
                0 => 0,
                1 if rng.u8(..50) > 0 => versions.len() - 1,
                // Whole writes are dropped, and others kept.
                2 | 3 => versions.iter().rposition(|&(write, _)| survives(write)).unwrap_or(0),
                _ => rng.usize(..versions.len()),
            };
            media.bytes[sector * SECTOR..][..SECTOR].copy_from_slice(&versions[chosen].1);
        }
    }

    /// `data` is `None` for zeroes.
    async fn change(&self, offset: u64, len: u64, data: Option<Buf>) -> Result<()> {
        check_range(self.size(), offset, len)?;
        let sectors = offset as usize / SECTOR..(offset + len) as usize / SECTOR;
        let write = {
            let media = &mut *self.media.borrow_mut();
            media.writes += 1;
            let tearable = data.as_ref().filter(|data| data.len() < 1 << 20);
            media.in_flight.insert(media.writes, tearable.map(|data| (sectors.start, data.to_vec())));
            media.writes
        };
        self.world.step(self.role).await;
        let fails = self.world.fails(self.role).await;
        let landed = if fails { self.world.rng.borrow_mut().usize(..=2 * sectors.len()) } else { sectors.len() };
        for (index, sector) in sectors.enumerate().take(landed) {
            self.put(write, sector, data.as_ref().map_or(&ZEROES, |data| &data[index * SECTOR..][..SECTOR]));
        }
        self.media.borrow_mut().in_flight.insert(write, None);
        self.world.step(self.role).await;
        self.media.borrow_mut().in_flight.remove(&write);
        if fails { Err(Error::NoSpace) } else { Ok(()) }
    }
}

impl Disk for SimDisk {
    fn size(&self) -> u64 {
        self.media.borrow().bytes.len() as u64
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            check_range(self.size(), offset, len as u64)?;
            self.world.step(self.role).await;
            Ok(Buf::copy_from(&self.media.borrow().bytes[offset as usize..][..len]))
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(self.change(offset, data.len() as u64, Some(data)))
    }

    fn erase(&self, offset: u64, len: u64, _how: Erase) -> Op<'_, Result<()>> {
        Op::new(self.change(offset, len, None))
    }

    /// Covers only the writes that had returned when it was called.
    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            let (last, running): (_, Vec<_>) =
                (self.media.borrow().writes, self.media.borrow().in_flight.keys().copied().collect());
            self.world.note_sync(self.role);
            self.world.step(self.role).await;
            if self.world.fails(self.role).await {
                if matches!(self.role, Role::Log | Role::Ledger) {
                    self.media.borrow_mut().forsaken = last;
                }
                self.world.failed_a_sync.update(|failed| failed || self.role == Role::Log);
                return Err(Error::Short);
            }
            if self.world.deaf != Some(self.role) {
                let covered = self.media.borrow().forsaken + 1..=last;
                self.media.borrow_mut().unsynced.retain(|_, versions| {
                    let synced =
                        versions.iter().rposition(|(write, _)| covered.contains(write) && !running.contains(write));
                    versions.drain(..synced.unwrap_or(0));
                    versions[0].0 = 0;
                    versions.len() > 1
                });
            }
            self.world.step(self.role).await;
            Ok(())
        })
    }
}
