//! Seeded, concurrent requests, checked against a plain byte vector.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use futures_util::future::join_all;

use crate::{BLOCK, Buf, Disk, Erase, Error, MAX_TRANSFER, RangeLock, SECTOR};

const CLIENTS: usize = 12;

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Reads a whole disk, in order.
pub async fn read_all(disk: &dyn Disk) -> Vec<u8> {
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < disk.size() {
        let len = (disk.size() as usize - bytes.len()).min(MAX_TRANSFER);
        bytes.extend_from_slice(&disk.read(bytes.len() as u64, len).await.expect("the read succeeds"));
    }
    bytes
}

struct Model {
    disk: Rc<dyn Disk>,
    seed: u64,
    bytes: RefCell<Vec<u8>>,
    /// Overlapping writes have no defined result, so they take turns. Reads race with them freely.
    writing: RangeLock,
    /// For each sector, how often a change has begun or ended: odd while one is in flight.
    changes: RefCell<Vec<u32>>,
}

fn sectors(range: &Range<u64>) -> Range<usize> {
    (range.start / SECTOR) as usize..(range.end / SECTOR) as usize
}

impl Model {
    /// Mostly short and near a few hot spots, so that requests meet within blocks and lines.
    fn pick(&self, rng: &mut Rng) -> Range<u64> {
        let size = self.bytes.borrow().len() as u64;
        let unit = if rng.bool() { BLOCK } else { SECTOR };
        let start = if rng.bool() { rng.u64(..size) } else { (size / 3 * rng.u64(..4) + rng.u64(..160 << 10)) % size };
        let longest =
            [unit, unit, 16 << 10, 16 << 10, 16 << 10, 128 << 10, 128 << 10, MAX_TRANSFER as u64][rng.usize(..8)];
        let start = start - start % unit;
        start..(start + rng.u64(1..=longest / unit) * unit).min(size)
    }

    async fn read(&self, range: Range<u64>, borrow: bool) {
        let len = (range.end - range.start) as usize;
        let before = self.changes.borrow()[sectors(&range)].to_vec();
        let mut got = Vec::new();
        if !(borrow
            && self.disk.lend(range.start, len, &mut |parts| parts.iter().for_each(|part| got.extend_from_slice(part))))
        {
            got = self.disk.read(range.start, len).await.expect("the read succeeds").to_vec();
        }
        assert_eq!(got.len(), len, "seed {}: the length of a read of {range:?}", self.seed);
        let (bytes, changes) = (self.bytes.borrow(), self.changes.borrow());
        for ((sector, got), before) in sectors(&range).zip(got.chunks(SECTOR as usize)).zip(before) {
            let settled = before.is_multiple_of(2) && changes[sector] == before;
            let wanted = &bytes[sector * SECTOR as usize..][..SECTOR as usize];
            assert!(!settled || got == wanted, "seed {}: sector {sector} is wrong in a read of {range:?}", self.seed);
        }
    }

    async fn change(&self, range: Range<u64>, erase: Option<Erase>, seed: u64) {
        let _turn = self.writing.lock(range.clone()).await;
        let step = || self.changes.borrow_mut()[sectors(&range)].iter_mut().for_each(|count| *count += 1);
        let len = (range.end - range.start) as usize;
        step();
        let (data, outcome) = match erase {
            Some(how) => (vec![0; len], self.disk.erase(range.start, len as u64, how).await),
            None => {
                let data = random_bytes(seed, len);
                let outcome = self.disk.write(range.start, Buf::copy_from(&data)).await;
                (data, outcome)
            }
        };
        match outcome {
            Ok(()) => self.bytes.borrow_mut()[range.start as usize..range.end as usize].copy_from_slice(&data),
            Err(Error::Unsupported) if erase == Some(Erase::Unmap) => {}
            Err(error) => panic!("seed {}: changing {range:?} failed: {error}", self.seed),
        }
        step();
    }

    async fn client(&self, mut rng: Rng, ops: usize) {
        for _ in 0..ops {
            let range = self.pick(&mut rng);
            match rng.u8(..100) {
                0..60 => self.read(range, rng.bool()).await,
                60..92 => self.change(range, None, rng.u64(..)).await,
                92..95 => self.change(range, Some(Erase::Unmap), 0).await,
                95..98 => self.change(range, Some(Erase::Zero), 0).await,
                _ => self.disk.flush().await.expect("the flush succeeds"),
            }
        }
    }
}

/// Runs about `ops` requests on a disk that holds `initial`, and returns what it holds afterwards.
///
/// # Panics
///
/// If a request fails, or a read returns anything but the last write acknowledged.
pub async fn exercise(disk: Rc<dyn Disk>, initial: Vec<u8>, seed: u64, ops: usize) -> Vec<u8> {
    assert_eq!(disk.size(), initial.len() as u64);
    let changes = RefCell::new(vec![0; initial.len() / SECTOR as usize]);
    let model = Model { disk, seed, bytes: RefCell::new(initial), writing: RangeLock::new(), changes };
    let mut rng = Rng::with_seed(seed);
    join_all((0..CLIENTS).map(|_| model.client(rng.fork(), ops.div_ceil(CLIENTS)))).await;
    let held = read_all(&*model.disk).await;
    let wrong = || held.iter().zip(model.bytes.borrow().iter()).position(|(held, wanted)| held != wanted);
    assert!(held == *model.bytes.borrow(), "seed {seed}: byte {:?} is wrong at the end", wrong());
    held
}
