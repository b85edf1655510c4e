//! Kinship with a parent for an origin that knows nothing of it: a map of the regions written since the copy was made.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use larder_io::{BLOCK, Buf, BufMut, Disk, Erase, Lineage, Op, RangeLock, Result, Source, check_range};
use twox_hash::XxHash3_64;

use crate::geometry::mix;

const VERSION: u32 = 1;
const PAGE: usize = BLOCK as usize;
const PAGE_HEADER: usize = 16;
const REGIONS_PER_PAGE: usize = (PAGE - PAGE_HEADER) * 8;
/// Bounds a map to 256 KiB. Volumes of over 127 GiB get larger regions.
const MAX_PAGES: usize = 64;
const MIN_REGION: u64 = 64 << 10;

/// An origin that began as an exact copy of an immutable image. A write reaches it only once the map says, durably,
/// that its region differs from the image.
///
/// The map is a row of 4 KiB pages: a checksum (8 bytes), the version (4), 4 zeroes, and a bit for each region. All
/// are written at the start, and each checksum is keyed by the map's identity and the page's number. So a page that is
/// missing, torn, foreign or of another version is never taken for a clean one: all its regions count as written.
pub struct TrackedClone {
    origin: Rc<dyn Disk>,
    map: Rc<dyn Disk>,
    parent: [String; 1],
    key: u64,
    /// The whole blocks of the image. What a volume grows by is its own.
    extent: u64,
    region_size: u64,
    pages: RefCell<Vec<u8>>,
    /// Pages that changed since they were last handed to the disk.
    unsaved: RefCell<BTreeSet<usize>>,
    /// Pages that are on their way to the disk.
    saving: RefCell<BTreeSet<usize>>,
    saver: RangeLock,
    saves: Cell<u64>,
}

fn region_size(image_size: u64) -> u64 {
    image_size.div_ceil((MAX_PAGES * REGIONS_PER_PAGE) as u64).next_power_of_two().max(MIN_REGION)
}

/// A region's byte in the pages, and its bit.
fn position(region: usize) -> (usize, u8) {
    (region / REGIONS_PER_PAGE * PAGE + PAGE_HEADER + region % REGIONS_PER_PAGE / 8, 1 << (region % 8))
}

impl TrackedClone {
    /// The size that the disk for the map must have.
    pub fn map_size(image_size: u64) -> u64 {
        image_size.div_ceil(region_size(image_size)).div_ceil(REGIONS_PER_PAGE as u64) * BLOCK
    }

    /// Starts a map for an origin that is, as of now, an exact copy of `parent`. `map_id` must be new.
    pub async fn create(origin: Rc<dyn Disk>, parent: &str, map: Rc<dyn Disk>, map_id: &str) -> Result<Self> {
        let image_size = origin.size();
        Self::inherit(origin, parent, map, map_id, image_size, &[]).await
    }

    /// The same for an origin whose first `image_size` bytes differ from `parent` only in the ranges `written`.
    pub async fn inherit(
        origin: Rc<dyn Disk>,
        parent: &str,
        map: Rc<dyn Disk>,
        map_id: &str,
        image_size: u64,
        written: &[[u64; 2]],
    ) -> Result<Self> {
        let clone = Self::blank(image_size, origin, parent, map, map_id);
        for (byte, bit) in written.iter().flat_map(|&[start, end]| clone.regions(start..end)).map(position) {
            clone.pages.borrow_mut()[byte] |= bit;
        }
        let pages = clone.pages.borrow().len() / PAGE;
        clone.unsaved.replace((0..pages).collect());
        clone.save().await?;
        Ok(clone)
    }

    /// Goes on with a map that has seen every write since `create`, when the origin had `image_size` bytes.
    pub async fn open(origin: Rc<dyn Disk>, parent: &str, map: Rc<dyn Disk>, map_id: &str, image_size: u64) -> Self {
        let clone = Self::blank(image_size, origin, parent, map, map_id);
        let stored = clone.map.read(0, Self::map_size(image_size) as usize).await.ok();
        for (number, page) in clone.pages.borrow_mut().chunks_mut(PAGE).enumerate() {
            let found = stored.as_ref().and_then(|stored| stored.get(number * PAGE..(number + 1) * PAGE));
            match found.filter(|found| found[..PAGE_HEADER] == clone.page_header(number, found)) {
                Some(found) => page.copy_from_slice(found),
                None => {
                    // Until this is saved, the page could come back, clean, from a disk that only failed to read it.
                    page.fill(0xff);
                    clone.unsaved.borrow_mut().insert(number);
                }
            }
        }
        // A killed process may have left pages that were written and not yet durable.
        clone.saving.replace((0..Self::map_size(image_size) as usize / PAGE).collect());
        clone
    }

