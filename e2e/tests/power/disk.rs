//! A disk with a volatile write cache.
//!
//! Killing QEMU loses nothing that has reached the host. This disk loses what a real one may: any sector that no flush
//! has covered.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;

const SECTOR: usize = 512;
/// ext4's superblock is in here. It has one checksum over two sectors, so no ext4 survives its tearing.
const NEVER_TORN: u64 = 4096;

#[derive(Clone, Copy)]
pub struct Model {
    /// Each write and flush takes a random time up to this, so they end in any order.
    pub max_delay: Duration,
    pub ignores_flushes: bool,
}

pub struct Disk {
    /// Holds what a read sees. A cut takes the lost writes out again.
    image: File,
    model: Model,
    cache: Mutex<Cache>,
    went_off: Condvar,
}

#[derive(Default)]
struct Cache {
    off: bool,
    dies_in_flush: bool,
    writes_ended: u64,
    unflushed: VecDeque<Write>,
}

struct Write {
    number: u64,
    offset: u64,
    old: Vec<u8>,
    new: Vec<u8>,
}

/// The request gets no answer.
#[derive(Debug)]
pub struct PowerOff;

impl Disk {
    pub fn new(image: &Path, model: Model) -> Self {
        let image = File::options().read(true).write(true).open(image).unwrap();
        Self { image, model, cache: Mutex::default(), went_off: Condvar::new() }
    }

    pub fn size(&self) -> u64 {
        self.image.metadata().unwrap().len()
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>, PowerOff> {
        let _cache = self.powered()?;
        Ok(self.contents(offset, len))
    }

    pub fn write(&self, offset: u64, new: Vec<u8>) -> Result<(), PowerOff> {
        self.delay();
        let mut cache = self.powered()?;
        let old = self.contents(offset, new.len());
        self.image.write_all_at(&new, offset).unwrap();
        let number = cache.writes_ended;
        cache.writes_ended += 1;
        cache.unflushed.push_back(Write { number, offset, old, new });
        Ok(())
    }

    /// Covers only the writes that had ended when it began.
    pub fn flush(&self) -> Result<(), PowerOff> {
        let covered = self.powered()?.writes_ended;
        self.delay();
        let mut cache = self.powered()?;
        if cache.dies_in_flush {
            cache.off = true;
            self.went_off.notify_all();
            return Err(PowerOff);
        }
        cache.unflushed.retain(|write| self.model.ignores_flushes || write.number >= covered);
        Ok(())
    }

    /// Goes off as its next flush is about to end, which is when it has most to lose. Waits for that, up to `patience`.
    pub fn die_in_flush(&self, patience: Duration) {
        let mut cache = self.cache.lock().unwrap();
        cache.dies_in_flush = true;
        drop(self.went_off.wait_timeout_while(cache, patience, |cache| !cache.off).unwrap());
    }

    pub fn switch_off(&self) {
        self.cache.lock().unwrap().off = true;
    }

    /// Keeps about `share` of the unflushed writes, tears some of those, and returns how many bytes are lost.
    pub fn lose_cache(&self, share: f64, dice: &mut Rng) -> u64 {
        let unflushed = std::mem::take(&mut self.cache.lock().unwrap().unflushed);
        for write in unflushed.iter().rev() {
            self.image.write_all_at(&write.old, write.offset).unwrap();
        }
        let mut lost = 0;
        for write in unflushed {
            let (kept, torn) = (dice.f64() < share, dice.u8(..4) == 0);
            for (offset, sector) in (write.offset..).step_by(SECTOR).zip(write.new.chunks(SECTOR)) {
                if kept && !(torn && offset >= NEVER_TORN && dice.bool()) {
                    self.image.write_all_at(sector, offset).unwrap();
                } else {
                    lost += sector.len() as u64;
                }
            }
        }
        lost
    }

    fn powered(&self) -> Result<MutexGuard<'_, Cache>, PowerOff> {
        Some(self.cache.lock().unwrap()).filter(|cache| !cache.off).ok_or(PowerOff)
    }

    fn contents(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut data = vec![0; len];
        self.image.read_exact_at(&mut data, offset).unwrap();
        data
    }

    fn delay(&self) {
        std::thread::sleep(self.model.max_delay.mul_f64(fastrand::f64()));
    }
}

#[test]
fn a_cut_keeps_what_was_flushed_and_can_lose_all_else() {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(2 * SECTOR as u64).unwrap();
    let disk = Disk::new(image.path(), Model { max_delay: Duration::ZERO, ignores_flushes: false });
    disk.write(0, vec![1; SECTOR]).unwrap();
    disk.flush().unwrap();
    disk.write(0, vec![2; 2 * SECTOR]).unwrap();
    disk.write(0, vec![3; SECTOR]).unwrap();
    assert_eq!(disk.read(0, 2 * SECTOR).unwrap(), [[3; SECTOR], [2; SECTOR]].concat());

    disk.switch_off();
    assert!(disk.flush().is_err());
    assert_eq!(disk.lose_cache(0.0, &mut Rng::with_seed(0)), 3 * SECTOR as u64);
    assert_eq!(std::fs::read(image.path()).unwrap(), [[1; SECTOR], [0; SECTOR]].concat());
}
