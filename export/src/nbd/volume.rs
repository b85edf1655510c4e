//! The disk as NBD clients see it: addressed in bytes, since some ignore the sector size that they are told.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use larder_io::{Budget, Buf, BufMut, Disk, Erase, Error, Event, MAX_TRANSFER, RangeLock, Result, SECTOR};

/// What all the connections of an export share.
///
/// The budget is held only while the disk works, never while a client dawdles, because other volumes draw on it too.
pub struct Volume {
    pub disk: Rc<dyn Disk>,
    pub read_only: bool,
    budget: Budget,
    /// Keeps a change to part of a sector from undoing another change to that sector.
    changing: RangeLock,
    closing: Cell<bool>,
    closed: Event,
}

/// Cuts `range` into pieces that the disk can take even when they are widened to whole sectors.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = move |start: u64| (start - start % SECTOR + MAX_TRANSFER as u64).min(range.end);
    let starts = std::iter::successors(Some(range.start), move |start| Some(end(*start)));
    starts.take_while(move |start| *start < range.end).map(move |start| start..end(start))
}

pub fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

pub fn widened(range: &Range<u64>) -> Range<u64> {
    range.start - range.start % SECTOR..range.end.next_multiple_of(SECTOR)
}

/// The whole sectors within `range`, as an empty range within it if there are none.
fn narrowed(range: &Range<u64>) -> Range<u64> {
    let start = range.start.next_multiple_of(SECTOR).min(range.end);
    start..(range.end - range.end % SECTOR).max(start)
}

impl Volume {
    pub fn new(disk: Rc<dyn Disk>, read_only: bool) -> Self {
        let ((changing, closing, closed), budget) = (Default::default(), disk.budget());
        Self { disk, read_only, budget, changing, closing, closed }
    }

    pub fn close(&self) {
        self.closing.set(true);
        self.closed.notify();
    }

    pub async fn until_closing(&self) {
        self.closed.wait_until(|| self.closing.get()).await;
    }

    /// Reads one of the [`pieces`].
    pub async fn read(&self, range: Range<u64>) -> Result<Buf> {
        let sectors = widened(&range);
        let _permit = self.budget.admit(length(&sectors)).await;
        let skipped = (range.start - sectors.start) as usize;
        Ok(self.read_sectors(&sectors).await?.slice(skipped..skipped + length(&range)))
    }

    /// Writes one of the [`pieces`].
    pub async fn write(&self, offset: u64, mut data: Buf) -> Result<()> {
        let sectors = widened(&(offset..offset + data.len() as u64));
        let _turn = self.changing.lock(sectors.clone()).await;
        let _permit = self.budget.admit(length(&sectors)).await;
        if data.len() != length(&sectors) {
            let old = self.read_sectors(&sectors).await?;
            let mut patched = BufMut::new(old.len());
            patched.copy_from_slice(&old);
            patched[(offset - sectors.start) as usize..][..data.len()].copy_from_slice(&data);
            data = patched.freeze();
        }
        self.disk.write(sectors.start, data).await
    }

    /// A hint, so a disk that cannot give the space back has not failed.
    pub async fn trim(&self, range: Range<u64>) -> Result<()> {
        match self.erase(narrowed(&range), Erase::Unmap).await {
            Err(Error::Unsupported) => Ok(()),
            other => other,
        }
    }

    pub async fn zero(&self, range: Range<u64>, preferred: Erase) -> Result<()> {
        let sectors = narrowed(&range);
        for edge in [range.start..sectors.start, sectors.end..range.end] {
            if !edge.is_empty() {
                self.write(edge.start, Buf::zeroed(length(&edge))).await?;
            }
        }
        match self.erase(sectors.clone(), preferred).await {
            Err(Error::Unsupported) if preferred == Erase::Unmap => self.erase(sectors, Erase::Zero).await,
            other => other,
        }
    }

    async fn erase(&self, sectors: Range<u64>, how: Erase) -> Result<()> {
        if sectors.is_empty() {
            return Ok(());
        }
        let _turn = self.changing.lock(sectors.clone()).await;
        self.disk.erase(sectors.start, sectors.end - sectors.start, how).await
    }

    async fn read_sectors(&self, sectors: &Range<u64>) -> Result<Buf> {
        let data = self.disk.read(sectors.start, length(sectors)).await?;
        if data.len() == length(sectors) { Ok(data) } else { Err(Error::Short) }
    }
}
