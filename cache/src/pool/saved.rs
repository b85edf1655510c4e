//! The copy of the table on L2.
//!
//! L2 is two disks. The data disk holds slot `n` at `n × lineSize`. The index disk holds a [`Header`], and then the
//! table's owners and L2 records as little-endian words, written in place chunk by chunk.
//!
//! After a power cut the index is any mixture of old and new chunks. That is safe for parents: their data never
//! changes, and a record that is out of date fails its checksum. A private record may be whole and yet older than the
//! origin, so those count only if the header says that the previous run closed the pool.

use std::sync::atomic::{AtomicU32, Ordering};

use larder_io::{BLOCK, BufMut, Disk, Erase, MAX_TRANSFER, Result, yield_now};

use super::Pool;
use super::header::Header;
use crate::table::{CHUNK_BYTES, Change, Layout, Table};

const CHUNKS_AT_ONCE: usize = MAX_TRANSFER / CHUNK_BYTES;

fn chunk_offset(chunk: usize) -> u64 {
    BLOCK + (chunk * CHUNK_BYTES) as u64
}

pub(super) fn index_size(layout: Layout) -> u64 {
    chunk_offset(layout.chunks())
}

pub(super) fn store_words(words: &[AtomicU32], bytes: &[u8]) {
    for (word, bytes) in words.iter().zip(bytes.as_chunks().0) {
        word.store(u32::from_le_bytes(*bytes), Ordering::Release);
    }
}

pub(super) async fn write_header(index: &dyn Disk, header: Header) -> Result<()> {
    index.write(0, header.encode()).await?;
    index.flush().await // Only for warmth.
}

pub(super) async fn format(index: &dyn Disk, layout: Layout) -> Result<()> {
    index.erase(0, index_size(layout), Erase::Zero).await?;
    index.flush().await // Only for warmth.
}

pub(super) async fn load(index: &dyn Disk, table: &Table) -> Result<()> {
    let chunks = table.layout().chunks();
    for first in (0..chunks).step_by(CHUNKS_AT_ONCE) {
        let bytes = index.read(chunk_offset(first), (chunks - first).min(CHUNKS_AT_ONCE) * CHUNK_BYTES).await?;
        for (chunk, bytes) in (first..).zip(bytes.chunks(CHUNK_BYTES)) {
            store_words(table.chunk(chunk), bytes);
        }
    }
    Ok(())
}

impl Pool {
    /// Saves what is needed for the parents to be warm after a power cut. It does no I/O if they have not changed.
    pub async fn checkpoint(&self, index: &dyn Disk, data: &dyn Disk) -> Result<()> {
        self.save(index, data, Change::Lasting).await
    }

    /// Saves the whole table, so that private lines too are warm in the next run, even after a reboot.
    ///
    /// Every volume must have been flushed and settled, and must take no more writes.
    pub async fn close(&self, index: &dyn Disk, data: &dyn Disk) -> Result<()> {
        self.save(index, data, Change::Private).await?;
        write_header(index, Header::new(self.table.layout(), self.secret, Some(self.run))).await
    }

    async fn save(&self, index: &dyn Disk, data: &dyn Disk, least: Change) -> Result<()> {
        let mut saved_any = false;
        for chunk in (0..self.table.layout().chunks()).filter(|&chunk| self.table.take_change(chunk, least)) {
            let mut bytes = BufMut::new(CHUNK_BYTES);
            for (bytes, word) in bytes.as_chunks_mut().0.iter_mut().zip(self.table.chunk(chunk)) {
                *bytes = word.load(Ordering::Acquire).to_le_bytes();
            }
            let written = index.write(chunk_offset(chunk), bytes.freeze()).await;
            written.inspect_err(|_| self.table.note_change(chunk, Change::Lasting))?;
            saved_any = true;
            yield_now().await;
        }
        if saved_any {
            data.flush().await?; // Only for warmth.
            index.flush().await?;
        }
        Ok(())
    }
}
