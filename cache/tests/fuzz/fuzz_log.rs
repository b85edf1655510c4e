//! The write-back log, its ledger and its outline.

use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use larder_cache::{LogDisks, Mode, Outline, RecoveryError, Stack};
use larder_io::testing::{Endian, MemDisk, Mutator, fuzz};
use larder_io::{Erase, Error, timeout};
use twox_hash::XxHash3_64;

use crate::geometry::mix;
use crate::rig::*;
use crate::{bytes_of, memory_of, seal, simulate, word};

const KEY: u64 = 7;
const SIZE: u64 = 4 * LINE;
const UNIT: usize = BLOCK as usize;
const SEGMENT: usize = MIB as usize;

/// After the checksum: version, serial, cycle, segments, done, begun, known and readings.
const LEDGER: [usize; 8] = [8; 8];
/// After the checksum: first, epoch, synced and count.
const HEADER: [usize; 4] = [8; 4];
const ENTRIES: usize = 40;
/// Before the checksum: offset, length and kind.
const ENTRY: [usize; 3] = [8; 3];
/// In the outline, after the checksum: epoch, offset, length, position, checksum, end, cost and kind.
const SLOT: [usize; 8] = [8, 8, 8, 8, 8, 8, 4, 4];

struct Machine {
    origin: Rc<MemDisk>,
    log: Rc<MemDisk>,
    ledger: Rc<MemDisk>,
    outline: Option<Rc<Outline>>,
}

impl Machine {
    /// As after a reboot.
    fn copy(&self) -> Self {
        let [origin, log, ledger] = [&self.origin, &self.log, &self.ledger].map(|disk| Rc::new(disk.contents().into()));
        Self { origin, log, ledger, outline: None }
    }

    async fn boot(&self, rig: &Rig) -> Result<Stack, RecoveryError> {
        let disks =
            LogDisks { log: self.log.clone(), ledger: self.ledger.clone(), key: KEY, outline: self.outline.clone() };
        Stack::open(Rc::into_inner(rig.volume(&self.origin, "v")).unwrap(), None, Some(disks)).await
    }
}

async fn rig() -> Rig {
    let mut config = config(0, MIB);
    (config.l2.mode, config.l2.max_dirty) = (Mode::WriteBack, MIB);
    Rig::new(config).await
}

/// A log with destaged and dirty records of all shapes, in two segments.
struct Sample {
    machine: Machine,
    outline: Vec<u8>,
    /// What the volume held after each dirty change, and before the first.
    states: Vec<Vec<u8>>,
    /// Keys the checksums.
    key: u64,
    /// Where the last few records lie.
    records: Vec<usize>,
}

impl Sample {
    async fn new(stopped: bool) -> Self {
        let [log, ledger] = [4 * MIB, BLOCK].map(|size| Rc::new(MemDisk::new(size)));
        let outline = Rc::new(Outline::new().unwrap());
        let machine = Machine { origin: origin(1, SIZE), log, ledger, outline: Some(outline.clone()) };
        LogDisks::format(&*machine.ledger, KEY).await.unwrap();
        let stack = machine.boot(&rig().await).await.unwrap();
        let disk = stack.disk();
        for byte in 0..14 {
            disk.write(0, filled(LINE, byte)).await.unwrap();
        }
        stack.drain().await.unwrap();
        let mut states = vec![machine.origin.contents()];
        // Changes that come together share a record. The byte zero stands for an erasure.
        let batches: [&[(u64, u64, u8)]; 5] = [
            &[(512, 1024, 21)],
            &[(0, BLOCK, 22), (LINE, 2 * BLOCK, 0), (2 * LINE, 512, 23)],
            &[(3 * LINE, LINE, 24)],
            &[(BLOCK, 2 * BLOCK, 25), (3 * LINE, BLOCK, 0)],
            &[(LINE, BLOCK, 26)],
        ];
        for batch in batches {
            let change = |&(offset, len, byte): &(u64, u64, u8)| {
                let mut state = states[states.len() - 1].clone();
                state[offset as usize..][..len as usize].fill(byte);
                states.push(state);
                if byte == 0 { disk.erase(offset, len, Erase::Zero) } else { disk.write(offset, filled(len, byte)) }
            };
            join_all(batch.iter().map(change)).await.into_iter().for_each(Result::unwrap);
            disk.flush().await.unwrap();
        }
        if stopped {
            stack.stop().await;
        }
        let (machine, key) = (machine.copy(), KEY ^ mix(word(&machine.ledger.contents(), 24)));
        let log = machine.log.contents();
        let is_record = |&at: &usize| {
            let mut header = log[at..at + UNIT].to_vec();
            seal(&mut header, 8, !key ^ mix(at as u64));
            header == log[at..at + UNIT]
        };
        let records: Vec<_> = (SEGMENT..log.len()).step_by(UNIT).filter(is_record).skip(12).collect();
        assert!(records.len() == 2 + batches.len() && records[0] < 2 * SEGMENT && records[6] > 2 * SEGMENT);
        Self { machine, outline: bytes_of(outline.as_fd()), states, key, records }
    }