    /// At most `most` ranges that cover all that a stored map counts as written. The narrowest gaps are given up first.
    pub async fn summary(map: Rc<dyn Disk>, map_id: &str, image_size: u64, most: usize) -> Vec<[u64; 2]> {
        // Only the map is read, so it can stand in for the origin.
        let clone = Self::open(map.clone(), "", map, map_id, image_size).await;
        let (mut gaps, mut at) = (Vec::new(), 0);
        while at < clone.extent {
            let (source, len) = clone.locate(at, clone.extent - at);
            if source != Source::Private {
                gaps.push(at..at + len);
            }
            at += len;
        }
        gaps.sort_by_key(|gap| Reverse(gap.end - gap.start));
        gaps.truncate(most.saturating_sub(1));
        gaps.sort_by_key(|gap| gap.start);
        let starts = [0].into_iter().chain(gaps.iter().map(|gap| gap.end));
        let ends = gaps.iter().map(|gap| gap.start).chain([clone.extent]);
        starts.zip(ends).filter(|(start, end)| start < end).map(Into::into).collect()
    }

    fn blank(image_size: u64, origin: Rc<dyn Disk>, parent: &str, map: Rc<dyn Disk>, map_id: &str) -> Self {
        Self {
            origin,
            map,
            parent: [parent.to_owned()],
            key: XxHash3_64::oneshot_with_seed(image_size, map_id.as_bytes()),
            extent: image_size - image_size % BLOCK,
            region_size: region_size(image_size),
            pages: RefCell::new(vec![0; Self::map_size(image_size) as usize]),
            unsaved: RefCell::default(),
            saving: RefCell::default(),
            saver: RangeLock::new(),
            saves: Cell::new(0),
        }
    }

    fn page_header(&self, number: usize, page: &[u8]) -> [u8; PAGE_HEADER] {
        let checksum = XxHash3_64::oneshot_with_seed(self.key ^ mix(number as u64), &page[PAGE_HEADER..]);
        (u128::from(checksum) | u128::from(VERSION) << 64).to_le_bytes()
    }

    fn regions(&self, bytes: Range<u64>) -> Range<usize> {
        let end = bytes.end.min(self.extent);
        if bytes.start >= end {
            0..0
        } else {
            (bytes.start / self.region_size) as usize..end.div_ceil(self.region_size) as usize
        }
    }

    /// Returns once the regions of a change are durably marked.
    async fn mark(&self, offset: u64, len: u64) -> Result<()> {
        check_range(self.origin.size(), offset, len)?;
        let regions = self.regions(offset..offset + len);
        if regions.is_empty() {
            return Ok(());
        }
        for region in regions.clone() {
            let (byte, bit) = position(region);
            let byte = &mut self.pages.borrow_mut()[byte];
            if *byte & bit == 0 {
                *byte |= bit;
                self.unsaved.borrow_mut().insert(region / REGIONS_PER_PAGE);
            }
        }
        let pages = regions.start / REGIONS_PER_PAGE..regions.end.div_ceil(REGIONS_PER_PAGE);
        let at_risk =
            [&self.unsaved, &self.saving].iter().any(|set| set.borrow().range(pages.clone()).next().is_some());
        if at_risk { self.save().await } else { Ok(()) }
    }

    /// Makes every mark so far durable. Writers that wait here together share one sync.
    async fn save(&self) -> Result<()> {
        let saves_before = self.saves.get();
        let _turn = self.saver.lock(0..1).await;
        // The first of two saves may have begun before this call, but the second began after it.
        if self.saves.get() >= saves_before + 2 {
            return Ok(());
        }
        let changed = self.unsaved.take();
        self.saving.borrow_mut().extend(&changed);
        let numbers = self.saving.borrow().clone();
        if numbers.is_empty() {
            return Ok(());
        }
        let writes = numbers.into_iter().map(|number| self.map.write((number * PAGE) as u64, self.encode(number)));
        // All are awaited even if one fails, so that none can land on top of a later version.
        futures_util::future::join_all(writes).await.into_iter().collect::<Result<()>>()?;
        self.map.flush().await?;
        self.saving.borrow_mut().clear();
        self.saves.update(|saves| saves + 1);
        Ok(())
    }

    fn encode(&self, number: usize) -> Buf {
        let mut page = BufMut::new(PAGE);
        page.copy_from_slice(&self.pages.borrow()[number * PAGE..][..PAGE]);
        let header = self.page_header(number, &page);
        page[..PAGE_HEADER].copy_from_slice(&header);
        page.freeze()
    }
}

impl Lineage for TrackedClone {
    fn parents(&self) -> &[String] {
        &self.parent
    }

    fn locate(&self, offset: u64, len: u64) -> (Source, u64) {
        let (pages, mut regions) = (self.pages.borrow(), self.regions(offset..offset + len));
        let is_written = |region| {
            let (byte, bit) = position(region);
            pages[byte] & bit != 0
        };
        let Some(written) = regions.next().map(is_written) else { return (Source::Private, len) };
        let change =
            regions.find(|&region| is_written(region) != written).map(|region| region as u64 * self.region_size);
        let end = change.unwrap_or((offset + len).min(self.extent));
        (if written { Source::Private } else { Source::Parent(0) }, end - offset)
    }
}

impl Disk for TrackedClone {
    fn size(&self) -> u64 {
        self.origin.size()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        self.origin.read(offset, len)
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(async move {
            self.mark(offset, data.len() as u64).await?;
            self.origin.write(offset, data).await
        })
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        Op::new(async move {
            self.mark(offset, len).await?;
            self.origin.erase(offset, len, how).await
        })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        self.origin.flush()
    }
}
