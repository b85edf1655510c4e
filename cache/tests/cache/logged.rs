//! A volume in write-back, on a clock that runs only when every task waits.

use std::rc::Rc;
use std::time::Duration;

use larder_cache::{Config, LogDisks, Mode, Outline, RecoveryError, Stack};
use larder_io::testing::{Kind, MemDisk};
use larder_io::{Backend, Disk, Op, block_on_with, sleep};

use crate::rig::*;

pub const SECOND: Duration = Duration::from_secs(1);
const KEY: u64 = 7;

pub fn simulate(test: impl Future<Output = ()>) {
    block_on_with(Backend::Simulated, test);
}

pub fn writing_back(l1: bool, l2: bool) -> Config {
    let mut config = config(8 * MIB, 16 * MIB);
    [config.l1.mode, config.l2.mode] = [l1, l2].map(|back| if back { Mode::WriteBack } else { Mode::WriteThrough });
    config
}

/// Makes each write and flush take `delay`, and one at a time if `serial`.
pub fn slow(disk: &MemDisk, delay: Duration, serial: bool) {
    let turns = Rc::new(larder_io::RangeLock::new());
    disk.intercept(move |request| {
        let turns = turns.clone();
        Op::new(async move {
            if request.kind != Kind::Read {
                let _turn = turns.lock(0..u64::from(serial)).await;
                sleep(delay).await;
            }
            Ok(())
        })
    });
}

pub fn delay_reads(disk: &MemDisk, delay: Duration) {
    disk.intercept(move |request| {
        Op::new(async move {
            sleep(delay * u32::from(request.kind == Kind::Read)).await;
            Ok(())
        })
    });
}

pub struct Logged {
    pub rig: Rig,
    pub origin: Rc<MemDisk>,
    pub log: Rc<MemDisk>,
    pub ledger: Rc<MemDisk>,
    outline: Rc<Outline>,
    token: &'static str,
    pub stack: Stack,
    pub disk: Rc<dyn Disk>,
}

async fn disks(log: &Rc<MemDisk>, ledger: &Rc<MemDisk>, is_new: bool, outline: Option<Rc<Outline>>) -> LogDisks {
    if is_new {
        LogDisks::format(&**ledger, KEY).await.unwrap();
    }
    LogDisks { log: log.clone(), ledger: ledger.clone(), key: KEY, outline }
}

impl Logged {
    pub async fn new(config: Config) -> Self {
        Self::in_pool(Rig::new(config).await, "v").await
    }

    pub async fn in_pool(rig: Rig, token: &'static str) -> Self {
        let [log, ledger] = [rig.pool.log_size(), BLOCK].map(|size| Rc::new(MemDisk::new(size)));
        Self::open(rig, token, [origin(1, 32 * MIB), log, ledger], true, None).await.unwrap()
    }

    async fn open(
        rig: Rig,
        token: &'static str,
        [origin, log, ledger]: [Rc<MemDisk>; 3],
        is_new: bool,
        outline: Option<Rc<Outline>>,
    ) -> Result<Self, RecoveryError> {
        let outline = outline.unwrap_or_else(|| Rc::new(Outline::new().unwrap()));
        let (mut in_ram, mut on_disk) = (None, None);
        if rig.config.l1.mode == Mode::WriteBack {
            let ram = Rc::new(MemDisk::new(rig.pool.log_size()));
            in_ram = Some(disks(&ram, &ram, true, None).await);
        }
        if rig.config.l2.mode == Mode::WriteBack || !is_new {
            on_disk = Some(disks(&log, &ledger, is_new, Some(outline.clone())).await);
        }
        let clean = Rc::into_inner(rig.volume(&origin, token)).unwrap();
        let stack = Stack::open(clean, in_ram, on_disk).await?;
        Ok(Self { disk: stack.disk(), rig, origin, log, ledger, outline, token, stack })
    }

    /// Another machine with copies of the disks as they now are, once `harm` has had the log and the ledger.
    pub async fn rebooted(&self, harm: impl FnOnce(&MemDisk, &MemDisk)) -> Result<Self, RecoveryError> {
        let disks = [&self.origin, &self.log, &self.ledger].map(|disk| Rc::new(MemDisk::from(disk.contents())));
        harm(&disks[1], &disks[2]);
        Self::open(Rig::new(self.rig.config).await, self.token, disks, false, None).await
    }

    /// The next process on the same machine, after a kill.
    pub async fn restarted(self) -> Self {
        let Self { rig, origin, log, ledger, outline, token, stack, disk } = self;
        drop((stack, disk));
        Self::open(Rig::new(rig.config).await, token, [origin, log, ledger], false, Some(outline)).await.unwrap()
    }

    pub async fn write(&self, offset: u64, len: u64, byte: u8) {
        self.disk.write(offset, filled(len, byte)).await.unwrap();
    }

    pub async fn commit(&self, offset: u64, byte: u8) {
        self.write(offset, BLOCK, byte).await;
        self.disk.flush().await.unwrap();
    }

    pub async fn shows(&self, offset: u64, len: u64, byte: u8) -> bool {
        self.disk.read(offset, len as usize).await.unwrap().iter().all(|&found| found == byte)
    }

    pub fn origin_has(&self, offset: u64, len: u64, byte: u8) -> bool {
        let mut has = false;
        self.origin.tamper(|bytes| has = bytes[offset as usize..][..len as usize].iter().all(|&found| found == byte));
        has
    }

    pub async fn may_be_dirty(&self) -> bool {
        LogDisks::may_be_dirty(&*self.ledger, KEY).await
    }
}

/// Flips a bit of the block that is full of `byte`.
pub fn flip(log: &MemDisk, byte: u8, blocks_before: usize) {
    log.tamper(|bytes| {
        let block = bytes.chunks(BLOCK as usize).position(|block| block.iter().all(|&found| found == byte)).unwrap();
        bytes[(block - blocks_before) * BLOCK as usize + 20] ^= 1;
    });
}