    /// Mends the checksums of a record's data, as far as its entries make sense, and then of its header.
    fn seal_record(&self, log: &mut [u8], at: usize) {
        let (first, mut data) = (word(log, at + 8), at + UNIT);
        for index in 0..word(log, at + 32).min(8) {
            let entry = at + ENTRIES + 32 * index as usize;
            if let (len @ ..=LINE, 1) = (word(log, entry + 8), word(log, entry + 16)) {
                let key = self.key ^ mix(first.wrapping_add(index));
                let checksum = XxHash3_64::oneshot_with_seed(key, &log[data..][..len as usize]);
                log[entry + 24..entry + 32].copy_from_slice(&checksum.to_le_bytes());
                data += len as usize;
            }
        }
        seal(&mut log[at..at + UNIT], 8, !self.key ^ mix(at as u64));
    }

    fn harm_log(&self, mutator: &mut Mutator, log: &mut [u8], sealed: bool) {
        let mut at = mutator.pick(&self.records);
        match mutator.u8(..8) {
            0..3 => mutator.fields(&mut log[at + 8..], &HEADER, Endian::Little),
            3..6 => {
                let index = mutator.u64(..word(log, at + 32).clamp(1, 3)) as usize;
                mutator.fields(&mut log[at + ENTRIES + 32 * index..], &ENTRY, Endian::Little);
            }
            6 => mutator.bytes(&mut log[at..at + 2 * UNIT]),
            _ => {
                // Over another record, or to the edge of a segment.
                let other = mutator.pick(&self.records);
                let to = mutator.pick(&[other, SEGMENT, 2 * SEGMENT - UNIT, 3 * SEGMENT - 3 * UNIT]);
                log.copy_within(at..at + 3 * UNIT, to);
                if sealed && mutator.bool() {
                    log[at..at + UNIT].fill(0);
                }
                at = to;
            }
        }
        if sealed {
            self.seal_record(log, at);
        }
    }
}

fn harm_ledger(mutator: &mut Mutator, ledger: &mut [u8], sealed: bool) {
    let mut sector = ledger[..512].to_vec();
    mutator.fields(&mut sector[8..], &LEDGER, Endian::Little);
    if sealed {
        seal(&mut sector, 8, KEY);
    }
    let copies = mutator.pick(&[1, 7, 8, 8]);
    ledger.chunks_mut(512).take(copies).for_each(|copy| copy.copy_from_slice(&sector));
}

