//! Finding the dirty data again, and telling a torn tail from damage.

use std::collections::BTreeSet;
use std::rc::Rc;

use larder_io::{BLOCK, check_range, now};

use super::Log;
use super::ledger::Ledger;
use super::outline::Seal;
use super::record::{Contents, Format, LABEL_OFFSET, Record, SEGMENT, Seq, VERSION, label};
use super::segments::span;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecoveryError {
    #[error("the record of whether there is dirty data is missing or damaged")]
    NoLedger,
    #[error("the log that may hold dirty data is missing")]
    NoLog,
    #[error("the log is damaged: of the {known} writes that it must hold, the first {found} are whole")]
    Damaged { found: u64, known: u64 },
    #[error("the log has writes past the end of the origin")]
    Misfit,
    #[error("the log has format {0}, and this release knows {VERSION}; upgrade Larder")]
    NewerFormat(u64),
    #[error("cannot read the log: {0}")]
    Disk(#[from] larder_io::Error),
}

/// What is in the segments that the ledger allows.
#[derive(Default)]
struct Findings {
    /// Whole records with entries that are not done.
    records: Vec<Record>,
    /// The log is known to have been durable up to this entry.
    known: Seq,
}

impl Findings {
    /// Looks at every unit, so that damage hides none of the records behind it.
    fn search(&mut self, format: Format, segment: u32, bytes: &[u8], done: Seq) {
        let (base, mut at) = (span(segment).start, 0);
        while at < SEGMENT {
            let Some(record) = format.decode(base + at, &bytes[at as usize..], now()) else {
                at += format.unit();
                continue;
            };
            self.known = self.known.max(record.stamp.synced);
            let is_whole = record.entries.iter().all(|entry| match entry.contents {
                Contents::Data { position, checksum } => {
                    let data = &bytes[(position - base) as usize..][..(entry.range.end - entry.range.start) as usize];
                    entry.seq <= done || format.checksum(entry.seq, data) == checksum
                }
                Contents::Zeroes(_) => true,
            });
            // A header that an older use of the segment left may lie over newer records.
            let is_live = is_whole && record.entries.last().is_some_and(|last| last.seq > done);
            at += if is_live { record.len } else { format.unit() };
            self.records.extend(is_live.then_some(record));
        }
    }
}

impl Log {
    pub(super) async fn recover(self: &Rc<Self>) -> Result<(), RecoveryError> {
        let ledger = Ledger::read(&*self.disks.ledger, self.disks.key).await?;
        self.state.borrow_mut().ledger = ledger;
        let outline = self.disks.outline.as_ref().filter(|_| ledger.is_open());
        let outlined = outline.and_then(|outline| outline.records(Seal::new(self.disks.key, &ledger), ledger.done));
        // A killed process may have written it without making it durable.
        self.amend(|ledger| ledger.readings = ledger.readings.wrapping_add(outlined.is_none().into())).await?;
        if !ledger.is_open() {
            return Ok(());
        }
        let holds_all = ledger.segments.checked_mul(SEGMENT).is_some_and(|end| end <= self.disks.log.size());
        if !holds_all || *self.read_log(LABEL_OFFSET, BLOCK as usize).await? != *label(self.disks.key) {
            return Err(RecoveryError::NoLog);
        }
        let end = match outlined {
            Some(records) => self.adopt(Findings { records, known: ledger.known }, ledger, |_| {})?,
            None => self.adopt_by_reading(ledger).await?,
        };
        // If this fails the log is broken, so it takes nothing more and is emptied.
        let _ = self.clear_debris(ledger, end).await;
        self.pool.make_room(self.level, self.clean.l2());
        Ok(())
    }

    /// Also makes the outline anew.
    async fn adopt_by_reading(&self, ledger: Ledger) -> Result<Option<u64>, RecoveryError> {
        let (format, amended) = (self.format(&self.state.borrow()), self.state.borrow().ledger);
        let mut findings = Findings { known: ledger.known, ..Findings::default() };
        for segment in 1..ledger.segments as u32 {
            findings.search(format, segment, &self.read_log(span(segment).start, SEGMENT as usize).await?, ledger.done);
        }
        let Some(outline) = &self.disks.outline else { return self.adopt(findings, ledger, |_| {}) };
        let (seal, mut is_whole) = (Seal::new(self.disks.key, &amended), outline.clear().is_ok());
        let end = self.adopt(findings, ledger, |record| is_whole &= outline.add(seal, record).is_ok())?;
        if is_whole {
            let _ = outline.seal(seal);
        }
        Ok(end)
    }

    /// Takes over the entries that follow `ledger.done` without a gap. Returns where the last one's record ends.
    fn adopt(
        &self,
        Findings { mut records, known }: Findings,
        ledger: Ledger,
        mut on_each: impl FnMut(&Record),
    ) -> Result<Option<u64>, RecoveryError> {
        records.sort_by_key(|record| record.stamp.first);
        let state = &mut *self.state.borrow_mut();
        let (mut last, mut end, mut entered) = (ledger.done, None::<u64>, BTreeSet::new());
        let mut is_torn = false;
        for record in records {
            if record.entries.iter().all(|entry| entry.seq <= last) {
                continue;
            }
            // Only what lies past the last record is about to be wiped, and no crash leaves a later one elsewhere.
            let segment = record.stamp.position / SEGMENT;
            let lies_behind = match end.filter(|end| (end - 1) / SEGMENT == segment) {
                Some(end) => record.stamp.position < end,
                None => entered.contains(&segment),
            };
            if lies_behind {
                let found = last - ledger.done;
                return Err(RecoveryError::Damaged { found, known: known.saturating_sub(ledger.done).max(found + 1) });
            }
            is_torn |= record.stamp.first > last + 1 || record.stamp.epoch < state.epoch || segment >= ledger.segments;
            if is_torn {
                continue;
            }
            entered.insert(segment);
            on_each(&record);
            (state.epoch, end) = (record.stamp.epoch, Some(record.end()));
            for entry in record.entries {
                if entry.seq > last {
                    check_range(self.below.size(), entry.range.start, entry.range.end - entry.range.start)
                        .or(Err(RecoveryError::Misfit))?;
                    if state.segments.live.back() != Some(&entry.segment) {
                        state.segments.live.push_back(entry.segment);
                    }
                    last = entry.seq;
                    self.quota().charge(entry.cost.into(), 1);
                    state.enqueue(entry);
                }
            }
        }
        // What is missing after the last sync was torn by a crash, and no flush covered it.
        if last < known {
            return Err(RecoveryError::Damaged { found: last - ledger.done, known: known - ledger.done });
        }
        (state.formed, state.written, state.sealed, state.wanted) = (last, last, last, last);
        (state.applied, state.synced) = (ledger.done, known.max(ledger.done));
        state.epoch.0 += 1;
        Ok(end)
    }

    /// Wipes all but the live records, so that no record from beyond the tear can later pass for a new one's successor.
    async fn clear_debris(self: &Rc<Self>, ledger: Ledger, end: Option<u64>) -> larder_io::Result<()> {
        let live: BTreeSet<_> = self.state.borrow().segments.live.iter().copied().collect();
        let unused: Vec<_> = (1..ledger.segments as u32).filter(|segment| !live.contains(segment)).collect();
        let runs = unused.chunk_by(|a, b| a + 1 == *b).map(|run| span(run[0]).start..span(run[run.len() - 1]).end);
        for range in runs.chain(end.map(|end| end..end.next_multiple_of(SEGMENT))).filter(|range| !range.is_empty()) {
            self.wipe(range).await?;
        }
        let synced = self.change_log(async |disk| disk.flush().await).await;
        self.state.borrow_mut().sync_failure = synced.err();
        synced?;
        let state = &mut *self.state.borrow_mut();
        state.synced = state.written;
        state.segments.highest = ledger.segments as u32 - 1;
        state.segments.holes.extend(unused);
        Ok(())
    }
}
