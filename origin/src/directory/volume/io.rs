//! Reads, writes and erases through the chain.

use std::ops::Range;

use futures_util::future::join_all;
use larder_io::{BLOCK, Buf, BufMut, Error, Result};
use rustix::io::Errno;

use super::Volume;
use super::view::{Extent, blocks_of};
use crate::directory::format::Content;
use crate::span::{inward, outward};

/// Each merge that deletes files under a read costs it one attempt.
const READ_ATTEMPTS: usize = 8;

impl Volume {
    pub async fn read(&self, bytes: Range<u64>) -> Result<Buf> {
        if let Some(data) = self.try_read(bytes.clone()).await? {
            return Ok(data);
        }
        let _turn = self.turns.lock(outward(bytes.clone(), BLOCK)).await;
        self.read_in_turn(bytes).await
    }

    async fn read_in_turn(&self, bytes: Range<u64>) -> Result<Buf> {
        for _ in 0..READ_ATTEMPTS {
            if let Some(data) = self.try_read(bytes.clone()).await? {
                return Ok(data);
            }
        }
        Err(Error::Os(Errno::STALE))
    }

    /// Returns `None` if the bytes moved during the read.
    async fn try_read(&self, bytes: Range<u64>) -> Result<Option<Buf>> {
        self.check_open()?;
        let Some(first) = self.view.borrow().extents(bytes.clone()).next() else { return Ok(Some(Buf::zeroed(0))) };
        if first.bytes == bytes {
            return self.read_extent(&first).await;
        }
        let extents: Vec<_> = self.view.borrow().extents(bytes.clone()).collect();
        let mut whole = BufMut::new((bytes.end - bytes.start) as usize);
        for (extent, part) in extents.iter().zip(join_all(extents.iter().map(|it| self.read_extent(it))).await) {
            let Some(part) = part? else { return Ok(None) };
            whole[(extent.bytes.start - bytes.start) as usize..][..part.len()].copy_from_slice(&part);
        }
        Ok(Some(whole.freeze()))
    }

    async fn read_extent(&self, extent: &Extent) -> Result<Option<Buf>> {
        let Some(data) = &extent.data else {
            return Ok(Some(Buf::zeroed((extent.bytes.end - extent.bytes.start) as usize)));
        };
        let read = data.read(extent.bytes.clone()).await;
        // A write has covered the bytes, after which a collection anywhere is free to punch them out.
        if !self.view.borrow().still_has(extent) {
            return Ok(None);
        }
        // On NFS, a file that a merge on another node has deleted can't be read any more.
        if read.is_err() && self.follow_merges().await.is_ok() && !self.view.borrow().still_has(extent) {
            return Ok(None);
        }
        read.map(Some)
    }

    pub async fn write(&self, offset: u64, data: Buf) -> Result<()> {
        let _turn = self.turns.lock(outward(offset..offset + data.len() as u64, BLOCK)).await;
        self.write_in_turn(offset, data).await
    }

    async fn write_in_turn(&self, offset: u64, data: Buf) -> Result<()> {
        let top = self.top()?;
        let blocks = blocks_of(&(offset..offset + data.len() as u64));
        if data.is_empty() || self.view.borrow().top_has(blocks.clone()) {
            return top.data.write(offset, data).await;
        }
        top.data.write(blocks.start * BLOCK, self.fill_out(offset, data).await?).await?;
        self.record(blocks, Content::Data).await
    }

    /// A layer has a block whole or not at all, so a first write takes the rest of its blocks from below.
    async fn fill_out(&self, offset: u64, data: Buf) -> Result<Buf> {
        let end = offset + data.len() as u64;
        let whole = outward(offset..end, BLOCK);
        if whole == (offset..end) {
            return Ok(data);
        }
        let mut filled = BufMut::new((whole.end - whole.start) as usize);
        let mut place =
            |at: u64, part: &[u8]| filled[(at - whole.start) as usize..][..part.len()].copy_from_slice(part);
        place(offset, &data);
        for edge in [whole.start..offset, end..whole.end].into_iter().filter(|edge| !edge.is_empty()) {
            place(edge.start, &self.read_in_turn(edge).await?);
        }
        Ok(filled.freeze())
    }

    async fn record(&self, blocks: Range<u64>, content: Content) -> Result<()> {
        let top = self.top()?;
        top.record((blocks.clone(), content)).await?;
        self.view.borrow_mut().apply(blocks, content);
        if top.wants_compaction() {
            self.needs_upkeep.notify();
        }
        Ok(())
    }

    pub async fn erase(&self, bytes: Range<u64>) -> Result<()> {
        let _turn = self.turns.lock(outward(bytes.clone(), BLOCK)).await;
        let top = self.top()?;
        let whole = inward(bytes.clone(), BLOCK);
        if whole.is_empty() {
            return self.write_zeroes(bytes).await;
        }
        // Punching comes first, so that it makes room for the log's entry on a full disk. Either alone gives zeroes.
        if self.view.borrow().top_has_any(blocks_of(&whole)) {
            match top.data.punch(whole.clone()).await {
                Ok(()) | Err(Error::Unsupported) => {}
                Err(error) => return Err(error),
            }
        }
        if !self.view.borrow().is_zero(blocks_of(&whole)) {
            self.record(blocks_of(&whole), Content::Zero).await?;
        }
        self.write_zeroes(bytes.start..whole.start).await?;
        self.write_zeroes(whole.end..bytes.end).await
    }

    /// For parts of blocks.
    async fn write_zeroes(&self, bytes: Range<u64>) -> Result<()> {
        if self.view.borrow().is_zero(blocks_of(&bytes)) {
            return Ok(());
        }
        self.write_in_turn(bytes.start, Buf::zeroed((bytes.end - bytes.start) as usize)).await
    }
}