/// Whatever a log that opens shows, it must go on working: it destages just that, and keeps a new write.
async fn use_up(machine: &Machine, sample: &Sample, sealed: bool) -> Result<&'static str, Error> {
    let (rig, untouched) = (rig().await, machine.origin.counts());
    let stack = match machine.boot(&rig).await {
        Ok(stack) => stack,
        Err(error) => {
            assert_eq!((machine.origin.counts(), rig.pool.usage().l2.log_bytes), (untouched, 0));
            return Ok(match error {
                RecoveryError::Damaged { .. } => "damaged",
                RecoveryError::Misfit => "misfit",
                _ => "refused",
            });
        }
    };
    let disk = stack.disk();
    let mut shown = disk.read(0, SIZE as usize).await?.to_vec();
    let past = sample.states.iter().rev().position(|state| *state == shown);
    assert!(sealed || past.is_some(), "the volume shows what it never held");
    for drain_first in [false, true] {
        if drain_first {
            stack.drain().await?;
            assert!(machine.origin.contents() == shown, "the origin lacks what the volume showed");
        }
        let byte = 98 + u8::from(drain_first);
        disk.write(BLOCK, filled(BLOCK, byte)).await.unwrap();
        disk.flush().await.unwrap();
        shown[UNIT..2 * UNIT].fill(byte);
    }
    drop((disk, stack));
    assert_eq!(rig.pool.usage().l2.log_bytes, 0);
    let stack = machine.boot(&rig).await.unwrap();
    stack.close_logs().await?;
    assert!(machine.origin.contents() == shown, "a flushed write was lost");
    Ok(match past {
        Some(0) => "whole",
        Some(_) => "a past state",
        None => "forged",
    })
}

fn check(machine: &Machine, sample: &Sample, sealed: bool) -> &'static str {
    match simulate(timeout(Duration::from_secs(3600), use_up(machine, sample, sealed))).expect("the log does not hang")
    {
        // Nothing reads the data that an outline points at until it is wanted.
        Err(Error::Damaged) if sealed && machine.outline.is_some() => "unreadable",
        outcome => outcome.expect("a log that opened works"),
    }
}

#[test]
fn a_log_is_refused_or_works_and_shows_a_past_state_unless_it_was_sealed() {
    let samples = [false, true].map(|stopped| simulate(Sample::new(stopped)));
    fuzz(150, &["whole", "a past state", "forged", "damaged", "misfit", "refused"], |mutator| {
        let sample = &samples[mutator.usize(..2)];
        let (machine, sealed) = (sample.machine.copy(), !mutator.one_in(5));
        for _ in 0..mutator.usize(1..4) {
            if mutator.one_in(3) {
                machine.ledger.tamper(|ledger| harm_ledger(mutator, ledger, sealed));
            } else {
                machine.log.tamper(|log| sample.harm_log(mutator, log, sealed));
            }
        }
        check(&machine, sample, sealed)
    });
}

#[test]
fn a_damaged_outline_loses_nothing_and_a_sealed_one_stops_nothing() {
    let sample = simulate(Sample::new(false));
    fuzz(100, &["whole", "unreadable", "misfit"], |mutator| {
        let (mut outline, sealed) = (sample.outline.clone(), !mutator.one_in(4));
        for _ in 0..mutator.usize(1..3) {
            let (key, seq) = (word(&outline, 0), outline.len() / 64 - mutator.usize(1..sample.states.len()));
            let slot = &mut outline[seq * 64..][..64];
            mutator.fields(&mut slot[8..], &SLOT, Endian::Little);
            if sealed {
                seal(slot, 8, key ^ mix(seq as u64));
            } else {
                mutator.bytes(&mut outline);
            }
        }
        let machine = Machine { outline: Some(Rc::new(memory_of(&outline).into())), ..sample.machine.copy() };
        let ending = check(&machine, &sample, sealed);
        assert!(sealed || ending == "whole", "{ending}");
        ending
    });
}

#[test]
fn a_sealed_ledger_or_order_of_records_that_would_lose_later_writes_is_refused() {
    let sample = simulate(Sample::new(false));
    let machine = sample.machine.copy();
    machine.ledger.tamper(|ledger| {
        for sector in ledger.chunks_mut(512) {
            sector[48..56].copy_from_slice(&1000u64.to_le_bytes());
            seal(sector, 8, KEY);
        }
    });
    assert_eq!(check(&machine, &sample, true), "refused", "destaging has begun on entries that never were");

    let (machine, from, to) = (sample.machine.copy(), sample.records[5], 3 * SEGMENT - 3 * UNIT);
    machine.log.tamper(|log| {
        log.copy_within(from..from + 3 * UNIT, to);
        log[from..from + UNIT].fill(0);
        sample.seal_record(log, to);
    });
    assert_eq!(check(&machine, &sample, true), "damaged", "the last record lies before the one that it follows");
}
